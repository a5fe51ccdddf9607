"""Quick calls on ZeroMQ's sockets, and waiting with a resolution finer than a millisecond."""

import select
from collections.abc import Callable
from types import MethodType
from typing import Any, Protocol

import zmq

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

# Plain integers, because pyzmq's enumerations cost a microsecond each time they are combined.
NOBLOCK = int(zmq.NOBLOCK)
SNDMORE_NOBLOCK = int(zmq.SNDMORE | zmq.NOBLOCK)
SOURCE = int(zmq.SRCFD)  # a frame's property: the descriptor of its connection
BLOCK = 0  # for LONGEST_WAIT at most

# No wait is longer, so that signals and time-outs are noticed.
LONGEST_WAIT = 0.02


class Frame(Protocol):
    @property
    def bytes(self) -> bytes: ...

    @property
    def more(self) -> bool: ...

    def get(self, option: Any, /) -> Any: ...


def bare_send(socket: Socket) -> Callable[[bytes, int], Any]:
    """`socket.send` without the Python wrapper around it."""
    return MethodType(zmq.backend.Socket.send, socket)


def discard_rest(socket: Socket) -> None:
    while socket.get(zmq.RCVMORE):
        socket.recv(NOBLOCK)


class Waiter:
    def __init__(self, *sockets: Socket | int) -> None:
        self._items = [(socket, int(zmq.POLLIN)) for socket in sockets]
        self._descriptors = [each if isinstance(each, int) else each.fileno() for each in sockets]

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
