"""How a serial link begins and ends a run, for nodes and boards alike."""

from pathlib import Path

import numpy as np
import pytest

from link_pairs import PACKET, RUNNING, every_pair, mixed_pairs
from lqglink_common.protocol.frames import RUN_BYTES, Kind, frame_for_line
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys

MAC_BYTES = 4


def run_name(hello):
    return hello.body[-MAC_BYTES - RUN_BYTES : -MAC_BYTES]


def value_of(frame, keys=True):
    return int.from_bytes(frame.body[6 : -MAC_BYTES if keys else -2])


@every_pair
@pytest.mark.parametrize("keys", [True, False])
def test_the_same_frames_close_the_loop(pairs, kinds, keys):
    pair = pairs(kinds, keys=keys)
    assert pair.run(1.5) == RUNNING
    kinds_sent = [frame.kind for frame in pair.sent("controller") if frame.kind != Kind.HELLO]
    assert kinds_sent == [
        Kind.ALIVE,
        *[Kind.ECHO] * {"node": 25, "board": 5}[kinds[1]],
        Kind.RESYNC,
    ]
    assert len(pair.sent("sensor", Kind.SYNC)) == 1
    assert len(pair.sent("sensor", Kind.HELLO)) == 2
    packets = pair.sent("sensor", PACKET)
    assert packets[0].time < 0.12
    assert np.diff([packet.time for packet in packets]) == pytest.approx(0.01, abs=2e-6)
    assert pair.inputs(since=0.15).all()
    assert abs(pair.lag) < 1e-5


@mixed_pairs
@pytest.mark.parametrize(("keys", "first"), [(True, 3), (False, 2)])
def test_the_first_packet_leaves_the_sync_time_to_go(pairs, kinds, keys, first):
    """At this rate the longest sync takes just over a sample with keys, and less without."""
    pair = pairs(kinds, keys=keys, baud=15_000)
    assert value_of(pair.run_until_sent("sensor", Kind.SYNC), keys) == first


@mixed_pairs
def test_a_sensor_that_is_alone_backs_off_with_jitter(pairs, kinds):
    pair = pairs(kinds, controller=None)
    pair.loop.run(45)
    waits = np.diff([frame.time for frame in pair.sent("sensor", Kind.HELLO)])
    shares = waits / np.minimum(0.1105 * 2.0 ** np.arange(len(waits)), 8)
    assert len(waits) > 8
    assert 1 <= shares.min() < shares.max() - 0.2 < 1.5
    pair.start("controller")
    assert pair.run(0.15) == RUNNING


@mixed_pairs
def test_a_controller_that_is_alone_backs_off_too(pairs, kinds):
    pair = pairs(kinds, sensor=None)
    pair.loop.run(20)
    first, second = np.diff([frame.time for frame in pair.sent("controller", Kind.HELLO)])[:2]
    assert 4 <= first <= 6.02 < 8 <= second <= 12.02


@every_pair
def test_a_stale_hello_does_not_stop_the_handshake(pairs, kinds):
    pair = pairs(kinds)
    pair.loop.run_until(lambda: len(pair.sent("controller", Kind.HELLO)) == 2)
    stale = pair.sent("controller", Kind.HELLO)[-1]  # the answer to the sensor's first hello
    pair.line.history[-1].is_lost = True
    pair.start("controller")
    pair.run_until_sent("sensor", Kind.HELLO)
    pair.run_until_sent("controller", Kind.ALIVE)
    pair.line.latency, usual = -0.005, pair.line.latency  # so that it overtakes
    pair.inject("sensor", stale.content)
    pair.line.latency = usual
    assert pair.run(3) == RUNNING


@every_pair
def test_both_ends_name_a_mismatch(pairs, kinds):
    pair = pairs(kinds, sensor={"seed": 1})
    assert pair.run(1) == ("mismatch", "mismatch")
    assert not pair.inputs().any()


@every_pair
def test_both_ends_name_wrong_keys(pairs, kinds):
    generate_keys(Path("others"), ROLES)
    pair = pairs(kinds, sensor={"keys": Path("others")})
    assert pair.run(1) == ("unreadable", "unreadable")
    assert not pair.inputs().any()


@mixed_pairs
def test_short_noise_is_not_taken_for_wrong_keys(pairs, kinds):
    for role, other in (("sensor", "controller"), ("controller", "sensor")):
        pair = pairs(kinds, **{other: None})
        pair.inject(role, frame_for_line(bytes([Kind.HELLO] * 35)) * 3)
        pair.loop.run(0.1)
        assert getattr(pair, role).status == "joining"
        pair.inject(role, frame_for_line(bytes([Kind.HELLO] * 36)) * 3)
        pair.loop.run(0.1)
        assert getattr(pair, role).status == "unreadable"


@every_pair
def test_a_latency_past_the_designs_delay_is_refused(pairs, kinds):
    """The delay and the patience come to 26 ms, and the shortest frame takes 0.7 ms."""
    assert pairs(kinds, latency=0.025).run(1.5) == RUNNING
    pair = pairs(kinds, latency=0.0255)
    assert pair.run(1.5) == ("failed", "too slow")
    assert not pair.inputs().any()


@mixed_pairs
def test_a_line_too_slow_for_the_packets_is_refused(pairs, kinds):
    """The shortest frame has 80 bits, and one is due every 10 ms."""
    assert pairs(kinds, baud=8100).run(2) == RUNNING
    pair = pairs(kinds, baud=7900)
    assert pair.run(1) == ("too slow", "joining")
    assert not pair.sent("sensor")


@every_pair
def test_a_live_sensor_keeps_the_peer_slot(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.5)
    second = pair.add("sensor")
    assert (*pair.run(2), second.status) == (*RUNNING, "busy")
    assert len(pair.sent("sensor", Kind.SYNC)) == 1
    pair.sensor.kill()
    assert 1 < pair.time_until(second, "running") < 1.25


@every_pair
def test_a_recording_of_the_sensor_gives_no_input(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.5)
    pair.sensor.kill()
    pair.start("controller")
    restarted = pair.loop.now
    for frame in pair.sent("sensor"):
        pair.inject("controller", frame.content)
        assert pair.run(0.01)[1] == "joining"
    assert not pair.inputs(since=restarted + 1e-6).any()


@every_pair
def test_an_invitation_brings_one_hello_and_no_new_session(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.5)
    pair.controller.freeze()
    pair.inject("sensor", pair.sent("controller", Kind.HELLO)[0].content)
    assert pair.run(2)[0] == "running"
    assert len(pair.sent("sensor", Kind.HELLO, since=0.5)) == 1


@every_pair
@pytest.mark.parametrize("seconds", [0.02, 0.5], ids=["before a packet", "after one"])
def test_a_run_keeps_its_name_while_one_end_lives(pairs, kinds, seconds):
    pair = pairs(kinds)
    pair.run(seconds)
    name = run_name(pair.sent("controller", Kind.HELLO)[0])
    pair.start("controller")
    assert pair.run(0.5) == RUNNING
    pair.inject("sensor", pair.sent("controller", Kind.HELLO)[0].content)
    assert run_name(pair.run_until_sent("sensor", Kind.HELLO)) == name
    assert run_name(pair.run_until_sent("controller", Kind.HELLO)) == name


@every_pair
@pytest.mark.parametrize("role", ["sensor", "controller"])
@pytest.mark.parametrize("status", ["ended", "failed"])
def test_either_end_can_end_the_run(pairs, kinds, role, status):
    pair = pairs(kinds)
    pair.run(0.3)
    getattr(pair, role).stop(failed=status == "failed")
    assert pair.run(0.025) == (status, status)
    assert pair.inputs()[-1] == 0
    byes = {each: list(map(value_of, pair.sent(each, Kind.BYE))) for each in pair.kinds}
    assert byes.pop(role) == [status == "failed"] * 3
    is_answered = (role, status) == ("sensor", "ended")
    assert list(byes.values()) == [[0] * 3 * is_answered]


@every_pair
@pytest.mark.parametrize(("role", "other"), [("sensor", "controller"), ("controller", "sensor")])
def test_a_run_that_ends_before_its_loop_has_closed_has_failed(pairs, kinds, role, other):
    pair = pairs(kinds)
    pair.run_until_sent("sensor", Kind.ECHO)
    getattr(pair, role).stop()
    pair.run(0.01)
    assert getattr(pair, other).status == "failed"


@every_pair
def test_a_run_that_ends_while_its_loop_is_open_has_failed(pairs, kinds):
    pair = pairs(kinds)
    pair.run(0.3)
    pair.line.is_cut = True
    assert pair.run(0.6) == ("running", "silent")
    pair.sensor.stop()
    pair.line.is_cut = False
    pair.inject("controller", pair.sent("sensor", Kind.BYE)[0].content)
    pair.run(0.05)
    assert pair.controller.status in ("failed", "silent")
    assert list(map(value_of, pair.sent("controller", Kind.BYE))) == [1] * 3
