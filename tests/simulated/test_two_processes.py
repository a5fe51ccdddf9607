"""A sensor and a controller with devices and clocks of their own, and no plant node."""

import signal
from pathlib import Path

import numpy as np
import pytest

import lqglink
from lqglink.results.recorded_run import RecordedRun
from lqglink.studies.noise_fit import fit_noise
from lqglink_common.records.format import InputSource
from lqglink_common.transport.memory import Tap
from simulated_time import HOP, Bench, Loop, Rig
from support import charts_of, page_of

SAFE = 2.5
BOTH_WELL = {"sensor": 0, "controller": 0}


@pytest.fixture
def loop_for(design_file):
    def make(link, example="spring", faults=(), **options):
        design = lqglink.load_design(design_file(example, **options))
        return Loop(design, link, keys=True, **dict(faults))

    return make


def start(loop, role, driver=None, **options):
    """Returns the node and its device."""
    if driver is None:
        driver = Bench(loop)
        # Near enough to zero that a reading which ignores the input does not fail the run.
        driver.reading = [value / 2 for value in driver.reading]
    safety = {"safe_input": SAFE} if role == "controller" else {}
    return loop.start(role, driver, **safety | options), driver


def start_both(loop, **options):
    """Returns the two nodes and the actuator, once the loop has run for 100 samples."""
    controller, actuator = start(loop, "controller")
    sensor, _ = start(loop, "sensor", **options)
    loop.advance(100, "controller")
    return sensor, controller, actuator


def report_of(place):
    recorded = RecordedRun([place])
    return recorded.result(recorded.tally())


def balance(loop, ppm, steps=1000, **options):
    rig = Rig(loop)
    start(loop, "controller", rig, safe_input=0, **options)
    start(loop, "sensor", rig, ppm=ppm, steps=steps, **options)
    assert loop.finish() == BOTH_WELL
    return rig


@pytest.mark.parametrize(
    ("link", "options", "ppm"),
    [
        ("serial", {"baud": 2400}, 5000),
        ("udp", {"cost": 45, "delay_ms": 50}, -5000),
        ("tcp", {"cost": 30, "interval": "events"}, 0),
    ],
)
def test_a_rig_with_its_own_clock_is_balanced(loop_for, link, options, ppm):
    """Ten times the drift of a poor crystal, so that it comes to several samples in a short run."""
    loop = loop_for(link, "pendulum", **options)
    rig, result, columns = balance(loop, ppm), loop.report(), loop.columns()
    assert (result.link, result.excess_cost, result.error) == (link, None, None)
    assert (result.steps, result.skipped_samples) == (1000, 0)
    assert (result.late_packets, result.lost_packets) == (0, 0)
    assert result.verdict == "The loop was under control."
    assert result.cost == pytest.approx(np.mean(rig.costs), rel=0.03)
    assert result.cost < 1.3 * result.target_cost
    assert result.clock_drift_ppm == pytest.approx(ppm, abs=1)
    assert any("the true state and the excess cost are unknown" in text for text in result.notices)
    assert np.nanmean(columns["cost"]) == pytest.approx(result.cost)
    assert columns["bits"].sum() == result.total_bits
    if link != "tcp":
        assert result.wire_bytes == sum(len(sent.content) for sent in loop.link.history)


def test_on_a_quick_link_each_input_waits_out_the_delay_by_the_sensors_clock(loop_for):
    loop = loop_for("udp", "pendulum", cost=45, delay_ms=50)
    rig, columns = balance(loop, -5000, steps=500), loop.columns()
    read_at = {np.float32(reading[0]): time for time, reading in rig.readings}
    applied_at = {np.float32(u[0]): time for time, u in rig.inputs}
    states, inputs = (np.float32(columns[name]) for name in ("x0", "u0"))
    waits = [applied_at[inputs[k + 5]] - read_at[states[k]] for k in range(200, 490)]
    assert waits == pytest.approx([0.05 / 0.995] * 290, abs=1e-6)
    assert columns["latency"][200:490] == pytest.approx(HOP, abs=1e-6)


@pytest.mark.slow
def test_the_records_of_the_two_ends_are_reported_together_or_alone(loop_for):
    balance(loop_for("udp", "pendulum", cost=45, delay_ms=50), 0, steps=200)
    assert len(charts_of(page_of("out"))) == 7
    for role, absent in (("sensor", "u0"), ("controller", "x0")):
        (record,) = Path("out").glob(f"{role}-*")
        assert absent not in lqglink.read_columns(record)
        assert "States and inputs" in charts_of(page_of(record))
        alone = report_of(record)
        assert alone.cost is None
        assert "it is not known whether the state was held" in alone.verdict


def test_a_rig_follows_a_set_point_and_its_records_can_be_fitted(loop_for):
    loop = loop_for("udp", "motor", excess=60, delay_ms=10)
    balance(loop, 0, steps=600, set_point=5)
    assert np.nanmean(loop.columns()["x0"][300:]) == pytest.approx(5, abs=0.02)
    assert loop.report().clipped_samples > 20
    fitted = fit_noise(RecordedRun(["out"])).model
    assert fitted.W[1, 1] == pytest.approx(loop.design.model.W[1, 1], rel=0.15)


def test_when_the_link_is_cut_the_actuator_goes_safe(loop_for):
    loop = loop_for("serial", "pendulum", cost=30, interval="events")
    sensor, controller, actuator = start_both(loop, timeout=1)
    loop.link.is_cut = True
    heard = {sent.sender.role: sent.end + HOP for sent in loop.link.history}
    assert loop.finish() == {"sensor": 1, "controller": 1}
    assert "the watchdog tripped: the controller has had no usable packet" in controller.error
    assert "has been quiet for 1 s" in sensor.error
    (made_safe, safe), (_, last) = actuator.calls[-2:]
    assert (actuator.calls[0][1], safe, last) == (SAFE, SAFE, "stop")
    # A silence up to the heartbeat is by design, and the watchdog's time comes on top.
    explained = (loop.design.heartbeat - 1) * 0.01
    assert made_safe == pytest.approx(heard["sensor"] + explained + 0.5, abs=0.011)
    doubt = 2.5 * (4 + loop.design.heartbeat * 0.01)
    assert sensor.ended_at == pytest.approx(heard["controller"] + doubt + 1, abs=0.02)


@pytest.mark.parametrize("link", ["udp", "tcp"])
@pytest.mark.parametrize("role", ["sensor", "controller"])
def test_a_stable_plant_survives_a_stall(loop_for, link, role):
    loop = loop_for(link)
    _, controller, actuator = start_both(loop, steps=1200)
    began = loop.now
    loop.nodes[role].freeze(4)
    assert loop.finish() == BOTH_WELL
    columns = loop.columns()
    fresh = (columns["packet_used"] > 0) & (columns["input_source"] == InputSource.FRESH)
    # A controller that has stalled needs a sync too, which costs one more sample.
    assert list(np.flatnonzero(~fresh)) == list(range(100, 499 + (role == "controller")))
    for clock in ("sensor_clock", "controller_clock"):  # Neither end's count has slipped.
        assert np.ptp((columns[clock] - columns["time"])[fresh][101:]) < 1e-6
    skipped = columns["input_source"] == InputSource.SKIPPED
    assert not (columns["u0"][skipped] == SAFE).any()  # The input was held.
    times = np.array([time for time, u in actuator.calls if u not in (SAFE, "stop")])
    assert (times[2:] - times[:-2]).min() > 0.0099  # No burst makes up for lost time.
    tripped = began + (0.5 if role == "sensor" else 4)
    assert controller.times_of("watchdog") == pytest.approx([tripped], abs=0.02)
    assert controller.times_of("resumed") == pytest.approx([began + 4], abs=0.02)
    assert "was open for" in loop.report().verdict


@pytest.mark.parametrize("link", ["udp", "tcp", "serial"])
def test_either_end_may_restart(loop_for, link):
    loop = loop_for(link)
    start_both(loop)
    for role in ("sensor", "controller"):
        loop.nodes[role].kill()
        node, device = start(loop, role)
        seconds = loop.run_until(lambda node=node: "rejoined" in node.log)
        # Without connections, a dead sensor keeps its peer slot for a second.
        assert seconds < (1.15 if role == "sensor" and link != "tcp" else 0.15)
        loop.advance(300, "controller")
    assert SAFE not in [u for _, u in device.calls[1:]]
    result = loop.interrupt()
    assert [e["role"] for e in result.events if e["kind"] == "rejoined"] == ["sensor", "controller"]
    assert loop.columns()["packet_used"][-300:-1].all()
    assert "was open for" in result.verdict


def test_a_reading_out_of_bounds_ends_both(loop_for):
    loop = loop_for("udp")
    probe = Bench(loop)
    sensor, controller, actuator = start_both(loop, driver=probe, state_limit=1)
    probe.reading = [5.0, 0.0]
    assert loop.finish() == {"sensor": 1, "controller": 1}
    assert "is out of bounds" in sensor.error
    assert "the sensor stopped on a fault" in controller.error
    at_once = pytest.approx(sensor.ended_at + HOP)
    assert actuator.calls[-2:] == [(at_once, SAFE), (at_once, "stop")]
    assert loop.report().verdict.startswith("The run failed")


def test_a_link_that_is_slower_than_the_design_stops_before_the_first_input(loop_for):
    loop = loop_for("serial", faults={"baud": 2400}, interval=4, excess=30)
    start(loop, "sensor")
    controller, actuator = start(loop, "controller")
    assert loop.finish() == {"sensor": 1, "controller": 1}
    assert "a packet takes 33.8 ms from the sensor" in controller.error
    assert "design again with --delay 40" in controller.error
    assert [u for _, u in actuator.calls] == [SAFE, SAFE, "stop"]


def test_a_latency_that_rises_does_not_pass_for_a_slow_clock(loop_for):
    loop = loop_for("udp")
    start_both(loop)
    for loop.link.latency in (HOP, 0.05, HOP):
        loop.advance(350, "controller")
    result, columns = loop.interrupt(), loop.columns()
    late = np.flatnonzero(columns["packet_late"])
    assert list(late[late < 800]) == list(range(450, 800))
    assert late[-1] < 815  # The clock runs ahead until an echo has shown why the arrivals moved.
    assert (columns["packet_used"] + columns["packet_late"])[:-1].all()
    assert result.latency_ms["p99"] == pytest.approx(50, rel=0.03)


def test_a_run_whose_controller_left_early_has_failed(loop_for):
    loop = loop_for("udp")
    sensor, controller, _ = start_both(loop, steps=600)
    left_at = loop.now
    controller.stop(signal.SIGTERM)
    assert loop.finish() == {"sensor": 1, "controller": 130}
    assert "did not answer at the end of the run" in sensor.error
    assert sensor.ended_at == pytest.approx(left_at + 5 + 2, abs=0.001)
    result = loop.report()
    assert result.open_samples == 450
    assert not any("--loss" in notice for notice in result.notices)


@pytest.mark.parametrize("link", ["udp", "tcp", "serial"])
@pytest.mark.parametrize(("leaving", "other"), [("sensor", "controller"), ("controller", "sensor")])
def test_ctrl_c_at_either_end_ends_the_other_with_a_bye(loop_for, link, leaving, other):
    loop = loop_for(link)
    *_, actuator = start_both(loop)
    loop.nodes[leaving].stop()
    assert loop.finish() == {leaving: 130, other: 0}
    assert loop.nodes[other].ended_at - loop.nodes[leaving].ended_at < 0.003
    assert [u for _, u in actuator.calls[-2:]] == [SAFE, "stop"]


def test_a_run_that_is_over_before_its_first_packet_has_failed(loop_for):
    loop = loop_for("serial", "pendulum", baud=2400)
    start(loop, "controller")
    sensor, _ = start(loop, "sensor", steps=3)
    assert loop.finish() == {"sensor": 1, "controller": 1}
    assert "over before its first packet" in sensor.error


def test_replayed_and_forged_datagrams_change_nothing(loop_for):
    loop, injected = loop_for("udp"), 0
    sensor, controller, _ = start_both(loop, steps=400)
    history = loop.link.history
    strangers = {role: Tap(loop.link, "stranger", role == "controller") for role in loop.nodes}
    while sensor.node.next_sample < 390:
        for role, stranger in strangers.items():
            said = [sent.content for sent in history if sent.sender.role == role]
            choice = loop.random.choice
            for frame in (choice(said[:6]), choice(said), loop.random.randbytes(10)):
                stranger.write(frame, (controller if role == "sensor" else sensor).taps[0])
        loop.run(0.02)
        injected += 1
    assert loop.finish() == BOTH_WELL
    result, columns = loop.report(), loop.columns()
    assert result.counts["controller"]["bad_frames"] >= injected > 100
    assert sum(event["kind"] == "peer" for event in result.events) == 1
    assert (columns["packet_used"] == 1).all()
    assert (result.steps, result.lost_packets, result.late_packets) == (400, 0, 0)
    assert "equal readings, so its sensor may be stuck" in result.verdict


@pytest.mark.parametrize("link", ["udp", "tcp"])
def test_a_driver_at_one_end_alone_is_refused(loop_for, link):
    loop = loop_for(link)
    loop.start("controller")
    sensor, _ = start(loop, "sensor")
    loop.run_until(lambda: sensor.status)
    assert sensor.status == 2
    assert "the sensor has a --driver" in sensor.error


def test_ctrl_c_does_not_hide_that_the_last_bye_went_unanswered(loop_for):
    loop = loop_for("udp")
    sensor, controller, _ = start_both(loop, steps=150)
    controller.kill()
    loop.run(1)
    sensor.stop()
    assert (sensor.status, "the loop may have been open" in sensor.error) == (1, True)


def test_a_slow_start_of_its_record_costs_the_sensor_no_sample(loop_for):
    loop = loop_for("udp")
    start(loop, "controller")
    sensor, _ = start(loop, "sensor", steps=20)
    sensor.claim_priority = lambda run, dt: loop.sleep(0.05)
    assert loop.finish() == BOTH_WELL
    assert loop.columns()["packet_used"].tolist() == [1] * 20
