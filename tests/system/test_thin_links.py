"""Three nodes over real UDP sockets and pseudo-terminals. Their timing is in tests/simulated."""

import os
import socket
import sys
from pathlib import Path

import pytest

import lqglink
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.addresses import HostAddress
from lqglink_common.transport.keys import generate_keys
from lqglink_common.transport.tcp_traffic import TcpMeter
from support import PATIENCE, SAME, cli, cli_json
from wires import Cable

PATIENT = f"--watchdog {PATIENCE} --timeout {PATIENCE}"


@pytest.mark.parametrize(("link", "keys", "each"), [("udp", "", 34), ("serial", "--keys keys", 8)])
@pytest.mark.slow
def test_run_gives_the_simulated_bits_over_any_link(design_file, link, keys, each):
    generate_keys(Path("keys"), ROLES)
    options = f"--steps 500 --link {link} {keys} {PATIENT} --out out"
    result = cli_json(f"run {design_file(cost=23)} {options}")
    expected = lqglink.simulate(lqglink.load_design(design_file(cost=23)), 500).as_dict()
    assert [result[key] for key in SAME] == pytest.approx([expected[key] for key in SAME])
    assert (result["link"], result["authenticated"], result["encrypted"]) == (
        link,
        bool(keys),
        False,
    )
    parts = {name: part["bytes"] for name, part in result["traffic"].items()}
    assert sum(parts.values()) == result["wire_bytes"]
    aside = sum(parts.get(name, 0) for name in ("setup", "keepalive", "resent", "resync"))
    assert result["wire_bytes"] - aside == pytest.approx(500 * each, abs=5)
    frames = lqglink.read_columns("out")["frame_bytes"].sum()
    assert frames + parts.get("udp_ip", 0) == result["wire_bytes"] - aside
    assert result["ip_bytes"] == (result["wire_bytes"] if link == "udp" else None)
    assert parts["check"] == 500 * 4


@pytest.mark.slow
def test_lockstep_outlives_a_replug_at_either_end(nodes):
    """The run's packets take 3,000 bytes, so both come before its end."""
    with Cable() as cable:
        options = f"--steps 500 --watchdog {PATIENCE}", f"--controller {cable.near}"
        plant, sensor, controller = nodes.start_all(*options, f"--bind {cable.far}")
        for end, node, written in (("near", sensor, 1200), ("far", controller, 2400)):
            cable.carry_until(lambda written=written: cable.written > written)
            cable.unplug(end)
            node.wait_for("has gone")
            cable.plug(end)
            node.wait_for("is back")
        cable.carry_to_the_end_of(plant, sensor, controller)
    plant.finish(), sensor.finish(), controller.finish()
    result, expected = nodes.report(), lqglink.simulate(lqglink.load_design(nodes.design), 500)
    assert [getattr(result, key) for key in SAME] == [getattr(expected, key) for key in SAME]
    assert result.link == "serial"


@pytest.mark.realtime
@pytest.mark.slow
def test_run_paces_a_line_in_real_time():
    problem = lqglink.Problem(0.99, 1, 1, 1, 1, dt=0.1)
    lqglink.save_design(lqglink.solve(problem, baud=2400, delay_ms=500), "design.json")
    generate_keys(Path("keys"), ROLES)
    options = f"--realtime --steps 20 --latency 0 {PATIENT} --keys keys"
    result = cli_json(f"run design.json {options}")
    assert (result["link"], result["baud"], result["steps"]) == ("serial", 2400, 20)
    assert result["round_trip_ms"] >= 8 * 10 / 2.4


@pytest.mark.slow
def test_a_port_that_takes_nothing_does_not_hold_the_sensor_up(nodes):
    ours, theirs = os.openpty()
    os.set_blocking(theirs, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(theirs, bytes(1000))
    sensor = nodes.start("sensor", f"--controller serial://{os.ttyname(theirs)} --timeout 1")
    sensor.finish(1)
    assert "did not answer within 1 s" in sensor.stderr
    os.close(ours), os.close(theirs)


@pytest.mark.slow
def test_a_wrong_seed_is_refused_by_name(nodes):
    address = f"udp://{nodes.link_address}"
    controller = nodes.start("controller", f"--bind {address}")
    sensor = nodes.start("sensor", f"--controller {address} --seed 3")
    sensor.finish(2)
    assert "mismatch in the seed: the sensor has 3 and the controller has 0" in sensor.stderr
    controller.wait_for("refused a peer: mismatch in the seed")


@pytest.mark.parametrize(
    ("options", "status", "named"),
    [
        ("--bind udp://192.0.2.9:5601", 2, "--insecure"),
        ("--bind serial://design.json", 2, "cannot use design.json as a serial port"),
        ("--bind serial://absent --timeout 0.3", 1, "there is no serial port absent"),
    ],
)
def test_a_link_that_cannot_be_used(nodes, options, status, named):
    Path("design.json").touch()
    controller = nodes.start("controller", options)
    controller.finish(status)
    assert named in controller.stderr


def test_a_link_that_is_misspelt():
    assert "did you mean 'udp'" in cli("run pendulum --link upd", 2).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's TCP counters")
def test_the_kernels_count_is_the_same_once_the_peer_has_closed():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        meter = TcpMeter(HostAddress(*listener.getsockname()))
        with socket.create_connection(listener.getsockname()) as ours:
            meter.follow(ours.fileno())
            with listener.accept()[0] as theirs:
                ours.sendall(bytes(10))
                theirs.sendall(theirs.recv(10)[:3])
            assert (len(ours.recv(10)), ours.recv(10)) == (3, b"")
            meter.close()
    assert meter.totals()["tcp_stream_bytes"] == 13
