"""A set-point that is given at one end while the loop runs, for nodes and for boards."""

import functools

import numpy as np
import pytest

import lqglink
from boards import Firmware
from link_pairs import KINDS, PACKET, RADIO, RUNNING, Pair, mixed_pairs
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.protocol.set_point_messages import SET_POINT_KINDS, SetPointKind
from lqglink_plant.node import PlantNode
from set_point_ends import Watched, recorded_changes, type_in
from simulated_time import Loop, Rig
from three_nodes import statuses

ENDS = "sensor", "controller"
either_giver = pytest.mark.parametrize("giver", ENDS)


@functools.cache
def spring(**options):
    """It takes 4 N to hold it at 1 m."""
    problem = lqglink.load_problem("spring", track=0, input_min=-8, input_max=8)
    return lqglink.solve(problem, **{"excess": 60, "delay_ms": 20, "loss": 0.2} | options)


@pytest.fixture(scope="module")
def firmware(tmp_path_factory):
    return Firmware(spring(), tmp_path_factory.mktemp("tracking") / "firmware", is_float=True)


@pytest.fixture
def running(firmware):
    """Makes a pair whose loop has closed. Returns it, and its ends by role."""
    made = []

    def make(kinds, sensor=(), controller=(), built=firmware, **faults):
        made.append(pair := Pair(kinds, built, **faults))
        pair.start("controller", **dict(controller)).start("sensor", **dict(sensor))
        ends = {role: Watched(pair, role) for role in ENDS}
        pair.loop.run_until(lambda: pair.statuses == RUNNING)
        pair.run(0.1)
        return pair, ends

    yield make
    for pair in made:
        for end in pair.ends:
            end.kill()


def steps(count):
    return [(-1) ** index * (0.5 + index / 1000) for index in range(count)]


def presents(ends):
    return [end.present for end in ends.values()]


def drop_frames(line, role, kinds, count=np.inf):
    """The first so many frames of these kinds that this role sends."""
    carry, dropped = line.carry, []

    def lossy(sender, content, receivers):
        is_lost = sender.role == role and content.lstrip(b"\0")[1] in kinds and len(dropped) < count
        dropped.extend([content] * is_lost)
        carry(sender, content, [] if is_lost else receivers)

    line.carry = lossy


@pytest.mark.slow
@mixed_pairs
def test_at_20_percent_loss_100_changes_take_effect_and_95_in_the_same_sample(running, kinds):
    pair, ends = running(kinds)
    pair.line.loss, wanted = 0.2, [round(value, 4) for value in steps(100)]
    for index, value in enumerate(wanted):
        assert ends[ENDS[index % 2]].give(value)
        pair.loop.run_until(lambda value=value: presents(ends) == [value, value], limit=5)
    sensor, controller = (end.switches for end in ends.values())
    assert list(sensor) == list(controller) == wanted
    assert sum(sensor[value] == controller[value] for value in wanted) >= 95


@mixed_pairs
@either_giver
def test_a_change_moves_the_plant_and_costs_a_few_frames(running, kinds, giver):
    pair, ends = running(kinds)
    given_in = pair.sensor.sample
    assert ends[giver].give(0.3)
    assert pair.run(2.5) == RUNNING
    assert ends["sensor"].switches == ends["controller"].switches
    assert 0 < ends["sensor"].switches[0.3] - given_in < 70
    assert pair.rig.state[0] == pytest.approx(0.3, abs=0.06)
    frames = [each for role in ENDS for each in pair.sent(role) if each.kind in SET_POINT_KINDS]
    assert len(frames) == 3 + (giver == "sensor")


@mixed_pairs
def test_changes_that_cross_leave_both_ends_with_the_same_one(running, kinds):
    pair, ends = running(kinds)
    assert ends["sensor"].give(0.3)
    assert ends["controller"].give(-0.3)
    pair.run(1.5)
    assert ends["sensor"].switches == ends["controller"].switches
    assert set(ends["sensor"].switches) == {0.3, -0.3}


@mixed_pairs
@pytest.mark.parametrize("role", ENDS)
def test_it_survives_a_restart_and_the_plant_stays_there(running, kinds, role):
    """The first copies that restore it are lost, so that the loop would close before them."""
    pair, ends = running(kinds)
    assert ends[role].give(1)
    pair.run(2.5)
    for each in ENDS:
        drop_frames(pair.line, each, [SetPointKind.RESTORE], 3)
    restarted = Watched(pair.start(role), role)
    pair.loop.run_until(lambda: restarted.estimate)
    assert restarted.estimate == pytest.approx(1, rel=1e-4)
    assert pair.run(2) == RUNNING
    assert {value for sample, value in restarted.used.items() if sample > 10} == {1}
    assert pair.rig.state[0] == pytest.approx(1, abs=0.1)


@mixed_pairs
@either_giver
def test_without_a_return_channel_neither_end_switches_until_it_is_back(
    running, kinds, giver, caplog
):
    pair, ends = running(kinds)
    carry = pair.line.carry
    drop_frames(pair.line, "controller", range(256))
    assert ends[giver].give(0.3)
    pair.run(3.5)
    assert presents(ends) == [0, 0]
    if pair.kinds[giver] == "board":
        assert ends[giver].status == "unanswered"
    else:
        assert caplog.text.count("0.3 is not in force yet") == 1
    pair.line.carry = carry
    pair.run(5.5)
    assert list(ends["sensor"].switches) == [0.3]
    assert ends["sensor"].switches == ends["controller"].switches


@mixed_pairs
def test_lost_acknowledgements_do_not_part_the_ends(running, kinds):
    pair, ends = running(kinds)
    drop_frames(pair.line, "controller", [SetPointKind.ACKNOWLEDGE])
    assert ends["controller"].give(0.3)
    pair.run(1)
    assert list(ends["sensor"].switches) == [0.3]
    assert ends["sensor"].switches == ends["controller"].switches


@mixed_pairs
@pytest.mark.parametrize(("role", "other"), [ENDS, ENDS[::-1]])
def test_a_new_peer_that_takes_no_change_brings_back_the_first_set_point(
    running, kinds, role, other
):
    pair, ends = running(kinds)
    assert ends[other].give(0.3)
    pair.run(1)
    drop_frames(pair.line, other, SET_POINT_KINDS)
    ends[role] = Watched(pair.start(role), role)
    pair.run(8)
    assert ends[other].present == 0.3
    assert pair.run(8) == RUNNING
    assert presents(ends) == [0, 0]
    if pair.kinds[other] == "board":
        assert ends[other].status == "withdrawn"
    else:
        assert "gives way to the one that the run began with" in getattr(pair, other).runner.log


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("role", "giver", "limit", "words"),
    [
        ("sensor", "controller", {"state_limit": [0.5, 9]}, "--state-limit is 0.5"),
        ("controller", "sensor", {"input_max": 3}, "past the device's limits"),
    ],
)
def test_the_other_ends_device_limits_refuse_it(running, kind, role, giver, limit, words, caplog):
    pair, ends = running([kind if each == giver else "node" for each in ENDS], **{role: limit})
    assert ends[giver].give(1)
    assert pair.run(1) == RUNNING
    assert presents(ends) == [0, 0]
    assert getattr(pair, role).runner.log.count(words) == 1
    if kind == "board":
        assert ends[giver].status == "refused"
    else:
        assert caplog.text.count(f"1 is refused: the {role} cannot take it") == 1


@either_giver
def test_a_board_refuses_what_the_plant_cannot_hold_and_takes_a_repeat_once(running, giver):
    pair, ends = running(("board", "board"))
    assert not any(map(ends[giver].give, (3, np.nan, np.inf)))
    assert ends[giver].status == "not given"
    for _ in range(100):
        assert ends[giver].give(0.3)
        pair.run(0.01)
    assert (ends[giver].status, presents(ends)) == ("agreed", [0.3, 0.3])
    assert len(pair.sent("sensor", SetPointKind.ANNOUNCE)) == 1


@pytest.mark.parametrize(("giver", "kept"), [("sensor", 0.3), ("controller", 0)])
def test_a_sensors_board_takes_only_its_own_set_point_into_a_new_run(running, giver, kept):
    pair, ends = running(("board", "board"))
    assert ends[giver].give(0.3)
    pair.run(1)
    pair.controller.stop()
    pair.run(0.1)
    ends["sensor"].used.clear()
    ends["controller"] = Watched(pair.start("controller"), "controller")
    assert pair.run(2) == RUNNING
    assert presents(ends) == [kept, kept]


@pytest.fixture(scope="module")
def oven(tmp_path_factory):
    problem = lqglink.Problem(1 - 0.1 / 300, 0.1, 0.001, 1, 1, dt=0.1, track=0)
    design = lqglink.solve(problem, excess=100, delay_ms=200, interval=5)
    return Firmware(design, tmp_path_factory.mktemp("oven") / "firmware", is_float=True)


@mixed_pairs
def test_on_a_slow_half_duplex_radio_changes_use_the_gaps_and_outlive_restarts(
    running, oven, kinds
):
    pair, ends = running(kinds, built=oven, **RADIO)
    first, wanted = len(pair.line.history), [round(value, 4) for value in steps(6)]
    for index, value in enumerate(wanted):
        assert ends[ENDS[index % 2]].give(value)
        pair.run(7.13)
    assert list(ends["sensor"].switches) == wanted
    assert ends["sensor"].switches == ends["controller"].switches
    lost = {each.content for each in pair.line.history[first:] if each.is_lost}
    assert not lost & {each.content for each in pair.sent("sensor", PACKET)}
    for role in ENDS:
        ends[role] = Watched(pair.start(role), role)
        assert pair.run(30) == RUNNING
        assert presents(ends) == [wanted[-1]] * 2


def three_nodes(link="tcp", design=None, realtime=False, **plant):
    loop = Loop(design or spring(), link, keys=link != "tcp")
    loop.start_all(realtime=realtime, **plant)
    loop.advance(10)
    return loop


@pytest.mark.parametrize(
    ("link", "giver", "realtime"),
    [
        *[("tcp", "controller", False), ("udp", "sensor", False), ("serial", "sensor", False)],
        *[("tcp", "sensor", True), ("udp", "controller", True)],
    ],
)
def test_a_run_is_reported_as_if_its_changes_had_been_scheduled(link, giver, realtime):
    loop = three_nodes(link, realtime=realtime, steps=600)
    for value in (1, -0.1):
        type_in(loop.nodes[giver], value)
        loop.advance(200)
    assert loop.finish() == statuses(0)
    changes, result = recorded_changes("plant"), loop.report()
    assert [value for _, value in changes] == [1, -0.1]
    assert changes == recorded_changes("sensor") == recorded_changes("controller")
    schedule = [(0.01 * sample, value) for sample, value in changes]
    expected = lqglink.simulate(spring(), 600, drop=0, set_point=schedule)
    for key in ("cost", "excess_cost", "total_bits", "set_point_cost", "tracking_error"):
        assert getattr(result, key) == pytest.approx(getattr(expected, key)), key
    assert result.error is None
    wanted, (first, _) = loop.columns()["set_point0"], changes[0]
    assert (wanted[first - 1], wanted[first], wanted[-1]) == (0, 1, -0.1)
    assert result.traffic["set_point"]["bytes"] > 0
    if link == "serial":
        frames = [each.content for each in loop.link.history]
        own = [each for each in frames if each.lstrip(b"\0")[1] in SET_POINT_KINDS]
        assert result.traffic["set_point"]["bytes"] == sum(map(len, own))
        assert result.wire_bytes == sum(map(len, frames))


@pytest.mark.parametrize(
    ("roles", "realtime"),
    [(["plant"], False), (["sensor"], False), (["controller"], True), (ENDS, True)],
)
def test_with_a_plant_node_it_survives_restarts(roles, realtime):
    loop = three_nodes(realtime=realtime, steps=900)
    type_in(loop.nodes["sensor"], 1)
    loop.advance(400)
    for role in roles:
        loop.nodes[role].kill()
    loop.run(0.1)
    for role in roles:
        loop.start(role, **({"realtime": realtime, "steps": 900} if role == "plant" else {}))
    assert loop.finish() == statuses(0)
    columns = loop.columns()
    assert np.nanmin(columns["set_point0"][100:]) == 1
    assert abs(columns["x0"][-100:] - 1).max() < 0.1
    if "plant" not in roles:  # An emulator starts again from zero.
        assert abs(columns["x0"][300:] - 1).max() < 0.1


def test_a_plant_that_is_restarted_with_tighter_limits_does_not_go_there():
    loop = three_nodes()
    type_in(loop.nodes["sensor"], 1)
    loop.advance(100)
    loop.nodes["plant"].kill()
    plant = loop.run(0.1).start("plant", state_limit=[0.5, 9])
    assert loop.finish() == statuses(1)
    assert "the set-point takes position (m) to 1, and --state-limit is 0.5" in plant.error


def test_a_plant_node_that_does_not_offer_to_record_changes_gets_none(monkeypatch, caplog):
    on_join = PlantNode._on_join

    def as_released(*arguments):
        return {key: value for key, value in on_join(*arguments).items() if key != "tracking"}

    monkeypatch.setattr(PlantNode, "_on_join", as_released)
    loop = three_nodes(steps=200)
    type_in(loop.nodes["controller"], 1)
    assert loop.finish() == statuses(0)
    assert "1 is refused: the plant node is of a release that takes no changes" in caplog.text
    assert recorded_changes("sensor") == recorded_changes("controller") == []


def test_in_lockstep_lost_announcements_are_repeated_in_time():
    loop = three_nodes("serial", steps=200)
    drop_frames(loop.link, "sensor", [SetPointKind.ANNOUNCE], 4)
    type_in(loop.nodes["sensor"], 1)
    assert loop.finish() == statuses(0)
    assert len(recorded_changes("sensor")) == 1
    assert recorded_changes("sensor") == recorded_changes("controller")


def test_each_record_alone_knows_the_set_point():
    loop = Loop(spring(), "udp")
    rig = Rig(loop)
    sensor, controller = loop.start("sensor", rig, steps=300), loop.start("controller", rig)
    loop.advance(10, "sensor")
    type_in(controller, 0.3)
    loop.finish()
    schedule = [list(recorded_changes("controller")[0])]
    for places in (["out"], [sensor.outcome.record], [controller.outcome.record]):
        assert RecordedRun(places).info.set_point == schedule
    assert loop.report().final_tracking_error[0] == pytest.approx(0, abs=0.06)


def test_a_far_set_point_is_not_taken_for_divergence():
    design = lqglink.solve(lqglink.load_problem("spring", track=0), excess=60, delay_ms=20)
    loop = three_nodes(design=design, steps=500)
    type_in(loop.nodes["controller"], 1e4)
    assert loop.finish() == statuses(0)
    assert loop.report().error is None
    loop = Loop(design, "udp")
    rig = Rig(loop)
    sensor = loop.start("sensor", rig, steps=300, out="two")
    loop.start("controller", rig, out="two")
    type_in(sensor, 1e4)
    assert loop.finish() == {"sensor": 0, "controller": 0}
    assert rig.state[0] == pytest.approx(1e4, rel=0.05)


def test_each_bad_line_gets_one_message_and_the_last_good_one_holds(caplog):
    loop = three_nodes(steps=300, state_limit=[1.5, 9])
    bad = {
        "up": "takes numbers",
        "1,2": "one number for each of position",
        "nan": "must be finite",
        "3": "input_max is 8",
        "1.8": "--state-limit is 1.5",
        "1" * 20_000: "more than 16,384 characters",
    }
    caplog.clear()
    type_in(loop.nodes["controller"], "0.1\r", "", " 0.2 # a remark", *bad)
    assert loop.finish() == statuses(0)
    warnings = [each.message for each in caplog.records if each.levelname == "WARNING"]
    assert len(warnings) == len(bad)
    assert all(sum(words in each for each in warnings) == 1 for words in bad.values())
    assert [value for _, value in recorded_changes("plant")] == [0.1, 0.2]


def test_lines_that_come_faster_than_the_link_takes_them_do_not_pile_up():
    loop = three_nodes("udp", realtime=True)
    for tenth in range(100):
        type_in(loop.nodes["sensor"], *((10 * tenth + each) / 1000 for each in range(1, 11)))
        loop.run(0.021)
    last_given = loop.nodes["plant"].node.next_sample
    loop.run(1.5).interrupt()
    changes = recorded_changes("plant")
    assert changes == recorded_changes("sensor")
    assert changes[-1][1] == 1
    assert changes[-1][0] - last_given < 100
