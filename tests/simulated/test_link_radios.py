"""A serial link on real radios: half-duplex, slow, queueing, one-way, or with a duty cycle."""

import numpy as np
import pytest

from link_pairs import DESIGNS, KINDS, PACKET, RADIO, RUNNING, every_pair, mixed_pairs
from lqglink_common.protocol.frames import Kind
from lqglink_common.protocol.link import Fault
from simulated_time import Loop

RS_485 = {"echoes": True, "is_half_duplex": True}
ROLES = "sensor", "controller"
BURST = 0.13  # seconds

slow = pytest.mark.slow


def collisions(pair, since):
    return [each for each in pair.line.history if each.is_lost and each.start > since]


def log_of(pair, role):
    """A board has none."""
    return getattr(pair, role).runner.log if pair.kinds[role] == "node" else None


@slow
@every_pair
@pytest.mark.parametrize(("name", "faults"), [("radio", RADIO), ("spring", RS_485)])
def test_twenty_starts_in_twenty_join_on_a_half_duplex_line(pairs, kinds, name, faults):
    """Half of the starts are at the same moment, which is the worst case."""
    for seed in range(20):
        chance = np.random.default_rng(seed)
        pair = pairs(kinds, name, None, None, seed=seed, **faults)
        first, second = chance.permutation(ROLES)
        pair.start(first, seed=seed).loop.run(seed % 2 * chance.random())
        pair.start(second, seed=seed)
        pair.loop.run_until(lambda pair=pair: pair.statuses == RUNNING, limit=30)
        for end in pair.ends:
            end.kill()


@slow
@mixed_pairs
@pytest.mark.parametrize(
    ("name", "faults", "seconds"),
    [("radio", RADIO, 90), ("radio, events", RADIO, 300), ("spring", RS_485, 20)],
)
def test_once_joined_no_control_frame_costs_a_packet(pairs, kinds, name, faults, seconds):
    pair = pairs(kinds, name, sensor={"ppm": 300}, **faults)
    pair.time_until(pair.controller, "running")
    joined = pair.loop.now
    assert pair.run(seconds) == RUNNING
    assert len(pair.sent("controller", since=joined)) > seconds / 20
    assert pair.sent("sensor", Kind.ECHO, since=joined)
    assert not collisions(pair, joined)
    assert pair.inputs(since=joined + 1).all()


@mixed_pairs
def test_an_end_that_hears_only_itself_does_not_blame_the_keys(pairs, kinds):
    for role, other in (ROLES, ROLES[::-1]):
        pair = pairs(kinds, **{other: None}, **RS_485)
        pair.loop.run(13)
        assert getattr(pair, role).status == "joining"
        assert len(pair.sent(role)) < 10


@slow
@mixed_pairs
@pytest.mark.parametrize("role", ROLES)
def test_either_end_may_restart_on_a_radio_with_no_room_for_a_hello(pairs, kinds, role):
    pair = pairs(kinds, "busy radio", **RADIO)
    assert pair.run(10) == RUNNING
    pair.start(role)
    assert pair.run(20) == RUNNING
    assert pair.inputs()[-10:].all()
    assert not collisions(pair, 25)


@slow
def test_a_radio_with_no_room_for_keepalives_is_named(pairs):
    pair = pairs(("board", "node"), "full radio", **RADIO)
    pair.run(60)
    assert "has no room for them; design with an --interval of" in log_of(pair, "controller")


@slow
@mixed_pairs
@pytest.mark.parametrize(
    ("name", "growth", "roles", "ppm"),
    [
        ("pendulum", 0.005, ROLES[:1], 0),
        ("pendulum", 0.02, ROLES[:1], 0),
        ("pendulum", 0.01, ROLES, 0),
        ("pendulum", 0.01, ROLES[:1], -10_000),
        ("events", 0.02, ROLES[:1], 0),
    ],
)
def test_a_delay_that_grows_stops_the_pendulum_in_time(pairs, kinds, name, growth, roles, ppm):
    def holds(role, time):
        return growth * time * (role in roles)

    pair = pairs(kinds, name, sensor={"ppm": ppm}, holds=holds)
    pair.time_until(pair.controller, "too slow")
    assert pair.latency == pytest.approx(growth * pair.loop.now, abs=0.02)
    assert max(pair.rig.costs) < 30 * pair.design.target_cost
    assert pair.run(0.2)[0] == "failed"
    assert pair.inputs()[-1] == 0
    if kinds[1] == "node":
        assert "the link is overloaded and queues packets" in pair.controller.runner.error
        drift = pair.controller.runner.node._tracker.drift
        assert 1e6 * drift == pytest.approx(ppm, abs=500)
    else:
        assert "packets take longer than the design's --delay" in pair.sensor.runner.error


@slow
@mixed_pairs
def test_a_queue_that_drowns_every_echo_is_no_drift_either(pairs, kinds):
    """A frame is on air for 1% longer than a sample lasts."""
    pair = pairs(kinds, "overloaded radio", **RADIO)
    pair.time_until(pair.controller, "too slow")
    assert max(pair.rig.costs) < 30 * pair.design.target_cost
    assert abs(pair.lag) < 0.15


@slow
@mixed_pairs
def test_a_return_channel_that_turns_slow_does_not_stop_the_pendulum(pairs, kinds):
    pair = pairs(kinds, "slow pendulum")
    pair.loop.run(5).link.holds = lambda role, _: 0.3 * (role == "controller")
    assert pair.run(15) == RUNNING
    assert pair.sent("sensor", Kind.ECHO, since=5)
    assert pair.latency < 0.002


@slow
def test_with_a_plant_node_a_delay_that_grows_is_named_too():
    loop = Loop(DESIGNS["pendulum"](), "serial")
    plant, _, controller = loop.start_all(realtime=True)
    loop.run(5).link.holds = lambda role, time: 0.01 * (time - 5) * (role == "sensor")
    assert set(loop.finish().values()) == {1}
    assert "the watchdog tripped" in plant.error
    named = float(controller.error.split("the link's delay is about ")[1].split()[0]) / 1000
    assert named == pytest.approx(0.01 * (loop.now - 5), abs=0.011)


@slow
@pytest.mark.parametrize("realtime", [True, False])
def test_three_nodes_run_on_the_radio(realtime):
    loop = Loop(DESIGNS["radio"](), "serial", keys=True, **RADIO)
    loop.start_all(realtime=realtime, steps=600 if realtime else 1500, sensor={"timeout": 15})
    assert set(loop.finish().values()) == {0}
    assert loop.now > 30
    assert not (realtime and any(each.is_lost for each in loop.link.history if each.start > 10))


@slow
@mixed_pairs
def test_the_ends_join_on_the_slowest_of_radios(pairs, kinds):
    """A hello is on air for two seconds."""
    patient = {ROLES[kinds.index("node")]: {"timeout": 200}}
    pair = pairs(kinds, "slow radio", **patient, **RADIO | {"air_rate": 300, "preamble": 0.6})
    pair.time_until(pair.controller, "running")


def test_a_first_packet_that_is_minutes_away_is_waited_for(pairs, monkeypatch):
    monkeypatch.setattr("lqglink_common.runner.TEND_PERIOD", 0.1)
    assert pairs(("node", "node"), "minutes").run(125) == RUNNING


@slow
@mixed_pairs
@pytest.mark.parametrize("ppm", [-10_000, 10_000])
@pytest.mark.parametrize("mutes", ["", "controller"])
def test_a_clock_that_is_one_percent_off_is_no_queue(pairs, kinds, ppm, mutes):
    pair = pairs(kinds, "pendulum", sensor={"ppm": ppm})
    pair.time_until(pair.controller, "running")
    pair.line.mutes = mutes
    assert pair.run(8) == RUNNING
    assert pair.latency < 0.002
    assert abs(pair.lag) < 0.001


def bursts(offset):
    """The return channel's come `offset` seconds after the others."""
    return lambda role, time: (offset * (role == "controller") - time) % BURST


@pytest.mark.parametrize("offset", [0, BURST / 2])
def test_on_a_link_with_bursts_the_advice_covers_the_slowest_packets(pairs, offset):
    pair = pairs(("board", "node"), holds=bursts(offset))
    pair.time_until(pair.controller, "too slow")
    assert 130 <= int(pair.controller.runner.error.split("--delay ")[1]) <= 160


@slow
@mixed_pairs
@pytest.mark.parametrize("offset", [0, BURST / 2])
def test_on_a_link_with_bursts_the_latency_is_that_of_the_quickest_packets(pairs, kinds, offset):
    """Half of any round trip is over 30 ms, and the quickest packets take about 10 ms."""
    pair = pairs(kinds, "bursts", holds=bursts(offset))
    assert pair.run(12) == RUNNING
    assert pair.latency < 0.03
    assert abs(pair.lag) < 0.02
    assert "--delay" not in (log_of(pair, "controller") or "")


@mixed_pairs
def test_a_stall_is_not_taken_for_a_delay(pairs, kinds):
    pair = pairs(kinds, holds=lambda _, time: max(0, 3 - time) * (time > 1))
    assert pair.run(4.5) == RUNNING
    assert pair.latency < 0.002
    assert abs(pair.lag) < 1e-5
    if log := log_of(pair, "controller"):
        assert "the link stalled for 1.99 s" in log
        assert "design again" not in log


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_loop_holds_for_ten_minutes_without_a_return_channel(pairs, kind):
    pair = pairs((kind, kind), "slow pendulum", sensor={"ppm": 100})
    assert pair.run(5) == RUNNING
    pair.line.mutes = "controller"
    assert pair.run(600) == ({"node": "running", "board": "silent"}[kind], "running")
    sent = pair.sent("sensor", since=5)
    assert {frame.kind for frame in sent} == {PACKET}
    assert len(sent) == pytest.approx(600 / 0.05, abs=2)
    assert 0.8 < np.mean(pair.rig.costs) / pair.design.target_cost < 1.2
    assert kind == "board" or "so the sensor keeps sending" in log_of(pair, "sensor")
    pair.line.mutes = ""
    assert pair.run(9) == RUNNING


@slow
def test_a_timeout_that_was_given_holds_without_a_return_channel(pairs):
    pair = pairs(("node", "board"), "slow pendulum", sensor={"timeout": 2})
    pair.run(3)
    pair.line.mutes = "controller"
    assert pair.run(13)[0] == "silent"
    assert "has been quiet for 2 s" in pair.sensor.runner.error


@slow
@pytest.mark.parametrize("name", ["spring", "rig"])
def test_a_sensor_goes_on_only_while_a_stable_plant_is_under_control(pairs, name):
    pair = pairs(("node", "board"), name)
    pair.run(1)
    pair.line.mutes = "controller"
    assert pair.run(42)[0] == "running"
    pair.controller.kill()
    pair.rig.apply([0])
    assert pair.time_until(pair.sensor, "silent") < 60
    assert "the readings do not show a loop under control" in pair.sensor.runner.error


@slow
def test_a_controller_that_comes_after_forty_silent_seconds_gets_a_new_run_from_a_board(pairs):
    pair = pairs(("board", "board"))
    pair.run(0.5)
    pair.controller.kill()
    assert pair.run(41)[0] == "silent"
    assert pair.start("controller").run(1) == RUNNING
    assert pair.sensor.sample < 100


@slow
@mixed_pairs
@pytest.mark.parametrize("fault", ["lost keep-alives", "replayed invitation", "replayed hello"])
def test_at_1200_baud_no_hello_displaces_packets(pairs, kinds, fault):
    pair = pairs(kinds, "1200 baud")
    assert pair.run(5) == RUNNING
    if "lost" in fault:
        pair.line.mutes = "controller"
    elif "invitation" in fault:
        pair.inject("sensor", pair.sent("controller", Kind.HELLO)[0].content)
    else:
        pair.inject("controller", pair.sent("sensor", Kind.HELLO)[0].content)
        pair.inject("sensor", pair.sent("controller", Kind.HELLO)[-1].content)
    pair.run(8.5)
    pair.line.mutes = ""
    assert pair.run(8) == RUNNING
    assert not pair.sent("sensor", Kind.HELLO, since=5)
    assert pair.inputs(since=5).all()


@pytest.mark.parametrize("sensor", KINDS)
@pytest.mark.parametrize("has_restarted", [False, True])
def test_a_board_that_has_stopped_tells_a_sensor_why(pairs, sensor, has_restarted):
    pair = pairs((sensor, "board"), "pendulum")
    pair.run(0.3)
    pair.sensor.reading, pair.line.is_cut = [0] * 4, True
    assert pair.run(0.6) == ("running", "silent")
    pair.line.is_cut = False
    if has_restarted:
        pair.start("sensor")
    assert pair.run(0.2) == ("failed", "silent")
    if sensor == "node":
        assert "has stopped, because its packets stayed away" in pair.sensor.runner.error
    else:
        assert pair.sensor.link.controller_fault == Fault.SILENCE
        assert pair.run(20) == ("failed", "silent")
        assert len(pair.sent("sensor", since=11)) <= 4
    assert not pair.inputs(since=0.9).any()


def busiest_hour(pair, role):
    """The greatest share of any hour for which this role was on air."""
    sent = [each for each in pair.line.history if each.sender.role == role]
    starts, ends = np.array([(each.start, each.end) for each in sent]).T
    totals = np.append(0, np.cumsum(ends - starts))
    return (totals[np.searchsorted(starts, starts + 3600)] - totals[:-1]).max() / 3600


@slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("trouble", ["none", "a flood of questions"])
def test_neither_end_exceeds_its_duty_cycle_in_any_hour(pairs, monkeypatch, kind, trouble):
    for module in ("lqglink_common.runner", "link_pairs"):
        monkeypatch.setattr(f"{module}.TEND_PERIOD", 0.5)
    pair = pairs((kind, kind), "duty cycle", **RADIO)
    assert pair.run(60) == RUNNING
    questions = pair.sent("controller", Kind.ECHO)[0], pair.sent("sensor", Kind.HELLO)[0]
    for _ in range(400):
        for role, frame in zip(ROLES, questions, strict=True):
            if trouble != "none":
                pair.inject(role, frame.content)
            pair.run(5)
    assert max(busiest_hour(pair, role) for role in ROLES) < 0.01
    if trouble == "none":
        assert pair.statuses == RUNNING
        assert np.diff([each.time for each in pair.sent("sensor", PACKET)]).max() < 15.1
    else:
        assert min(busiest_hour(pair, role) for role in ROLES) > 0.002


@slow
@pytest.mark.parametrize(("role", "other"), [ROLES, ROLES[::-1]])
def test_an_end_that_has_been_alone_for_an_hour_can_still_join(pairs, monkeypatch, role, other):
    monkeypatch.setattr("link_pairs.TEND_PERIOD", 0.5)
    pair = pairs(("board", "board"), "duty cycle", **{other: None}, **RADIO)
    pair.loop.run(3700)
    assert 0.007 < busiest_hour(pair, role) < 0.01
    pair.start(other)
    assert pair.run(30) == RUNNING
