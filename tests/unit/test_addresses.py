"""Addresses as users write them."""

import socket

import pytest

from lqglink_common.transport.addresses import parse_address
from lqglink_common.transport.registry import parse_link_address
from support import refusal


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("localhost", "tcp://127.0.0.1:7"),
        ("tcp://127.0.0.1:80", "tcp://127.0.0.1:80"),
        ("*:80", "tcp://0.0.0.0:80"),
        ("[::1]:80", "tcp://[::1]:80"),
        ("[fe80::1%lo]:80", "tcp://[fe80::1%lo]:80"),
    ],
)
def test_a_hosts_address(text, address):
    assert str(parse_address(text, 7).resolved()) == address


@pytest.mark.parametrize("text", ["", "ipc:///tmp/x", "127.0.0.1:99999", "127.0.0.1:x", ":80"])
def test_what_is_no_address_is_refused(text):
    assert "HOST:PORT" in refusal(parse_address, text, 7)


def test_a_link_local_address_keeps_its_scope_and_needs_one(monkeypatch):
    assert parse_address("[fe80::1%3]", 7).resolved().for_socket() == ("fe80::1", 7, 0, 3)
    assert "as in [fe80::1%eth0]:7" in refusal(parse_address("[fe80::1]", 7).resolved)
    found = socket.getaddrinfo("fe80::1%3", None)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    address = parse_address("field.local", 7).resolved().resolved()
    assert (address.host, address.name) == ("fe80::1%3", "field.local")


def test_a_links_address():
    forms = {
        "host": "tcp://host:5601",
        "udp://[::1]": "udp://[::1]:5601",
        "udp://*:7": "udp://0.0.0.0:7",
        "serial:///dev/ttyS0": "serial:///dev/ttyS0?baud=2400",
        "serial://COM3?baud=9600": "serial://COM3?baud=9600",
    }
    assert {text: str(parse_link_address(text, 2400)) for text in forms} == forms
    for text in (
        "ws://a:1",
        "/dev/ttyS0",
        "udp://",
        "udp://a:99999",
        "serial://",
        "serial://a?b=1",
    ):
        assert "; write " in refusal(parse_link_address, text)
    assert "baud must be" in refusal(parse_link_address, "serial://a?baud=0")
