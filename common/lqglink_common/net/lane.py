"""Parts for a lane: a compiled loop that serves the link while nothing unusual happens.

Three interpreters that take turns on a processor run cold, which more than doubles the time of
a sample. A lane calls pyzmq's own libzmq from compiled code instead. It knows only the one
message that is expected next. It hands any other to the node, which could do all the work alone.
"""

import ctypes
import math
import sys
from functools import cache
from time import perf_counter
from typing import NamedTuple

import numpy as np
import zmq
from llvmlite import binding
from numba import types
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes, Floats
from lqglink_common.coders.base import Coder
from lqglink_common.compiled import kernel
from lqglink_common.design import Design
from lqglink_common.net.sockets import LONGEST_WAIT, NOBLOCK, Socket
from lqglink_common.wire.messages import MAX_MESSAGE_BYTES

ROWS = 256  # the most samples in one turn of a lane
NOTHING = -1  # in place of a size

_FIXARRAY, _ARRAY_16, _UINT_8, _FLOAT_64 = 0x90, 0xDC, 0xCC, 0xCB  # msgpack's markers

_TRANSFER = types.intc(types.uintp, types.voidptr, types.uintp, types.intc)
_zmq_recv = types.ExternalFunction("lqglink_zmq_recv", _TRANSFER)
_zmq_send = types.ExternalFunction("lqglink_zmq_send", _TRANSFER)
_zmq_poll = types.ExternalFunction(
    "lqglink_zmq_poll", types.intc(types.voidptr, types.intc, types.long_)
)
_microseconds = types.ExternalFunction(
    "lqglink_zmq_stopwatch_intermediate", types.ulong(types.uintp)
)
_POLL_ITEM = np.dtype(
    [("socket", np.uintp), ("fd", np.intc), ("events", np.short), ("revents", np.short)], align=True
)


class Ports(NamedTuple):
    source: int  # libzmq's sockets
    sink: int
    poll_items: NDArray[np.void]  # the same two
    inbox: Bytes
    outbox: Bytes
    stopwatch: int
    stopwatch_start: float  # on the node's clock


def suits_a_lane(design: Design, coder: Coder) -> bool:
    return design.packet_interval == 1 and coder.compiled and _libzmq() is not None


def new_ports(source: Socket, sink: Socket, clock_origin: float) -> Ports:
    library = _libzmq()
    assert library is not None
    inbox, outbox = np.zeros((2, MAX_MESSAGE_BYTES + 1), np.uint8)
    handles = source.underlying, sink.underlying
    items = np.array([(handle, 0, zmq.POLLIN, 0) for handle in handles], _POLL_ITEM)
    stopwatch = library.zmq_stopwatch_start()
    return Ports(*handles, items, inbox, outbox, stopwatch, perf_counter() - clock_origin)


@cache
def _libzmq() -> ctypes.CDLL | None:
    """None where pyzmq hides its symbols, as on Windows."""
    try:
        library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
        for name in ("zmq_recv", "zmq_send", "zmq_poll", "zmq_stopwatch_intermediate"):
            binding.add_symbol(f"lqglink_{name}", ctypes.cast(library[name], ctypes.c_void_p).value)
    except (OSError, AttributeError):
        return None
    library.zmq_stopwatch_start.restype = ctypes.c_void_p
    return library if sys.byteorder == "little" else None


@kernel
def clock(ports: Ports) -> float:
    return ports.stopwatch_start + 1e-6 * _microseconds(ports.stopwatch)


@kernel
def is_turn_over(began: float, now: float) -> bool:
    """The node has chores to do."""
    return now - began > LONGEST_WAIT


@kernel
def await_source(ports: Ports) -> bool:
    """False after a time-out or a signal, and when the sink's peer has something to say."""
    ready = _zmq_poll(ports.poll_items.ctypes, 2, int(1000 * LONGEST_WAIT))
    return ready > 0 and not ports.poll_items[1]["revents"]


@kernel
def receive(ports: Ports, buffer: Bytes) -> int:
    """The frame's size, cut to the buffer's, or NOTHING."""
    return min(_zmq_recv(ports.source, buffer.ctypes, len(buffer), NOBLOCK), len(buffer))


@kernel
def send(ports: Ports, size: int) -> bool:
    """False if the queue is full."""
    return _zmq_send(ports.sink, ports.outbox.ctypes, size, NOBLOCK) >= 0


@kernel
def write_values(buffer: Bytes, sample: int, values: Floats) -> int:
    """Write [sample, values] just as msgpack does, and return the size."""
    size = _write_head(buffer, sample, len(values))
    for bits in values.view(np.int64):
        buffer[size] = _FLOAT_64
        size = _write_big_endian(buffer, size + 1, bits, 8)
    return size


@kernel
def read_values(ports: Ports, size: int, sample: int, values: Floats) -> bool:
    """Whether the inbox holds what `write_values` makes of `sample` and some finite values."""
    start, bits = _write_head(ports.outbox, sample, len(values)), values.view(np.int64)
    if size != start + 9 * len(values) or not same_bytes(ports.inbox, ports.outbox, start):
        return False
    for index in range(len(values)):
        place = start + 9 * index
        for byte in ports.inbox[place + 1 : place + 9]:
            bits[index] = (bits[index] << 8) | byte
        if ports.inbox[place] != _FLOAT_64 or not math.isfinite(values[index]):
            return False
    return True


@kernel
def same_bytes(left: Bytes, right: Bytes, size: int) -> bool:
    place = 0
    while place < size and left[place] == right[place]:
        place += 1
    return place == size


@kernel
def _write_head(buffer: Bytes, sample: int, count: int) -> int:
    buffer[0] = _FIXARRAY + 2
    if sample < 128:
        size = _write_big_endian(buffer, 1, sample, 1)
    else:
        kind = (sample >= 2**8) + (sample >= 2**16) + (sample >= 2**32)
        buffer[1] = _UINT_8 + kind
        size = _write_big_endian(buffer, 2, sample, 1 << kind)
    if count < 16:
        return _write_big_endian(buffer, size, _FIXARRAY + count, 1)
    buffer[size] = _ARRAY_16
    return _write_big_endian(buffer, size + 1, count, 2)


@kernel
def _write_big_endian(buffer: Bytes, start: int, value: int, size: int) -> int:
    for place in range(size):
        buffer[start + place] = (value >> (8 * (size - 1 - place))) & 0xFF
    return start + size
