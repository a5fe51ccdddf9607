"""Parts for a pump: a compiled loop that moves messages between ZeroMQ and an end.

Three interpreters that take turns on a processor run cold, which doubles the time of a sample. A
pump calls pyzmq's own libzmq from compiled code instead. It calls the ends' own rules. It moves
only plain data, and hands any other message to the node, which could do all the work alone.
"""

import ctypes
import sys
import time
from functools import cache
from typing import NamedTuple

import numpy as np
import zmq
from llvmlite import binding
from numba import types
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes, Ints
from lqglink_common.coders.base import Coder
from lqglink_common.compiled import kernel
from lqglink_common.design import Design
from lqglink_common.net.sockets import LONGEST_WAIT, NOBLOCK, SOURCE, Socket
from lqglink_common.wire.messages import MAX_MESSAGE_BYTES

ROWS = 1024  # the most samples in one turn of a pump
NOTHING = -1  # in place of a size
NEITHER, SOURCE_SIDE, SINK_SIDE = 0, 1, 2

_CLOCK = getattr(time, "CLOCK_MONOTONIC", 0)
_POLL_ITEM = np.dtype(
    [("socket", np.uintp), ("fd", np.intc), ("events", np.short), ("revents", np.short)], align=True
)

_int, _address, _socket = types.intc, types.voidptr, types.uintp
_SIGNATURES = {
    "zmq_poll": _int(_address, _int, types.long_),
    "zmq_send": _int(_socket, _address, types.uintp, _int),
    "zmq_msg_recv": _int(_address, _socket, _int),
    "zmq_msg_data": types.CPointer(types.uint8)(_address),
    "zmq_msg_more": _int(_address),
    "zmq_msg_get": _int(_address, _int),
    "clock_gettime": _int(_int, _address),
}
_poll, _send, _receive, _data_of, _has_more, _property_of, _read_clock = (
    types.ExternalFunction(f"lqglink_{name}", signature) for name, signature in _SIGNATURES.items()
)


class Ports(NamedTuple):
    source: int  # libzmq's sockets
    sink: int
    poll_items: NDArray[np.void]  # the same two
    frame: Ints  # a zmq_msg_t: the last that was received
    inbox: Bytes
    outbox: Bytes
    timespec: NDArray[np.long]


class HeldFrame:
    """The frame that a pump has received and cannot serve, as pyzmq would have given it."""

    def __init__(self, ports: Ports) -> None:
        library, frame = _libzmq(), ctypes.c_void_p(ports.frame.ctypes.data)
        assert library is not None
        self.bytes = ctypes.string_at(library.zmq_msg_data(frame), library.zmq_msg_size(frame))
        self.more = bool(library.zmq_msg_more(frame))
        self._properties: dict[int | str, int | str] = {
            SOURCE: library.zmq_msg_get(frame, SOURCE),
            "User-Id": (library.zmq_msg_gets(frame, b"User-Id") or b"").decode(errors="replace"),
        }

    def get(self, option: int | str) -> int | str:
        return self._properties[option]


def suits_a_pump(design: Design, coder: Coder) -> bool:
    is_plain = (
        design.interval == 1 and design.rank > 0 and not (design.delay_samples or design.loss)
    )
    return is_plain and coder.compiled and _libzmq() is not None


def new_ports(source: Socket, sink: Socket) -> Ports:
    handles = source.underlying, sink.underlying
    items = np.array([(handle, 0, zmq.POLLIN, 0) for handle in handles], _POLL_ITEM)
    frame, library = np.zeros(8, np.int64), _libzmq()
    assert library is not None
    library.zmq_msg_init(ctypes.c_void_p(frame.ctypes.data))
    inbox, outbox = np.zeros((2, MAX_MESSAGE_BYTES), np.uint8)
    return Ports(*handles, items, frame, inbox, outbox, np.zeros(2, np.long))


@cache
def _libzmq() -> ctypes.CDLL | None:
    """None where pyzmq hides its symbols, as on Windows."""
    try:
        library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
        for name in _SIGNATURES:
            binding.add_symbol(f"lqglink_{name}", ctypes.cast(library[name], ctypes.c_void_p).value)
    except (OSError, AttributeError):
        return None
    library.zmq_msg_data.restype, library.zmq_msg_gets.restype = ctypes.c_void_p, ctypes.c_char_p
    return library if sys.byteorder == "little" else None


@kernel
def clock(ports: Ports) -> float:
    _read_clock(_CLOCK, ports.timespec.ctypes)
    return ports.timespec[0] + 1e-9 * ports.timespec[1]


@kernel
def await_side(ports: Ports) -> int:
    """The side that has a message, the source first. NEITHER after a time-out or a signal."""
    if _poll(ports.poll_items.ctypes, 2, int(1000 * LONGEST_WAIT)) <= 0:
        return NEITHER
    return SOURCE_SIDE if ports.poll_items[0]["revents"] else SINK_SIDE


@kernel
def sink_has_message(ports: Ports) -> bool:
    """As the last `await_side` saw it."""
    return ports.poll_items[1]["revents"] != 0


@kernel
def has_backlog(ports: Ports) -> bool:
    return _poll(ports.poll_items.ctypes, 1, 0) > 0


@kernel
def receive_frame(ports: Ports, socket: int) -> int:
    """The size of the frame that is now in the inbox, or NOTHING. One too large is cut short."""
    size = min(_receive(ports.frame.ctypes, socket, NOBLOCK), len(ports.inbox))
    content = _data_of(ports.frame.ctypes)
    for place in range(size):
        ports.inbox[place] = content[place]
    return size


@kernel
def is_last_frame(ports: Ports) -> bool:
    return not _has_more(ports.frame.ctypes)


@kernel
def connection_of_frame(ports: Ports) -> int:
    return _property_of(ports.frame.ctypes, SOURCE)


@kernel
def send_frame(ports: Ports, buffer: Bytes, size: int) -> bool:
    """False if the queue is full."""
    return _send(ports.sink, buffer.ctypes, size, NOBLOCK) >= 0
