"""The measured link over UDP: one frame to a datagram."""

import errno
import socket
from typing import Any

from lqglink_common.context import NodeContext
from lqglink_common.transport.addresses import Address, UdpAddress, cannot_listen
from lqglink_common.transport.base import Arrival, Transport

_LARGEST_DATAGRAM = 2**16


class UdpTransport(Transport):
    def __init__(self, context: NodeContext, address: Address, listens: bool) -> None:
        address = context.locate(address)
        family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
        # Never connected, so that neither end minds a new address or a peer that is not up yet.
        self._socket = context.on_close.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        self._socket.setblocking(False)
        self._headers = 48 if address.is_ipv6 else 28
        self._trouble: str | None = None
        self._destination = None if listens else (address.host, address.port)
        if listens:
            context.persist(lambda: self._bind(address))
            address = UdpAddress(address.host, self._socket.getsockname()[1])
        else:
            self._bind(UdpAddress(address.host if address.is_loopback else "", 0))
        self.address, self.pollable = address, self._socket.fileno()

    def put(self, frame: bytes, destination: Any = None) -> int:
        if not (destination := self._destination or destination):
            return 0
        try:
            self._socket.sendto(frame, destination)
            self._trouble = None
        except OSError as error:
            self._trouble = error.strerror
            if error.errno != errno.EPERM:  # A firewall has dropped it, which is a loss like any.
                return 0
        return len(frame) + self._headers

    def get(self) -> Arrival | None:
        try:
            frame, origin = self._socket.recvfrom(_LARGEST_DATAGRAM)
        except OSError:  # On Windows, also word that an earlier frame found no listener.
            return None
        return Arrival(frame, len(frame) + self._headers, origin)

    def trouble(self) -> str | None:
        return self._trouble and f"cannot send: {self._trouble}"

    def _bind(self, address: Address) -> None:
        try:
            self._socket.bind((address.host, address.port))
        except OSError as error:
            raise cannot_listen(address, error.errno, error.strerror) from None
