"""A new transport takes one class and one entry in the registry. Here it is Unix datagrams."""

import math
import select
import socket
from dataclasses import dataclass

import pytest

import lqglink
from lqglink.launch.supervisor import local_run
from lqglink_common.node import NodeSettings
from lqglink_common.transport.base import Transport
from lqglink_common.transport.registry import TRANSPORTS, parse_link_address
from lqglink_plant.node import PlantSettings
from simulated_time import Loop
from support import SAME, page_of, refusal

pytestmark = pytest.mark.skipif(not hasattr(socket, "AF_UNIX"), reason="needs Unix sockets")


@dataclass(frozen=True)
class UnixAddress:
    scheme = "dgram"
    path: str

    def __str__(self):
        return f"dgram://{self.path}"


class UnixTransport(Transport):
    scheme, form, is_ip, framing_name = "dgram", "dgram://PATH", False, "unix_framing"
    HEADER = 3  # It has none, but most transports do, and a report must show it.

    def __init__(self, context, address, peers, listens):
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        context.on_close.enter_context(self._socket).setblocking(False)
        self._socket.bind(address.path if listens else f"{address.path}.client")
        self._server = None if listens else address.path
        self.address, self.pollable = address, self._socket.fileno()

    @classmethod
    def parse(cls, text, default_baud):
        return UnixAddress(text.removeprefix("dgram://"))

    def send(self, message, to=None):
        try:
            return self._socket.sendto(message, self._server or to or "") + self.HEADER
        except OSError:
            return 0

    def receive(self):
        try:
            message, origin = self._socket.recvfrom(2**16)
        except OSError:
            return None
        return message, origin, len(message) + self.HEADER

    @property
    def next_arrival(self):
        """For simulated time alone. The kernel delivers within the sender's call."""
        return -math.inf if select.select([self._socket], [], [], 0)[0] else math.inf


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(TRANSPORTS, UnixTransport.scheme, UnixTransport)


def test_its_addresses_are_read_and_offered(design):
    assert parse_link_address("dgram://link") == UnixAddress("link")
    assert "or dgram://PATH" in refusal(parse_link_address, "ws://link")
    assert local_run(NodeSettings(design), PlantSettings(), "dgram", None, None).link == "dgram"


def test_a_loop_closes_over_it_and_its_records_are_reported_and_exported(design):
    loop = Loop(design, keys=True)
    loop.link = parse_link_address("dgram://link")
    loop.start_all(steps=300)
    assert set(loop.finish().values()) == {0}
    result, expected = loop.report(), lqglink.simulate(design, 300)
    assert [getattr(result, key) for key in SAME] == [getattr(expected, key) for key in SAME]
    assert (result.link, result.authenticated, result.ip_bytes) == ("dgram", True, None)
    parts = {name: part["bytes"] for name, part in result.traffic.items()}
    assert (parts["check"], parts["unix_framing"]) == (300 * 8, 300 * UnixTransport.HEADER)
    assert sum(parts.values()) == result.wire_bytes
    assert loop.columns()["frame_bytes"].sum() == result.payload_bytes + parts["check"]
    assert "unix framing" in page_of("out")
