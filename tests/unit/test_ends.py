"""The two ends of the measured link, joined in memory."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqglink
from lqglink_common.coders.base import CoderSettings
from lqglink_common.packets import Resync
from lqglink_controller.controller import TwoWayController
from lqglink_controller.decoder import REJECTIONS
from lqglink_sensor.sensor import TwoWaySensor
from support import CODERS, refusal, slow_but

OUTAGES = st.lists(st.sampled_from([0, 0, 0, 1, 2, 62, 63, 64, 127, 128, 129, 256]), max_size=8)


@functools.cache
def with_coder(design, coder):
    return replace(design, coder=CoderSettings(coder))


def packets_of(design, count):
    sensor, random = lqglink.Sensor(design, 3), np.random.default_rng(0)
    return [sensor.step(random.normal(0, 0.1, 4)) for _ in range(count)]


def inputs_of(design, arrivals):
    controller = lqglink.Controller(design, 3)
    return np.array([controller.step(packets) for packets in arrivals]), controller


def test_age_counts_from_the_newest_measurement_used(pendulum):
    design = lqglink.solve(pendulum, cost=30, interval=3)
    controller, ages = lqglink.Controller(design, 3), []
    for sample, packet in enumerate(packets_of(design, 10)):
        assert (packet is None) == bool(sample % 3)
        controller.step([] if sample == 3 else [packet])
        ages.append(controller.age)
    assert ages == [0, 1, 2, 3, 4, 5, 0, 1, 2, 0]


@pytest.mark.parametrize("coder", slow_but(["gaussian"], CODERS))
def test_early_and_repeated_packets_change_nothing(design, coder):
    design = with_coder(design, coder)
    packets = packets_of(design, 300)
    timely, _ = inputs_of(design, [[packet] for packet in packets])
    early, controller = inputs_of(design, [packets[max(0, k - 30) : k + 20] for k in range(300)])
    assert early.tolist() == timely.tolist()
    assert list(controller.rejected) == ["duplicate"]


def test_late_and_overtaken_packets_end_with_the_same_input_as_timely_ones(design):
    first, second, third, fourth = packets_of(design, 4)
    timely, _ = inputs_of(design, [[first], [second], [third], [fourth]])
    late, controller = inputs_of(design, [[], [], [third, second], [first, fourth, second]])
    assert not late[:2].any()
    assert late[3] == pytest.approx(timely[3])
    assert controller.rejected == {"duplicate": 1}


@given(OUTAGES)
@pytest.mark.slow
def test_a_one_way_link_outlives_any_outage(design, outages):
    arrives = [arrived for lost in outages for arrived in [False] * lost + [True]]
    sensor, controller = lqglink.Sensor(design, 3), lqglink.Controller(design, 3)
    for sample, arrived in enumerate(arrives):
        packet = sensor.step(np.full(4, np.sin(sample)))
        controller.step([packet] * arrived)
        if arrived:
            assert controller.age == 0
            assert controller._coder.symbols.tolist() == sensor._coder.symbols.tolist()


@pytest.mark.parametrize("coder", CODERS[1:])
@pytest.mark.slow
def test_after_a_loss_a_learning_coder_decodes_nothing_until_it_is_resynchronised(design, coder):
    design = with_coder(design, coder)
    sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
    for sample in range(20):
        packet = sensor.step(np.full(4, 0.1))
        controller.step([packet] * (sample != 10))
    assert (controller.needs_resync, controller.age) == (True, 10)
    assert controller.rejected == {"out_of_sync": 9}
    controller.resync(sensor.resync())
    controller.step([sensor.step(np.ones(4))])
    assert (controller.needs_resync, controller.age) == (False, 0)
    assert controller._coder.symbols.tolist() == sensor._coder.symbols.tolist()


@pytest.mark.parametrize("samples", [1, 30, 1000, 10**12])
def test_both_ends_stay_in_step_over_skipped_samples(design, samples):
    sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
    controller.step([sensor.step(np.ones(4))])
    sensor.skip(samples)
    controller.skip(samples)
    assert controller.age == samples
    u = controller.step([sensor.step(np.ones(4))])
    assert (controller.sample, controller.age) == (samples + 2, 0)
    assert u.tolist() == sensor._end.estimator.control.tolist()


@pytest.mark.parametrize("bad", [[1, 2], 1.0, "1234", [1j] * 4, [0, 0, 0, np.nan]])
def test_a_bad_measurement_is_refused_and_changes_nothing(design, bad):
    sensor = lqglink.Sensor(design, 3)
    assert "measurement" in refusal(sensor.step, bad)
    assert sensor.step(np.ones((4, 1), int)) == lqglink.Sensor(design, 3).step([1.0] * 4)


def test_bad_arguments_are_refused(design, pendulum):
    controller = lqglink.Controller(design)
    assert "list of packets" in refusal(controller.step, b"\0\0")
    assert "a packet is bytes" in refusal(controller.step, ["ab"])
    assert "takes a Design" in refusal(lqglink.Sensor, pendulum)
    assert "seed" in refusal(lqglink.Controller, design, -1)
    assert "to skip" in refusal(controller.skip, -1)


@pytest.mark.parametrize("coder", slow_but(["gaussian"], CODERS))
@given(st.lists(st.binary(max_size=60), max_size=10))
def test_any_bytes_leave_the_input_finite(design, coder, packets):
    controller = lqglink.Controller(with_coder(design, coder))
    assert all(np.isfinite(controller.step([packet])).all() for packet in packets)


class TwoWayLink:
    def __init__(self, design, coder):
        design = with_coder(design, coder)
        self.sensor, self.controller = TwoWaySensor(design, 3), TwoWayController(design, 3)
        self.random, self.sample, self.truth = np.random.default_rng(0), -1, {}
        self.resynchronise()

    def resynchronise(self):
        (sync,) = self.sensor.answer(Resync(self.sample + 1), loop_waits=False)
        self.controller.resync(sync.packet)

    def send(self):
        self.sample += 1
        (packet,) = self.sensor.take(self.sample, self.random.normal(0, 0.1, 4).tolist(), True)
        self.truth[self.sample] = self.sensor.coder.symbols.tolist()
        return packet

    def deliver(self, packet):
        """The sample that the packet was rightly decoded as, or why it was not decoded."""
        fate, sample, *_ = self.controller.receive(packet, self.sample)
        if fate in REJECTIONS:
            return REJECTIONS[fate]
        assert self.controller.coder.symbols.tolist() == self.truth[sample]
        return sample


@pytest.mark.parametrize("coder", slow_but(["gaussian"], CODERS))
@given(OUTAGES)
@pytest.mark.slow
def test_no_outage_leads_to_a_wrong_decoding(design, coder, outages):
    link = TwoWayLink(design, coder)
    for lost in outages:
        for _ in range(lost):
            link.send()
        outcome = link.deliver(link.send())
        certain = lost < (64 if coder == "gaussian" else 1)
        assert outcome == (link.sample if certain else "out_of_sync")
        if not certain:
            link.resynchronise()


@pytest.mark.parametrize("coder", slow_but(["gaussian"], CODERS))
def test_duplicates_are_dropped_and_do_no_harm(design, coder):
    link, packets = TwoWayLink(design, coder), []
    for sample in range(200):
        packets.append(link.send())
        assert link.deliver(packets[-1]) == sample
        assert {link.deliver(packet) for packet in packets[-60::7]} == {"duplicate"}


@pytest.mark.parametrize("coder", slow_but(["gaussian"], CODERS))
@given(st.lists(st.binary(min_size=1, max_size=60), max_size=10))
def test_the_link_recovers_from_any_bytes(design, coder, packets):
    link = TwoWayLink(design, coder)
    for packet in packets:
        assert link.controller.receive(packet, 0)[1] <= 8
    link.resynchronise()
    assert link.deliver(link.send()) == 0
