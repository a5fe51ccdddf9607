"""How a serial link keeps time and comes through faults, for nodes and boards alike."""

import numpy as np
import pytest
from cobs import cobs

from link_pairs import NO_READING, PACKET, RUNNING, every_pair, mixed_pairs
from lqglink_common.protocol.frames import Kind

QUEUED = 0.0005  # seconds of error in the latency, from an echo that has waited behind a packet


@pytest.mark.slow
@every_pair
@pytest.mark.parametrize(
    ("name", "ppm", "faults"),
    [
        ("pendulum", 5000, {"latency": 0.005}),
        ("pendulum", -5000, {}),
        ("line", 2000, {}),
        ("line", -3000, {}),
        ("events", -2000, {"loss": 0.05}),
    ],
)
def test_the_plant_is_held(pairs, kinds, name, ppm, faults):
    pair = pairs(kinds, name, sensor={"ppm": ppm}, **faults)
    assert pair.run(40) == RUNNING
    assert 0.6 < np.mean(pair.rig.costs) / pair.design.target_cost < 1.4
    assert np.trim_zeros(pair.inputs(), "f").all()
    assert abs(pair.sensor.sample - pair.controller.sample) <= 1


@mixed_pairs
@pytest.mark.parametrize("ppm", [-19_000, 19_000])
def test_a_drift_of_nearly_two_percent_is_followed(pairs, kinds, ppm):
    pair = pairs(kinds, sensor={"ppm": ppm})
    assert pair.run(8) == RUNNING
    assert abs(pair.lag) < 0.0001
    assert len(pair.sent("controller", Kind.ECHO, since=3)) <= 1


@pytest.mark.slow
@mixed_pairs
@pytest.mark.parametrize("ppm", [-19_000, 12_000, 19_000])
def test_the_clock_is_recovered_between_sparse_packets(pairs, kinds, ppm):
    pair = pairs(kinds, "sparse", sensor={"ppm": ppm})
    pair.run(22)
    for _ in range(8):
        pair.run(0.3)
        assert abs(pair.lag) < 0.002


@mixed_pairs
def test_a_latency_that_jumps_is_not_taken_for_the_clock(pairs, kinds):
    pair = pairs(kinds)
    pair.run(3)
    for latency in (0.015, 0.0005, 0.1):
        pair.line.latency = latency
        assert pair.run(3.5) == RUNNING
        assert pair.latency == pytest.approx(latency + 0.0007, abs=QUEUED)
        is_late = latency > pair.design.delay_seconds  # Then each input waits for its packet.
        assert pair.lag == pytest.approx(0.006 * is_late, abs=QUEUED)


def test_echoes_stop_after_a_second(pairs):
    pair = pairs(("board", "node"), latency=0.0243)  # A round trip takes 50 ms.
    assert pair.run(1.5) == RUNNING
    times = [frame.time for frame in pair.sent("controller", Kind.ECHO)]
    assert times[-2] - times[0] + 0.05 < 1 <= times[-1] - times[0] + 0.05


@mixed_pairs
def test_the_second_quickest_echo_gives_the_latency(pairs, kinds):
    pair = pairs(kinds, latency=0.01)
    for latency in (0.002, 0.006, 0.02, 0.01):
        pair.run_until_sent("sensor", Kind.ECHO)
        pair.loop.run(1e-6)
        pair.line.latency = latency
    assert pair.run(1.5) == RUNNING
    assert pair.lag == pytest.approx(0.01 - 0.006, abs=1e-5)


@mixed_pairs
def test_a_lost_echo_is_replaced_and_a_stale_one_ignored(pairs, kinds):
    pair = pairs(kinds)
    stale = pair.run_until_sent("sensor", Kind.ECHO)
    pair.line.is_cut = True
    lost = pair.run_until_sent("controller", Kind.ECHO)
    pair.line.is_cut = False
    pair.inject("controller", stale.content * 30)
    pair.loop.run(1)
    replacement = pair.sent("controller", Kind.ECHO, since=lost.time + 1e-6)[0]
    assert 0.5 <= round(replacement.time - lost.time, 5) <= 0.52
    assert pair.statuses == RUNNING
    assert abs(pair.lag) < 1e-5


@mixed_pairs
def test_an_echo_that_is_slow_gets_longer(pairs, kinds):
    pair = pairs(kinds, latency=0.6)
    pair.time_until(pair.controller, "too slow")
    times = [frame.time for frame in pair.sent("controller", Kind.ECHO)]
    assert len(times) <= 5
    assert min(np.diff(times)[-2:]) > 1.2


@pytest.mark.slow
@every_pair
def test_an_unstable_plant_goes_safe_after_a_cut_and_stays_so(pairs, kinds):
    pair = pairs(kinds, "pendulum")
    assert pair.run(1) == RUNNING
    pair.line.is_cut = True
    pair.time_until(pair.controller, "silent")
    tripped, pair.line.is_cut = pair.loop.now, False
    assert tripped == pytest.approx(1.52, abs=0.015)
    pair.sensor.reading = [0] * 4  # or a node would stop as the pendulum falls
    assert pair.run(11)[1] == "silent"
    # A node's bye was lost in the cut. A board says it again.
    unaware = {"node": "running", "board": "silent"}[kinds[0]]
    assert pair.sensor.status == ("failed" if kinds[1] == "board" else unaware)
    assert set(pair.inputs(since=tripped)) == {0}


@every_pair
@pytest.mark.parametrize(
    "fault", ["cut", "sensor", "controller", "sensor stalls", "controller stalls"]
)
def test_a_stable_plant_comes_back_under_control(pairs, kinds, fault):
    pair = pairs(kinds)
    assert pair.run(0.5) == RUNNING
    if fault == "cut":
        pair.line.is_cut = True
        assert pair.run(3) == ("running", "silent")
        pair.line.is_cut = False
    elif "stalls" in fault:
        getattr(pair, fault.split()[0]).freeze(3)
        pair.run(3)
    else:
        pair.start(fault)
    assert pair.run(1.5) == RUNNING
    assert pair.inputs()[-10:].all()
    assert abs(pair.lag) < QUEUED
    assert abs(pair.sensor.sample - pair.controller.sample) <= 1


@mixed_pairs
@pytest.mark.parametrize(("samples", "syncs"), [(31, 0), (32, 1)])
def test_a_sensor_syncs_once_it_has_missed_32_packets(pairs, kinds, samples, syncs):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.run_until_sent("sensor", PACKET)
    pair.sensor.freeze(0.01 * samples + 0.011)
    assert pair.run(0.5) == RUNNING
    assert len(pair.sent("sensor", Kind.SYNC, since=0.3)) == syncs


@pytest.mark.slow
@mixed_pairs
def test_with_events_a_sensor_syncs_after_as_long_a_stall(pairs, kinds):
    pair = pairs(kinds, "events")
    pair.run(1)
    pair.controller.freeze()
    for seconds, syncs in ((0.31, 0), (0.34, 1)):
        pair.sensor.reading, began = [0] * 4, pair.loop.now
        pair.run_until_sent("sensor", PACKET)
        pair.sensor.freeze(seconds)
        pair.run(0.5)
        assert len(pair.sent("sensor", Kind.SYNC, since=began)) == syncs


@mixed_pairs
@pytest.mark.parametrize("name", ["spring", pytest.param("interval", marks=pytest.mark.slow)])
def test_a_controller_asks_for_a_sync_once_it_has_missed_64_packets(pairs, kinds, name):
    pair = pairs(kinds, name)
    pair.run(0.3)
    last = pair.run_until_sent("sensor", PACKET)
    pair.line.is_cut, overdue = True, 0.65 * pair.design.stride + pair.design.delay_seconds
    pair.run(overdue + 1.3)
    times = [frame.time for frame in pair.sent("controller", Kind.RESYNC, since=0.3)]
    assert times[0] - last.time == pytest.approx(overdue, abs=0.02)
    shares = np.diff(times) / (0.115 * 2.0 ** np.arange(len(times) - 1))
    assert len(shares) >= 3
    assert shares == pytest.approx(1.3, abs=0.35)


@pytest.mark.slow
@every_pair
@pytest.mark.parametrize("seconds", [0.6, 3])
def test_with_saturation_a_cut_resets_both_estimators(pairs, kinds, seconds):
    pair = pairs(kinds, "rig")
    assert pair.run(2) == RUNNING
    pair.line.is_cut = True
    assert pair.run(seconds)[1] == "silent"
    pair.line.is_cut, mended = False, pair.loop.now
    pair.time_until(pair.controller, "running")
    assert len(pair.sent("sensor", Kind.SYNC, since=mended)) == 1
    assert pair.run(4) == RUNNING
    assert pair.rig.state[0] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@mixed_pairs
def test_a_sensor_bridges_ten_missing_readings_and_then_lets_the_watchdog_trip(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.305)
    pair.sensor.reading, since = NO_READING, pair.loop.now
    assert pair.run(0.4) == RUNNING
    assert pair.run(0.4) == ("silent", "silent")
    assert len(pair.sent("sensor", PACKET, since)) == 10
    pair.sensor.reading = None
    assert pair.run(0.3) == RUNNING


def test_frames_of_many_blocks_are_cobs(pairs):
    pair, noise = pairs(("board", "board"), "wide", baud=10**7), np.random.default_rng(0)
    for _ in range(100):
        pair.sensor.reading = 3e14 * noise.normal(size=6)
        pair.run(0.01)
    sent = [(frame.content.strip(b"\0"), frame.body) for frame in pair.sent("sensor")]
    assert any(content[0] == 0xFF for content, _ in sent)
    assert all(cobs.encode(body) == content for content, body in sent)
    assert pair.statuses == RUNNING
