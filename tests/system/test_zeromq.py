"""Nodes on real ZeroMQ sockets: routing ids, frames, broken connections, and bytes on the wire."""

from pathlib import Path

import msgpack
import pytest

import lqglink
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys
from peers import Relay, StandIns, ThreadedNodes, answer, dealer, hello, join
from support import refusal, slow_but, wait_until
from three_nodes import solved, with_coder

FORGED, HONEST = msgpack.packb([0, [666.0]]), msgpack.packb([0, [1.0]])


@pytest.fixture
def threads():
    with ThreadedNodes(solved()) as nodes:
        yield nodes


def test_a_sensor_cannot_set_the_input(threads):
    threads.plant(steps=1)
    with dealer(threads.plant_address, routing_id=b"c") as controller:
        join(controller, solved(), "controller")
        with dealer(threads.plant_address) as sensor:
            join(sensor, solved(), "sensor")
            assert answer(sensor)[0] == 0
            sensor.send(FORGED)
            sensor.send_multipart([b"\x00", b"c", FORGED])
            join(sensor, solved(), "sensor")  # Its answer shows that those have been read.
            controller.send(HONEST)
            threads.finish()
    assert threads.report().counts == {"plant": {"malformed": 2}}
    assert lqglink.read_columns("out")["u0"].tolist() == [1.0]


def test_a_routing_id_does_not_bring_its_peer_slot_along(threads):
    threads.plant(steps=1)
    with dealer(threads.plant_address, routing_id=b"c", reconnect_ivl=-1) as controller:
        join(controller, solved(), "controller")
        with dealer(threads.plant_address) as sensor:
            join(sensor, solved(), "sensor")
            assert answer(sensor)[0] == 0
            with dealer(threads.plant_address, routing_id=b"c") as other:
                other.send(FORGED)
                join(other, solved(), "controller")
                other.send(HONEST)
                threads.finish()
    assert lqglink.read_columns("out")["u0"].tolist() == [1.0]


def test_a_client_that_returns_with_a_fixed_routing_id_is_welcomed(threads):
    threads.plant()
    for _ in range(3):
        with dealer(threads.plant_address, routing_id=b"board") as peer:
            join(peer, solved(), "sensor")


def test_a_strangers_frames_are_counted_and_dropped(threads):
    threads.plant(steps=1)
    with StandIns(threads.plant_address, solved()) as peers, dealer(threads.plant_address) as other:
        for frame in (b"", b"\x00\x80", b"\xc1", FORGED, bytes(20_000)):
            other.send(frame)
        other.send_multipart([b"\x01", b"\x02", b"\x03"])
        other.send(hello(solved()))
        assert answer(other) == {"type": "busy"}
        assert peers.step_to_the_end() is None
    threads.finish()
    assert threads.report().counts == {"plant": {"malformed": 5, "oversized": 1, "turned_away": 1}}


def test_a_port_in_use_is_refused(threads):
    threads.plant()
    assert f"cannot listen on tcp://{threads.plant_address}" in refusal(threads.plant)


def test_a_lockstep_run_outlives_broken_connections_with_its_cost_unchanged(threads):
    def advance():
        goal = threads.nodes["plant"].next_sample + 10
        wait_until(lambda: threads.nodes["plant"].next_sample >= goal, f"sample {goal}")

    threads.plant(), threads.controller()
    with Relay(threads.link_address) as relay:
        threads.sensor(relay.address)
        for _ in range(3):
            advance()
            relay.cut()
        advance()
        steps = threads.stop("plant").samples
        threads.finish()
    costs = lqglink.read_columns("out")["cost"][:steps]
    assert costs.mean() == pytest.approx(lqglink.simulate(solved(), steps).cost, rel=1e-9)


@pytest.mark.parametrize("keys", [None, Path("keys")], ids=["plain", "CURVE"])
@pytest.mark.parametrize("coder", slow_but(["gaussian"], ["gaussian", "adaptive"]))
def test_reported_bytes_equal_what_a_relay_sees(keys, coder):
    generate_keys(Path("keys"), ROLES)
    resynchronises = coder == "adaptive"
    with ThreadedNodes(with_coder(solved(), coder), keys) as threads:
        threads.plant(steps=500), threads.controller(drop=0.05 * resynchronises)
        with Relay(threads.link_address) as relay:
            threads.sensor(relay.address)
            threads.finish()
            threads.close()
            result = threads.report()
            assert result.zmq_bytes == relay.total()
    assert result.traffic["zmq_framing"]["bytes_per_packet"] == (35 if keys else 2)
    assert (result.traffic["resync"]["bytes"] > 0) == resynchronises
    assert (b"hello" in relay.seen["up"]) != bool(keys)
