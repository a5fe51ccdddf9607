"""CURVE keys, and the bytes on the wire with and without them."""

import shutil
from contextlib import suppress
from pathlib import Path

import pytest
import zmq
from zmq.auth.thread import ThreadAuthenticator

import lqglink
from lqglink_common.node import NodeSettings
from lqglink_common.protocol.messages import ROLES
from lqglink_common.runner import ProcessRunner
from lqglink_common.transport.addresses import HostAddress, parse_address
from lqglink_common.transport.keys import Security, generate_keys
from lqglink_plant.node import PlantNode, PlantSettings
from peers import Relay, answer, dealer, hello
from support import cli, refusal


def key(name):
    return Path(name).read_bytes().strip()


def curve(secret, server):
    return {
        "curve_secretkey": secret,
        "curve_publickey": zmq.curve_public(secret),
        "curve_serverkey": key(f"keys/{server}.public"),
    }


def test_keygen_keeps_secrets_private_and_replaces_nothing():
    printed = cli("keygen").stdout
    before = {path.name: path.read_bytes() for path in Path("keys").iterdir()}
    for role in ROLES:
        assert Path(f"keys/{role}.secret").stat().st_mode & 0o777 == 0o600
        assert zmq.curve_public(key(f"keys/{role}.secret")) == key(f"keys/{role}.public")
        assert key(f"keys/{role}.secret").decode() not in printed
    assert "exists already" in cli("keygen", status=2).stderr
    assert {path.name: path.read_bytes() for path in Path("keys").iterdir()} == before


def test_bad_key_files_are_refused():
    generate_keys(Path("keys"), ["sensor"])
    security = Security(Path("keys"))
    Path("keys/sensor.secret").chmod(0o640)
    Path("keys/sensor.public").write_text("~" * 40)
    assert "chmod 600" in refusal(security.secret_key, "sensor")
    assert "is not a key" in refusal(security.public_key, "sensor")
    assert "plant.public" in refusal(security.public_key, "plant")


@pytest.mark.parametrize("host", ["0.0.0.0", "192.0.2.1", "::"])
def test_only_loopback_goes_without_keys(host):
    assert "--insecure" in refusal(Security().permit, HostAddress(host, 1))
    Security(insecure=True).permit(HostAddress(host, 1))
    Security(Path("keys")).permit(HostAddress(host, 1))


def test_only_listed_keys_get_anything_in(nodes):
    generate_keys(Path("keys"), ROLES)
    generate_keys(Path("other"), ["sensor"])
    for role in ("plant", "controller"):
        shutil.copy(f"keys/{role}.public", "other")
    nodes.common = "--keys keys"
    nodes.start("plant", "--steps 200").wait_for("is ready")
    nodes.start("controller").wait_for("joined")

    unlisted = nodes.start("sensor", "--keys other")
    unlisted.finish(2)
    assert "the keys do not match" in unlisted.stderr
    for server, address in (("plant", nodes.plant_address), ("controller", nodes.link_address)):
        for options in ({}, curve(key("other/sensor.secret"), server)):
            with dealer(address, **options) as peer:
                with suppress(zmq.Again):  # The connection may be gone already.
                    peer.send(hello(nodes.design))
                assert not peer.poll(400)
    # A listed key is good for its own role only.
    with dealer(nodes.plant_address, **curve(key("keys/sensor.secret"), "plant")) as peer:
        peer.send(hello(nodes.design, "controller"))
        assert "not the one in controller.public" in answer(peer)["reason"]

    nodes.start("sensor")
    for process in nodes.running.values():
        process.finish()
    result = nodes.report()
    assert result.total_bits == lqglink.simulate(lqglink.load_design(nodes.design), 200).total_bits
    assert list(result.counts["controller"]) == ["unlisted_key"]
    written = "".join(node.stdout + node.stderr for node in nodes.running.values()).encode()
    written += b"".join(path.read_bytes() for path in Path().glob("out/*"))
    for role in ROLES:
        secret = key(f"keys/{role}.secret")
        assert secret not in written
        assert zmq.utils.z85.decode(secret) not in written


@pytest.mark.parametrize("authenticator_runs", [True, False])
def test_without_its_authenticator_a_link_admits_nobody(nodes, monkeypatch, authenticator_runs):
    generate_keys(Path("keys"), ROLES)
    if not authenticator_runs:
        monkeypatch.setattr(ThreadAuthenticator, "start", lambda _: None)
        monkeypatch.setattr(ThreadAuthenticator, "stop", lambda _: None)
    settings = NodeSettings(lqglink.load_design(nodes.design), 0, None, Security(Path("keys")), 2)
    address = parse_address(nodes.plant_address, 0)
    with (
        ProcessRunner(PlantNode(settings, address, PlantSettings())) as plant,
        dealer(nodes.plant_address, **curve(key("keys/sensor.secret"), "plant")) as peer,
    ):
        with suppress(zmq.Again):
            peer.send(hello(nodes.design))
        assert "no controller joined" in plant.run().error
        assert bool(peer.poll(100)) == authenticator_runs


@pytest.mark.parametrize("keys", ["", "--keys keys"])
@pytest.mark.parametrize("impaired", [False, True])
@pytest.mark.slow
def test_reported_bytes_equal_what_a_relay_sees(nodes, keys, impaired):
    generate_keys(Path("keys"), ROLES)
    nodes.common, coder = keys, "--coder adaptive" * impaired
    nodes.start("plant", "--steps 500")
    nodes.start("controller", f"{coder} --drop {0.05 * impaired}").wait_for("is ready")
    with Relay(nodes.link_address) as relay:
        nodes.start("sensor", f"{coder} --controller {relay.address}")
        for process in nodes.running.values():
            process.finish()
        result = nodes.report()
        assert result.zmq_bytes == relay.total()
    assert result.traffic["zmq_framing"]["bytes_per_packet"] == (35 if keys else 2)
    assert (result.traffic["resync"]["bytes"] > 0) == impaired
    assert (b"hello" in relay.seen["up"]) != bool(keys)
