"""Key files, and which addresses may go without them."""

from pathlib import Path

import pytest
import zmq

from commands import invoke
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.addresses import HostAddress
from lqglink_common.transport.keys import Security, generate_keys
from support import refusal


def key(name):
    return Path(name).read_bytes().strip()


def test_keygen_keeps_secrets_private_and_replaces_nothing():
    printed = invoke("keygen").stdout
    before = {path.name: path.read_bytes() for path in Path("keys").iterdir()}
    for role in ROLES:
        assert Path(f"keys/{role}.secret").stat().st_mode & 0o777 == 0o600
        assert zmq.curve_public(key(f"keys/{role}.secret")) == key(f"keys/{role}.public")
        assert key(f"keys/{role}.secret").decode() not in printed
    assert "exists already" in invoke("keygen", status=2).stderr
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
