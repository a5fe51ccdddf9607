"""Who holds a seat, and coming back unaided."""

import os
import signal
import time
from pathlib import Path

import msgpack
import pytest

import lqglink
from peers import answer, dealer, hello
from support import PATIENCE, cli, wait_until


def seat(peer, nodes, role):
    peer.send(hello(nodes.design, role))
    assert peer.poll(10_000)
    assert answer(peer)["type"] == "welcome"


def test_a_sensor_cannot_set_the_input(nodes):
    plant = nodes.start("plant", "--steps 1").wait_for("is ready")
    forged = msgpack.packb([0, [666.0]])
    with dealer(nodes.plant_address, routing_id=b"c") as controller:
        seat(controller, nodes, "controller")
        with dealer(nodes.plant_address) as sensor:
            seat(sensor, nodes, "sensor")
            assert answer(sensor)[0] == 0
            sensor.send(forged)
            sensor.send_multipart([b"\x00", b"c", forged])
            time.sleep(0.5)
            controller.send(msgpack.packb([0, [1.0]]))
            assert plant.finish()["counts"] == {"plant": {"malformed": 2}}
    assert lqglink.read_columns("out")["u0"].tolist() == [1.0]


def test_a_routing_id_does_not_bring_its_seat_along(nodes):
    plant = nodes.start("plant", "--steps 1").wait_for("is ready")
    with dealer(nodes.plant_address, routing_id=b"c", reconnect_ivl=-1) as controller:
        seat(controller, nodes, "controller")
        with dealer(nodes.plant_address) as sensor:
            seat(sensor, nodes, "sensor")
            assert answer(sensor)[0] == 0
            with dealer(nodes.plant_address, routing_id=b"c") as other:
                other.send(msgpack.packb([0, [666.0]]))
                seat(other, nodes, "controller")
                other.send(msgpack.packb([0, [1.0]]))
                plant.finish()
    assert lqglink.read_columns("out")["u0"].tolist() == [1.0]


def test_a_client_that_returns_with_a_fixed_routing_id_is_welcomed(nodes):
    nodes.start("plant").wait_for("is ready")
    for _ in range(3):
        with dealer(nodes.plant_address, routing_id=b"board") as peer:
            seat(peer, nodes, "sensor")


@pytest.mark.parametrize("role", ["sensor", "controller"])
@pytest.mark.slow
def test_a_frozen_peer_loses_its_seat_and_then_waits_for_it(nodes, role):
    nodes.start_all("--realtime")
    nodes.advance(10)
    frozen = nodes.running[role]
    frozen.popen.send_signal(signal.SIGSTOP)
    # The frozen controller still holds its port.
    second = nodes.start(role, "--bind 127.0.0.1:0" * (role == "controller"))
    second.wait_for("rejoined")
    frozen.popen.send_signal(signal.SIGCONT)
    frozen.wait_for(f"another {role} holds the link")
    second.kill()
    nodes.running[role] = frozen
    wait_until(lambda: nodes.running["plant"].stderr.count(f"a {role} connected") >= 3, "the seat")
    nodes.advance(150)
    assert lqglink.read_columns("out")["packet_used"][-100:-50].mean() > 0.5


@pytest.mark.slow
def test_a_name_that_cannot_be_found_is_tried_again_and_is_no_bad_input(nodes):
    """The look-up is replaced, so that no question leaves this machine."""
    Path("sitecustomize.py").write_text("""
import pathlib, socket
real = socket.getaddrinfo
def getaddrinfo(host, *arguments, **options):
    if host == "field.test" and not pathlib.Path("dns-is-up").exists():
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
    return real("127.0.0.1" if host == "field.test" else host, *arguments, **options)
socket.getaddrinfo = getaddrinfo
""")
    path = os.pathsep.join([str(Path.cwd()), os.environ.get("PYTHONPATH", "")])
    nodes.prefix["controller"] = ["env", f"PYTHONPATH={path}"]
    by_name = f"--plant {nodes.plant_address.replace('127.0.0.1', 'field.test')}"
    impatient = nodes.start("controller", f"{by_name} --timeout 0.5")
    impatient.finish(1)
    assert "cannot find the host 'field.test', after trying for 0.5 s" in impatient.stderr
    nodes.start_all("--steps 50", controller=by_name)[2].wait_for("trying again")
    Path("dns-is-up").touch()
    assert nodes.running["controller"].finish()["steps"] == 50


@pytest.mark.slow
def test_compiling_does_not_count_against_the_timeout(design_file, tmp_path):
    command = f"run {design_file()} --steps 100 --timeout 3"
    uncached = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert "Compiling" in cli(command, patience=3 * PATIENCE, env=uncached).stderr
