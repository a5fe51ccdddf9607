"""UDP: one frame to a datagram."""

import errno
import logging
import socket
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lqglink_common.protocol.link import Arrival
from lqglink_common.transport.addresses import LINK_PORT, HostAddress, cannot_listen, parse_address
from lqglink_common.transport.base import NodeContext, Transport
from lqglink_common.transport.resolver import Resolver

_LARGEST_DATAGRAM = 2**16
_IPV4_HEADERS, _IPV6_HEADERS = 28, 48  # with UDP's own


class UdpTransport(Transport):
    scheme, form, framing_name = "udp", "udp://HOST:PORT", "udp_ip"

    address: HostAddress

    def __init__(
        self, context: NodeContext, address: HostAddress, peers: Sequence[str], listens: bool
    ) -> None:
        address = context.locate(address)
        family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
        # Never connected, so that neither end minds a new address or a peer that is not up yet.
        self._socket = context.on_close.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        self._socket.setblocking(False)
        self._headers = _IPV6_HEADERS if address.is_ipv6 else _IPV4_HEADERS
        self._server = None if listens else address.for_socket()
        self._resolver = Resolver() if address.name and not listens else None
        self._log, self._has_heard_server = context.log, False
        if listens:
            context.retry(lambda: self._bind(address))
            address = replace(address, port=self._socket.getsockname()[1])
        else:
            self._bind(replace(address, host=address.host if address.is_loopback else "", port=0))
        self.address, self.pollable = address, self._socket.fileno()

    @classmethod
    def parse(cls, text: str, default_baud: int) -> HostAddress:
        return parse_address(text, LINK_PORT, cls.scheme)

    def send(self, message: bytes, to: Any = None) -> int:
        if not (to := self._server or to):
            return 0
        try:
            self._socket.sendto(message, to)
            self.trouble = None
        except OSError as error:
            self.trouble = f"cannot send: {error.strerror}"
            if error.errno != errno.EPERM:  # A firewall has dropped it, which is a loss like any.
                return 0
        return len(message) + self._headers

    def receive(self) -> Arrival | None:
        try:
            frame, origin = self._socket.recvfrom(_LARGEST_DATAGRAM)
        except OSError:  # On Windows, also word that an earlier frame found no listener.
            return None
        self._has_heard_server |= origin == self._server
        return frame, origin, len(frame) + self._headers

    def wire_bytes(self, size: int) -> int:
        return size + self._headers

    def tend(self, now: float) -> None:
        has_heard, self._has_heard_server = self._has_heard_server, False
        if self._resolver and (found := self._resolver.tend(self.address, has_heard, now)):
            self._follow(found)

    def _follow(self, found: list[HostAddress]) -> None:
        """The socket's family and its own address are fixed, and so is whether keys are needed."""
        old = self.address
        if old in found:
            return
        kind = old.is_ipv6, old.is_loopback
        if new := next((each for each in found if (each.is_ipv6, each.is_loopback) == kind), None):
            self.address, self._server = new, new.for_socket()
            self._log.event("moved", f"{old.name} has moved to {new.host}", logging.WARNING)
        else:
            moved = f"{old.name} has moved to {found[0].host}, which is another kind of address"
            self._log.warn_once("moved", f"{moved}; start this node again")

    def _bind(self, address: HostAddress) -> None:
        try:
            self._socket.bind(address.for_socket() if address.host else ("", 0))
        except OSError as error:
            raise cannot_listen(address, error.errno, error.strerror) from None
