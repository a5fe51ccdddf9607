"""Unix sockets, for the plant's links where `run` starts all three nodes on one Linux machine.

ZeroMQ hands each message to a thread at both ends, so a hop takes three wake-ups where this takes
one. The socket is an abstract one, which leaves no file behind, and admits only our own user.
"""

import os
import secrets
import select
import socket
import struct
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

from lqglink_common.protocol.link import Arrival
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES
from lqglink_common.transport.addresses import HostAddress, LinkAddress
from lqglink_common.transport.base import NodeContext, Transport

# In lockstep a plant runs ahead of its sensor by a whole interval, which the kernel cannot queue.
_MOST_QUEUED = 2**14  # messages
_LINGER_SECONDS = 0.5
_CREDENTIALS = struct.Struct("3I")  # a process, its user and its group


@dataclass(frozen=True)
class UnixAddress:
    scheme: ClassVar[str] = "unix"
    name: str

    def __str__(self) -> str:
        return f"unix://@{self.name}"


def private_address() -> LinkAddress:
    """An unused one on this machine, for a link that is not measured."""
    if sys.platform == "linux":
        return UnixAddress(f"lqglink-{secrets.token_hex(8)}")
    return HostAddress("127.0.0.1", 0)


@dataclass(eq=False)
class _Connection:
    socket: socket.socket
    queue: deque[bytes] = field(default_factory=deque)  # of what the kernel has had no room for


class UnixSocketTransport(Transport):
    """A client connects once, since `run` starts the plant first and restarts nothing."""

    scheme, form, is_reliable = "unix", "", True
    is_ip = uses_keys = False

    def __init__(
        self, context: NodeContext, address: UnixAddress, peers: Sequence[str], listens: bool
    ) -> None:
        self._epoll = context.on_close.enter_context(select.epoll())
        self.address, self.pollable = address, self._epoll.fileno()
        self._open: dict[int, _Connection] = {}  # by descriptor
        self._socket = own = context.on_close.enter_context(
            socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        )
        context.on_close.callback(self._close)
        if listens:
            own.bind(f"\0{address.name}")
            own.listen()
            self._epoll.register(own, select.EPOLLIN)
        else:
            self._server = _Connection(own)
            with suppress(ConnectionError):  # The plant has died, which its own output tells.
                own.connect(f"\0{address.name}")
                self.is_connected, self.connections = self._admit(self._server), 1

    @classmethod
    def parse(cls, text: str, default_baud: int) -> UnixAddress:
        return UnixAddress(text.removeprefix("unix://@"))

    def send(self, message: bytes, to: Any = None) -> int:
        connection = self._server if to is None else to[0]
        try:
            if not connection.queue:
                return connection.socket.send(message)
        except BlockingIOError:
            self._epoll.modify(connection.socket, select.EPOLLIN | select.EPOLLOUT)
        except OSError:
            if to is not None:
                raise ConnectionError from None
            return 0
        if len(connection.queue) >= _MOST_QUEUED:
            return 0
        connection.queue.append(message)
        return len(message)

    def receive(self) -> Arrival | None:
        for descriptor, events in self._epoll.poll(0, 1):
            if (connection := self._open.get(descriptor)) is None:
                self._admit(_Connection(self._socket.accept()[0]))
            elif events == select.EPOLLOUT:
                self._flush(connection)
            else:
                try:
                    message = connection.socket.recv(MAX_MESSAGE_BYTES + 1)
                except OSError:  # A reset comes before what the peer last sent.
                    return None
                if message:
                    return message, (connection,), len(message)
                self._drop(connection)
        return None

    def _admit(self, connection: _Connection) -> bool:
        peer = connection.socket
        credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if _CREDENTIALS.unpack(credentials)[1] != os.geteuid():
            peer.close()
            return False
        peer.setblocking(False)
        self._open[peer.fileno()] = connection
        self._epoll.register(peer, select.EPOLLIN)
        return True

    def _flush(self, connection: _Connection) -> None:
        with suppress(OSError):
            while connection.queue:
                connection.socket.send(connection.queue[0])
                connection.queue.popleft()
            self._epoll.modify(connection.socket, select.EPOLLIN)

    def _drop(self, connection: _Connection) -> None:
        self._epoll.unregister(connection.socket)
        del self._open[connection.socket.fileno()]
        connection.socket.close()
        connection.queue.clear()
        self.is_connected = False

    def _close(self) -> None:
        for connection in list(self._open.values()):
            connection.socket.settimeout(_LINGER_SECONDS)
            self._flush(connection)
            self._drop(connection)
