"""Socket options, and waiting on sockets with a resolution finer than a millisecond."""

import select
from collections.abc import Callable
from types import MethodType
from typing import Any

import zmq

from lqglink_common.net.addresses import Address

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

# Plain integers, because pyzmq's enumerations cost a microsecond each time they are combined.
NOBLOCK = int(zmq.NOBLOCK)
SNDMORE_NOBLOCK = int(zmq.SNDMORE | zmq.NOBLOCK)
BLOCK = 0  # for LONGEST_WAIT at most

# No wait is longer, so that signals and time-outs are noticed.
LONGEST_WAIT = 0.02

# ZeroMQ cuts the connection for a larger frame. Up to here we count and drop it ourselves.
_LARGEST_FRAME = 2**20


def new_socket(context: Context, kind: int, address: Address, timeout: float) -> Socket:
    socket = context.socket(kind)
    socket.linger = 500
    socket.rcvtimeo = round(1000 * LONGEST_WAIT)
    socket.sndhwm = 4096
    socket.rcvhwm = 256
    socket.maxmsgsize = _LARGEST_FRAME
    socket.ipv6 = address.is_ipv6
    # Give up on a connection whose data goes unacknowledged, so that a new one can be made.
    socket.tcp_maxrt = round(1000 * min(max(timeout, 1.0), 3600))
    return socket


def bare_send(socket: Socket) -> Callable[[bytes, int], Any]:
    """`socket.send` without the Python wrapper around it."""
    return MethodType(zmq.backend.Socket.send, socket)


def discard_rest(socket: Socket) -> None:
    while socket.get(zmq.RCVMORE):
        socket.recv(NOBLOCK)


class Waiter:
    def __init__(self, *sockets: Socket) -> None:
        self._items = [(socket, int(zmq.POLLIN)) for socket in sockets]
        self._descriptors = [socket.fileno() for socket in sockets]

    def wait(self, seconds: float = LONGEST_WAIT) -> list[tuple[Any, int]]:
        """The readable sockets, each with its event mask. It may return early with none."""
        if seconds >= 0.001:
            return zmq.zmq_poll(self._items, int(1000 * min(seconds, LONGEST_WAIT)))
        # ZeroMQ counts whole milliseconds. Its descriptors signal only a change, so look first.
        ready = zmq.zmq_poll(self._items, 0)
        if ready or seconds <= 0:
            return ready
        select.select(self._descriptors, [], [], seconds)
        return zmq.zmq_poll(self._items, 0)
