"""The measured link over a serial line: 8N1, with each frame in COBS and ended by a zero."""

import errno
import os
import queue
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from time import perf_counter
from typing import Any

import serial
from cobs import cobs

from lqglink_common.context import NodeContext
from lqglink_common.errors import InputError, NotYet
from lqglink_common.serial_timing import line_seconds
from lqglink_common.transport.addresses import SerialAddress
from lqglink_common.transport.base import Arrival, Transport

_END = b"\0"
_READ_SECONDS = 0.05
_REOPEN_PERIOD = 0.1
_CLOSING_SECONDS = 2.0
_MOST_WAITING = 256  # frames
# After such a pause a frame begins with a zero too, in case noise has come on the idle line.
_LONG_PAUSE = 2.0


def frame_for_line(frame: bytes) -> bytes:
    return cobs.encode(frame) + _END


class Deframer:
    """Finds frames in a stream, whatever noise comes between them."""

    def __init__(self, longest_frame: int) -> None:
        self._longest = cobs.max_encoded_length(longest_frame)
        self._begun, self._size = b"", 0

    def feed(self, received: bytes) -> Iterator[Arrival]:
        *ended, rest = received.split(_END)
        for piece in ended:
            encoded, self._size = self._begun + piece, self._size + len(piece) + 1
            self._begun, frame = b"", b""
            if encoded:
                with suppress(cobs.DecodeError):
                    frame = cobs.decode(encoded) if len(encoded) <= self._longest else b""
                size, self._size = self._size, 0
                yield Arrival(frame, size)
        self._begun = (self._begun + rest)[: self._longest + 1]
        self._size += len(rest)


class SerialTransport(Transport):
    """A thread reads the port, and reopens it when it has gone, since either may take long."""

    address: SerialAddress

    def __init__(self, context: NodeContext, address: SerialAddress, longest_frame: int) -> None:
        self.address, self._deframer = address, Deframer(longest_frame)
        self._port: Any = context.persist(self._open)  # None while it is away
        self._in_use, self._closing = threading.Lock(), threading.Event()
        self._arrivals: queue.SimpleQueue[Arrival] = queue.SimpleQueue()
        # A byte for each arrival, which gives the node something to poll on any system.
        self._bell, self._ringer = map(context.on_close.enter_context, socket.socketpair())
        self._bell.setblocking(False)
        self.pollable = self._bell.fileno()
        self._free_at, self._lead = perf_counter(), _END
        reader = threading.Thread(target=self._read, daemon=True)
        reader.start()
        context.on_close.callback(reader.join, _CLOSING_SECONDS)
        context.on_close.callback(self._closing.set)

    def put(self, frame: bytes, destination: Any = None) -> int:
        now, written = perf_counter(), 0
        lead = _END if now - self._free_at > _LONG_PAUSE else self._lead
        line = lead + frame_for_line(frame)
        with self._in_use, suppress(OSError):
            if self._port is not None:
                written = _write_at_once(self._port, line)
        self._lead = b"" if written == len(line) else _END
        self._free_at = max(now, self._free_at) + line_seconds(written, self.address.baud)
        return written

    def get(self) -> Arrival | None:
        try:
            self._bell.recv(1)
        except BlockingIOError:
            return None
        return self._arrivals.get_nowait()

    def seconds_for(self, frame_bytes: int) -> float:
        return line_seconds(cobs.max_encoded_length(frame_bytes) + 1, self.address.baud)

    def backlog(self) -> float:
        # A frame that is handed over during the last byte before it just keeps the line full.
        return max(0.0, self._free_at - line_seconds(1, self.address.baud) - perf_counter())

    def trouble(self) -> str | None:
        return f"the serial port {self.address.path} has gone" if self._port is None else None

    def _open(self) -> Any:
        path = self.address.path
        try:
            return serial.Serial(
                path, self.address.baud, timeout=_READ_SECONDS, write_timeout=0, exclusive=True
            )
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None)
            if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
                raise NotYet(f"there is no serial port {path}") from None
            cause = os.strerror(number) if number else error
            cause = "another program holds it" if number == errno.EAGAIN else cause
            raise InputError(f"cannot use {path} as a serial port: {cause}") from None

    def _read(self) -> None:
        while not self._closing.is_set():
            if self._port is not None:
                try:
                    self._pass_on(self._port.read(max(1, self._port.in_waiting)))
                except OSError:
                    self._let_go()
            elif not self._closing.wait(_REOPEN_PERIOD):
                with suppress(Exception):  # A port that is half there fails in many ways.
                    self._port = self._open()
        self._let_go()

    def _pass_on(self, received: bytes) -> None:
        for arrival in self._deframer.feed(received):
            while self._arrivals.qsize() >= _MOST_WAITING:
                if self._closing.wait(_READ_SECONDS):
                    return
            self._arrivals.put(arrival)
            self._ringer.send(b"!")

    def _let_go(self) -> None:
        with self._in_use:
            port, self._port = self._port, None
        with suppress(OSError):
            if port is not None:
                port.close()


def _write_at_once(port: Any, content: bytes) -> int:
    """On POSIX, pyserial's own write spins for as long as the port is full."""
    return port.write(content) if sys.platform == "win32" else os.write(port.fileno(), content)
