"""Where a board's link differs from a node's: a scenario for each row in docs/firmware.md."""

import math

import numpy as np
import pytest

from link_pairs import PACKET, RUNNING, every_pair, mixed_pairs
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.protocol.frames import Kind
from lqglink_common.protocol.messages import ROLES

BOARDS = ("board", "board")


@pytest.mark.slow
@every_pair
def test_only_a_board_waits_for_its_peer_for_ever(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.line.is_cut = True
    pair.run(41)
    assert pair.time_until(pair.sensor, "silent") < 20  # A node waits for its readings to show it.
    assert pair.statuses == ("silent", "silent")
    assert [bool(pair.sent(role, Kind.BYE)) for role in pair.kinds] == [k == "node" for k in kinds]
    pair.line.is_cut = False
    for role, kind in pair.kinds.items():
        if kind == "node":
            assert getattr(pair, role).runner.status == 1
            pair.start(role)
    assert pair.run(1.5) == RUNNING
    assert pair.inputs()[-10:].all()
    assert abs(pair.sensor.sample - pair.controller.sample) <= 1


@mixed_pairs
def test_only_a_node_gives_up_on_echoes(pairs, kinds):
    pair = pairs(kinds)
    pair.run_until_sent("controller", Kind.ECHO)
    pair.sensor.kill()
    assert pair.run(29.9)[1] == "joining"
    assert pair.run(0.2)[1] == {"node": "silent", "board": "joining"}[kinds[1]]


def test_an_echo_from_before_a_long_outage_does_not_slow_a_board(pairs):
    pair = pairs(BOARDS)
    old = pair.run_until_sent("sensor", Kind.ECHO)
    pair.line.history[-1].is_lost = pair.line.is_cut = True
    pair.run(31)
    pair.line.is_cut = False
    pair.inject("controller", old.content)
    assert pair.run(0.7) == RUNNING


@pytest.mark.slow
def test_a_board_keeps_a_set_point_that_it_was_given_for_its_next_run(pairs):
    pair = pairs(BOARDS, "rig")
    assert all(end.link.set_point(0.5) for end in pair.ends)
    assert pair.run(2) == RUNNING
    pair.line.is_cut = True
    assert pair.run(45) == ("silent", "silent")
    pair.line.is_cut = False
    assert pair.run(4) == RUNNING
    assert pair.rig.state[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("keys", [True, False])
def test_a_board_is_the_sensor_of_one_run_after_another(pairs, keys):
    pair = pairs(("board", "node"), controller=None, keys=keys)
    pair.sensor.reading = [1, 0]
    for out in ("first", "second"):
        began = pair.loop.now
        pair.start("controller", steps=150, out=out)
        pair.time_until(pair.controller, "ended")
        assert pair.run(0.01) == ("ended", "ended")
        recorded = RecordedRun([out])
        result = recorded.result(recorded.tally())
        assert (result.packets, result.authenticated) == (148, keys)  # from sample 2 on
        assert np.median(pair.inputs(since=began + 0.6)) * pair.design.K[0, 0] > 0


@pytest.mark.parametrize("controller", ["node", "board"])
def test_a_node_that_has_taken_its_steps_waits_for_the_answer_to_its_bye(pairs, controller):
    pair = pairs(("node", controller), sensor={"steps": 30})
    assert pair.run(0.5) == ("ended", "ended")
    assert pair.sensor.runner.ended_at > pair.sent("controller", Kind.BYE)[0].time


@mixed_pairs
def test_only_a_node_fails_if_its_bye_is_not_answered(pairs, kinds):
    is_node = kinds[0] == "node"
    pair = pairs(kinds, sensor={"steps": 30} if is_node else {})
    pair.run(0.3)
    pair.controller.kill()
    if not is_node:
        pair.sensor.stop()
    assert pair.run(2.2)[0] == ("failed" if is_node else "ended")


@mixed_pairs
def test_after_a_bye_only_a_node_applies_the_packets_that_it_has(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.run_until_sent("sensor", PACKET)
    pair.sensor.stop()
    arrives = pair.sent("sensor", Kind.BYE)[0].time + 0.002
    pair.run(0.05)
    assert np.count_nonzero(pair.inputs(since=arrives)) == {"node": 2, "board": 0}[kinds[1]]


@every_pair
def test_a_reading_that_is_not_finite_ends_a_nodes_run_and_costs_a_board_a_sample(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.sensor.reading = [math.nan, 0]
    pair.run(0.01)
    pair.sensor.reading = None
    assert not pair.sent("sensor", PACKET, since=0.3)
    assert pair.run(0.1) == {"node": ("failed", "failed"), "board": RUNNING}[kinds[0]]


@pytest.mark.parametrize("controller", ["node", "board"])
def test_a_board_without_finite_readings_does_not_say_that_its_loop_runs(pairs, controller):
    pair = pairs(("board", controller))
    pair.run(0.3)
    pair.sensor.reading = [0, math.inf]
    assert pair.run(0.48) == RUNNING
    pair.run(0.05)
    for _ in range(50):
        assert pair.run(0.1) == ("silent", "silent")
    pair.sensor.reading = None
    assert pair.run(0.2) == RUNNING


@every_pair
def test_a_reading_past_all_bounds_ends_the_run(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.sensor.reading = [3e38, 0]
    statuses = pair.run(0.1)
    assert statuses == ("failed", {"node": "failed", "board": "overflowed"}[kinds[1]])
    assert pair.inputs()[-1] == 0
    assert kinds[1] == "node" or abs(pair.inputs()).max() < 100


@mixed_pairs
def test_a_boards_watchdog_counts_samples_and_a_nodes_seconds(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    last = pair.run_until_sent("sensor", PACKET)
    pair.line.is_cut = True
    pair.time_until(pair.controller, "silent")
    expected = {"node": 0.526, "board": 0.536}[kinds[1]]
    assert pair.loop.now - last.time == pytest.approx(expected, abs=1e-4)


def test_a_board_that_polls_once_a_period_still_goes_safe(pairs):
    pair = pairs(BOARDS)
    pair.run(0.3)
    pair.run_until_sent("sensor", PACKET)
    pair.sensor.kill()
    pair.loop.run(0.002)
    for _ in range(60):
        pair.controller.freeze(0.01)
        pair.controller.wake()
        pair.controller.freeze()
        pair.run(0.01)
    assert (pair.controller.status, pair.inputs()[-1]) == ("silent", 0)


@mixed_pairs
def test_after_a_missed_sample_only_a_node_waits_for_the_next_packet(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.run_until_sent("sensor", PACKET)
    pair.line.is_cut, thawed = True, pair.loop.now + 0.052
    pair.run(0.025)
    pair.controller.freeze(thawed - pair.loop.now)
    pair.run(0.05)
    first = min(time for time, _ in pair.rig.inputs if time > thawed - 1e-6)
    assert first - thawed == pytest.approx({"node": 0.004, "board": 0}[kinds[1]], abs=1e-5)


@pytest.mark.parametrize("kind", ["node", "board"])
def test_in_lockstep_only_a_node_retransmits(pairs, kind):
    pair = pairs((kind, "node"), sensor=None, controller=None)
    nodes = [pair.loop.start(role) for role in ROLES if (role, kind) != ("sensor", "board")]
    if kind == "board":
        pair.start("sensor", with_plant=True)
    first = pair.run_until_sent("sensor", PACKET)
    pair.line.history[-1].is_lost = pair.line.is_cut = True
    pair.loop.run(0.5)
    copies = [frame for frame in pair.sent("sensor", PACKET) if frame.body == first.body]
    assert len(copies) == {"node": 3, "board": 1}[kind]
    for node in nodes:
        node.kill()


@mixed_pairs
def test_after_64_lost_packets_only_a_board_goes_on_without_a_sync(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.line.is_cut = True
    first = pair.run_until_sent("controller", Kind.RESYNC)
    second = pair.run_until_sent("controller", Kind.RESYNC)
    pair.line.is_cut = False
    assert (first.body[6:-4] == second.body[6:-4]) == (kinds[1] == "node")
    assert pair.run(0.3) == RUNNING
    assert len(pair.sent("sensor", Kind.SYNC, since=0.3)) == (kinds[1] == "node")


@mixed_pairs
def test_only_a_board_takes_a_repeated_packet_for_noise(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.inject("controller", pair.sent("sensor", PACKET)[-2].content)
    assert pair.run(0.1) == RUNNING
    assert len(pair.sent("controller", Kind.PROBE, since=0.3)) == (kinds[1] == "board")
