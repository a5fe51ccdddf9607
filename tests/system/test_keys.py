"""CURVE: only listed keys get in, and no secret gets out."""

import shutil
from pathlib import Path

import pytest
import zmq
from zmq.auth.thread import ThreadAuthenticator

import lqglink
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys
from peers import ThreadedNodes, answer, dealer, hello, shakes_hands
from three_nodes import solved, with_coder


@pytest.fixture(autouse=True)
def _keys(_in_scratch_folder):
    """The folder `other` is that of a sensor which nobody lists."""
    generate_keys(Path("keys"), ROLES)
    generate_keys(Path("other"), ["sensor"])
    for role in ("plant", "controller"):
        shutil.copy(f"keys/{role}.public", "other")


def key(name):
    return Path(name).read_bytes().strip()


def curve(secret, server):
    return {
        "curve_secretkey": key(secret),
        "curve_publickey": zmq.curve_public(key(secret)),
        "curve_serverkey": key(f"keys/{server}.public"),
    }


@pytest.mark.slow
def test_three_commands_close_a_loop_with_keys_and_write_no_secret(nodes, design_file):
    nodes.design, nodes.common = design_file("motor"), "--keys keys --seed 3 --set-point 1"
    started = nodes.start_all("--steps 200 --plant-load 2", controller="--drop 0.05 --latency 1")
    plant, sensor, controller = (process.finish() for process in started)
    design = lqglink.load_design(nodes.design)
    expected = lqglink.simulate(design, 200, 3, set_point=1, plant_load=2, drop=0.05)
    assert (plant["cost"], sensor["total_bits"]) == (expected.cost, expected.total_bits)
    assert 0 < controller["total_bits"] < expected.total_bits
    assert plant["latency_ms"]["median"] >= 1
    assert nodes.report().encrypted
    written = "".join(process.stdout + process.stderr for process in started).encode()
    written += b"".join(path.read_bytes() for path in Path().glob("out/*"))
    for role in ROLES:
        secret = key(f"keys/{role}.secret")
        assert secret not in written
        assert zmq.utils.z85.decode(secret) not in written


def test_only_listed_keys_get_anything_in():
    with ThreadedNodes(solved(), Path("keys")) as threads:
        threads.plant(steps=200), threads.controller()
        servers = {"plant": threads.plant_address, "controller": threads.link_address}
        for server, address in servers.items():
            assert not shakes_hands(address)
            assert not shakes_hands(address, **curve("other/sensor.secret", server))
        # A listed key is good for its own role only.
        with dealer(threads.plant_address, **curve("keys/sensor.secret", "plant")) as peer:
            peer.send(hello(solved(), "controller"))
            assert "not the one in controller.public" in answer(peer)["reason"]
        threads.sensor()
        threads.finish()
    result = threads.report()
    assert result.total_bits == lqglink.simulate(solved(), 200).total_bits
    assert list(result.counts["controller"]) == ["unlisted_key"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--keys other", "the keys do not match"),
        ("--keys keys --coder adaptive --plain", "mismatch in the coder tables"),
    ],
)
@pytest.mark.slow
def test_a_sensor_that_is_refused_exits_as_for_bad_input(nodes, options, words):
    with ThreadedNodes(with_coder(solved(), "adaptive"), Path("keys")) as threads:
        threads.controller()
        sensor = nodes.start("sensor", f"{options} --controller {threads.link_address}")
        sensor.finish(2)
    assert words in sensor.stderr


@pytest.mark.parametrize("authenticator_runs", [True, False])
def test_without_its_authenticator_a_link_admits_nobody(monkeypatch, authenticator_runs):
    if not authenticator_runs:
        monkeypatch.setattr(ThreadAuthenticator, "start", lambda _: None)
        monkeypatch.setattr(ThreadAuthenticator, "stop", lambda _: None)
    with ThreadedNodes(solved(), Path("keys")) as threads:
        threads.plant()
        listed = curve("keys/sensor.secret", "plant")
        assert shakes_hands(threads.plant_address, **listed) == authenticator_runs
