"""Whom the plant and the controller admit, whom they turn away, and what they drop."""

import json

import pytest

import lqglink
from simulated_time import Loop
from support import SAMPLES
from three_nodes import Client, assert_same, run_to, solved, statuses


def refusal_of(loop, role, **options):
    node = loop.start(role, **options)
    loop.run_until(lambda: node.status is not None)
    assert node.status == 2
    return node.error


def test_a_mismatch_is_refused_by_name_and_the_right_sensor_still_joins():
    loop = Loop(solved())
    loop.start("plant", steps=100), loop.start("controller")
    assert "mismatch in the seed" in refusal_of(loop, "sensor", seed=1)
    assert "mismatch in the design" in refusal_of(loop, "sensor", design=solved(excess=6))
    for change, words in [
        ({"protocol": 2}, "protocol version"),
        ({"coder": "adaptive"}, "coder:"),
        ({"tables": "00" * 8}, "coder tables"),
    ]:
        assert f"mismatch in the {words}" in Client(loop, loop.link).greet(**change)["reason"]
    loop.start("sensor")
    assert loop.finish() == statuses(0)
    assert_same(loop.report(), lqglink.simulate(solved(), 100))


@pytest.mark.parametrize("link", ["tcp", "udp"])
def test_nodes_with_different_set_points_refuse_each_other(link):
    loop = Loop(solved("motor"), link)
    loop.start("plant", set_point=1)
    controller = loop.start("controller", set_point=1)
    assert "mismatch in the set-point" in refusal_of(loop, "sensor", set_point=2)
    controller.kill()
    assert "mismatch in the set-point" in refusal_of(loop, "controller")


@pytest.mark.parametrize("realtime", [False, True])
def test_strangers_and_a_second_sensor_do_not_disturb_a_live_loop(realtime):
    loop = Loop(solved())
    steps = 400 if realtime else 2500
    _, first, _ = loop.start_all(realtime=realtime, steps=steps)
    run_to(loop, 10)
    second, began = loop.start("sensor", timeout=3), loop.now
    for channel in (loop.link, loop.plant_link):
        stranger = Client(loop, channel)
        stranger.send(b"", b"\x00\x80", b"\xc1", [5, [1e9]], bytes(20_000))
        assert stranger.greet() == {"type": "busy"}
    loop.run_until(lambda: second.status is not None)
    assert second.error.endswith("away for 3 s: another sensor holds the link")
    assert 3 <= second.ended_at - began <= 3.021
    loop.nodes["sensor"] = first
    assert loop.finish() == statuses(0)
    result = loop.report()
    for role in ("plant", "controller"):
        assert (result.counts[role]["malformed"], result.counts[role]["oversized"]) == (4, 1)
    assert_same(result, lqglink.simulate(solved(), steps))


def test_bad_frames_from_the_admitted_sensor_are_counted_and_dropped():
    loop = Loop(solved())
    _, sensor, _ = loop.start_all(steps=20)
    run_to(loop, 10)
    last = loop.link.history[-1].content
    cut_short = bytes([(last[0] + 1) % 128])
    for frame in (last, cut_short, b"\xff\x00", b"\x81\xa4type\xa3odd", bytes(20_000)):
        sensor.taps[0].write(frame)
    assert loop.finish() == statuses(0)
    result = loop.report()
    assert result.counts == {"controller": {"duplicate": 1, "malformed": 3, "oversized": 1}}
    assert (result.lost_packets, result.cost) == (0, lqglink.simulate(solved(), 20).cost)


@pytest.mark.parametrize("role", ["sensor", "controller"])
def test_a_frozen_peer_loses_its_slot_and_then_waits_for_it(role):
    loop = Loop(solved())
    plant, _, _ = loop.start_all(realtime=True, steps=600)
    run_to(loop, 10)
    frozen = loop.nodes[role]
    frozen.freeze()
    second = loop.start(role)
    # The holder of a slot gets two seconds to answer, and a sensor has two slots in turn.
    waited = loop.run_until(lambda: second.times_of("rejoined"))
    assert waited == pytest.approx(2.1 if role == "controller" else 4.2, abs=0.03)
    frozen.thaw()
    loop.run(0.5)
    assert f"another {role} holds the link" in frozen.log
    assert plant.log.count(f"a {role} connected") == 2
    second.kill()
    loop.nodes[role] = frozen
    assert loop.run_until(lambda: plant.log.count(f"a {role} connected") == 3) < 0.28
    assert loop.finish() == statuses(0)
    assert loop.columns()["packet_used"][-80:].all()


def test_a_version_1_sensor_is_still_served():
    """Replays what a sensor sent, and expects the inputs that the controller then gave."""
    conversation = json.loads((SAMPLES / "protocol-v1.json").read_text())
    hello, sync, *packets = map(bytes.fromhex, conversation["to the controller"])
    loop = Loop(lqglink.load_design(SAMPLES / "design-v1.json"))
    loop.start("plant", steps=len(packets)), loop.start("controller")
    link, plant = Client(loop, loop.link), Client(loop, loop.plant_link)
    link.send(hello)
    assert link.answer() == {"type": "welcome", "protocol": 1}
    assert link.answer() == {"type": "resync", "sample": 0}
    link.send(sync)
    plant.send(bytes.fromhex(conversation["to the plant"]))
    assert plant.answer().keys() == {"type", "protocol", "run", "realtime", "sample"}
    for sample, packet in enumerate(packets):
        assert plant.answer()[0] == sample
        link.send(packet)
    assert plant.answer() == {"type": "bye", "error": None}
    assert loop.finish() == {"plant": 0, "controller": 0}
    assert loop.columns()["u0"].tolist() == conversation["inputs"]
