"""Nodes that are started one by one: how they meet, and whom they turn away."""

import signal
import time

import msgpack
import pytest

import lqglink
from peers import Relay, answer, dealer, hello
from support import cli


@pytest.mark.parametrize(
    "order",
    ["sensor controller plant", "plant sensor controller"],
)
def test_nodes_start_in_any_order(nodes, order):
    for role in order.split():
        nodes.start(role, "--steps 500" * (role == "plant")).wait_for("is ready")
    results = {role: process.finish() for role, process in nodes.running.items()}
    expected = lqglink.simulate(lqglink.load_design(nodes.design), 500)
    assert results["sensor"]["total_bits"] == expected.total_bits
    assert results["controller"]["total_bits"] == expected.total_bits
    assert results["plant"]["cost"] == expected.cost


def test_a_mismatch_is_refused_by_name_and_the_right_sensor_still_joins(nodes, design_file):
    nodes.start("plant", "--steps 100")
    nodes.start("controller", "--coder adaptive")
    wrong = {
        "mismatch in the seed": nodes.start("sensor", "--coder adaptive --seed 1"),
        "mismatch in the coder:": nodes.start("sensor"),
        "mismatch in the coder tables": nodes.start("sensor", "--coder adaptive --plain"),
        "mismatch in the design": nodes.start("sensor", design=design_file("spring", excess=6)),
    }
    for words, sensor in wrong.items():
        sensor.finish(2)
        assert words in sensor.stderr
    with dealer(nodes.link_address) as peer:
        peer.send(hello(nodes.design, protocol=2))
        assert "mismatch in the protocol version" in answer(peer)["reason"]
    assert nodes.start("sensor", "--coder adaptive").finish()["steps"] == 100


def test_a_peer_that_never_appears_is_named_with_its_address(nodes):
    for role, words in {
        "plant": f"no controller joined tcp://{nodes.plant_address} within 0.5 s",
        "controller": f"the plant at tcp://{nodes.plant_address} did not answer within 0.5 s",
        "sensor": f"the controller at tcp://{nodes.link_address} did not answer within 0.5 s",
    }.items():
        node = nodes.start(role, "--timeout 0.5")
        node.finish(1)
        assert words in node.stderr


def test_a_port_in_use_is_refused(nodes):
    nodes.start("plant").wait_for("is ready")
    second = nodes.start("plant")
    second.finish(2)
    assert f"cannot listen on tcp://{nodes.plant_address}" in second.stderr


@pytest.mark.parametrize("pace", ["", "--realtime"])
@pytest.mark.slow
def test_strangers_and_a_second_sensor_do_not_disturb_a_live_loop(nodes, pace):
    _, first, _ = nodes.start_all(plant=pace)
    nodes.advance(10)
    second = nodes.start("sensor", "--timeout 3")
    for address in (nodes.link_address, nodes.plant_address):
        with dealer(address) as peer:
            for frame in (b"", b"\x00\x80", b"\xc1", msgpack.packb([5, [1e9]]), bytes(20_000)):
                peer.send(frame)
            peer.send_multipart([b"\x01", b"\x02", b"\x03"])
            peer.send(hello(nodes.design))
            assert answer(peer) == {"type": "busy"}
    second.finish(1)
    assert "away for 3 s: another sensor holds the link" in second.stderr
    nodes.running["sensor"] = first
    result = nodes.interrupt()
    for role in ("plant", "controller"):
        assert (result.counts[role]["malformed"], result.counts[role]["oversized"]) == (5, 1)
    if not pace:
        columns = lqglink.read_columns("out")
        expected = lqglink.simulate(lqglink.load_design(nodes.design), result.steps - 1)
        assert columns["bits"][:-1].sum() == expected.total_bits


def test_bad_frames_from_the_seated_sensor_are_counted_and_dropped(nodes):
    nodes.start("controller").wait_for("is ready")
    with Relay(nodes.link_address) as relay:
        nodes.start("plant")
        nodes.start("sensor", f"--controller {relay.address}")
        nodes.advance(10)
        # With the plant frozen, the sensor falls silent after one whole packet.
        nodes.running["plant"].popen.send_signal(signal.SIGSTOP)
        time.sleep(1)
        last = bytes(relay.seen["up"][-2:])
        cut_short = bytes([(last[0] + 1) % 128])
        relay.inject(last, cut_short, b"\xff\x00", b"\x81\xa4type\xa3odd", bytes(20_000))
        nodes.running["plant"].popen.send_signal(signal.SIGCONT)
        nodes.advance(10)
        result = nodes.interrupt()
    assert result.counts["controller"] == {"duplicate": 1, "malformed": 3, "oversized": 1}
    assert result.lost_packets <= 1  # the one under way at the end


def test_a_node_needs_a_design_file():
    assert "lqglink design" in cli("sensor pendulum", status=2).stderr


def test_nodes_import_neither_the_solver_nor_plotting(nodes):
    nodes.prefix["plant"] = ["env", "PYTHONPROFILEIMPORTTIME=1"]
    imports = nodes.start("plant").wait_for("is ready").stderr
    assert "numba" in imports
    assert "cvxpy" not in imports
    assert "matplotlib" not in imports
