"""A serial line: 8N1, with each frame in COBS and ended by a zero."""

import logging
import math
import os
import queue
import re
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

from lqglink_common.arrays import Ints
from lqglink_common.errors import InputError, RunError, whole_number
from lqglink_common.protocol.frames import Deframer, Framer
from lqglink_common.protocol.link import Arrival
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES
from lqglink_common.serial_port import BOOT_SECONDS, open_port, read_waiting, sharing_of
from lqglink_common.serial_timing import (
    DEFAULT_BAUD,
    LINE_CRC_BYTES,
    MAX_BAUD,
    framed_bytes,
    line_bytes,
    line_seconds,
)
from lqglink_common.transport import paced_line
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.base import NodeContext, Transport

_READ_SECONDS = 0.05
_REOPEN_PERIOD = 0.1
_CLOSING_SECONDS = 2.0
_MOST_WAITING = 256  # frames
_STALE_SECONDS = 0.2  # after opening, in which an adapter may pass on bytes from before a reset
_SUSPICIOUS_READS = 120  # that bring nothing, in a row: longer than a keep-alive takes


@dataclass(frozen=True)
class SerialAddress:
    scheme: ClassVar[str] = "serial"
    path: str
    baud: int
    may_reset: bool = field(default=True, compare=False)  # a board, on being opened

    def __str__(self) -> str:
        return f"serial://{self.path}?baud={self.baud}"


class SerialTransport(Transport):
    """A thread reads the port, and reopens it when it has gone, since either may take long.

    After each opening it sends nothing until a board has had time to boot, or a frame has come.
    """

    scheme, form, is_ip = "serial", "serial://PATH?baud=B", False
    crc_bytes, bye_copies = LINE_CRC_BYTES, 3

    address: SerialAddress

    def __init__(
        self, context: NodeContext, address: SerialAddress, peers: Sequence[str], listens: bool
    ) -> None:
        self.address, self.baud, self._log = address, address.baud, context.log
        self._framer, self._deframer = Framer(), Deframer(MAX_MESSAGE_BYTES)
        self._port: Any = context.retry(self._open)  # None while it is away
        self._sharing = sharing_of(address.path)
        self._has_lost_bytes, self._empty_reads = False, 0
        # The port as `tend` last saw it, and the one that may be written to.
        self._timed_port: Any = None if address.may_reset else self._port
        self._ready_port: Any = self._timed_port
        self._opened_at, self._now = -math.inf, 0.0
        self._in_use, self._closing = threading.Lock(), threading.Event()
        self._arrivals: queue.SimpleQueue[Arrival] = queue.SimpleQueue()
        # A byte for each arrival, which gives the runner something to wait on in any system.
        self._signal, self._signaller = map(context.on_close.enter_context, socket.socketpair())
        self._signal.setblocking(False)
        self.pollable = self._signal.fileno()
        reader = threading.Thread(target=self._read, daemon=True)
        reader.start()
        context.on_close.callback(reader.join, _CLOSING_SECONDS)
        context.on_close.callback(self._closing.set)

    @classmethod
    def parse(cls, text: str, default_baud: int) -> SerialAddress:
        match = re.fullmatch(r"serial://([^?\0]+)(?:\?baud=([0-9]{1,12}))?", text)
        if not match:
            raise InputError(f"{text!r} is not a port; write serial:///dev/ttyUSB0?baud=9600")
        baud = int(match[2] or default_baud or DEFAULT_BAUD)
        return SerialAddress(match[1], whole_number("baud", baud, 1, MAX_BAUD))

    @classmethod
    @contextmanager
    def local_ends(cls, baud: int, realtime: bool) -> Iterator[dict[str, LinkAddress]]:
        if sys.platform == "win32":
            raise InputError("--link serial needs pseudo-terminals, which Windows lacks; use udp")
        byte_seconds = line_seconds(1, baud) * realtime
        command = [sys.executable, "-I", "-S", paced_line.__file__, str(byte_seconds)]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True) as line:
            assert line.stdout is not None
            if len(paths := line.stdout.readline().decode().split()) != 2:
                raise RunError("cannot make the pseudo-terminals for --link serial")
            sensor, controller = (SerialAddress(path, baud, may_reset=False) for path in paths)
            yield {"sensor": sensor, "controller": controller}

    @classmethod
    def exported_sizes(cls, packet_bytes: Ints, keyed: bool) -> dict[str, Ints]:
        return {"frame_bytes": line_bytes(packet_bytes, keyed)}

    def send(self, message: bytes, to: Any = None) -> int:
        return self._framer.write(message, self._write)

    def receive(self) -> Arrival | None:
        try:
            self._signal.recv(1)
        except BlockingIOError:
            return None
        arrival = self._arrivals.get_nowait()
        if arrival[0] and self._now - self._opened_at > _STALE_SECONDS:
            self._ready_port = self._timed_port
        return arrival

    def wire_bytes(self, size: int) -> int:
        return framed_bytes(size)

    def tend(self, now: float) -> None:
        self._framer.tend(now)
        port, self._now = self._port, now
        if port is not self._timed_port:
            self._note_change(port)
            self._timed_port, self._opened_at = port, now
        if now - self._opened_at >= BOOT_SECONDS:
            self._ready_port = port
        if self._sharing:
            self._log.warn_once("shared_port", self._sharing)
        self.trouble = self._gone if port is None else self._sharing

    @property
    def _gone(self) -> str:
        return f"the serial port {self.address.path} has gone"

    def _note_change(self, port: Any) -> None:
        if port is None:
            self._log.event("left", self._gone, logging.WARNING)
        elif self.trouble == self._gone:
            self._log.event("port", f"the serial port of {self.address} is back", logging.WARNING)

    def _write(self, content: bytes) -> int:
        with self._in_use, suppress(OSError):
            if self._port is not None and self._port is self._ready_port:
                # On POSIX, pyserial's own write spins for as long as the port is full.
                if sys.platform == "win32":
                    return self._port.write(content)
                return os.write(self._port.fileno(), content)
        return 0

    def _open(self) -> Any:
        return open_port(self.address.path, self.address.baud, _READ_SECONDS, write_timeout=0)

    def _read(self) -> None:
        while not self._closing.is_set():
            if self._port is not None:
                try:
                    received = read_waiting(self._port)
                    self._watch_for_sharing(received)
                    self._pass_on(received or b"")
                except OSError:
                    self._release()
            elif not self._closing.wait(_REOPEN_PERIOD):
                with suppress(Exception):  # A port that is half there fails in many ways.
                    self._port = self._open()
        self._release()

    def _watch_for_sharing(self, received: bytes | None) -> None:
        """Looking takes a while, so it is done once for lost bytes, and once for each silence."""
        self._empty_reads = 0 if received else self._empty_reads + 1
        is_first_loss = received is None and not self._has_lost_bytes
        if is_first_loss or (self._empty_reads == _SUSPICIOUS_READS and not self._has_lost_bytes):
            self._has_lost_bytes = is_first_loss
            self._sharing = sharing_of(self.address.path, is_first_loss)

    def _pass_on(self, received: bytes) -> None:
        for arrival in self._deframer.feed(received):
            while self._arrivals.qsize() >= _MOST_WAITING:
                if self._closing.wait(_READ_SECONDS):
                    return
            self._arrivals.put(arrival)
            self._signaller.send(b"!")

    def _release(self) -> None:
        with self._in_use:
            port, self._port = self._port, None
        with suppress(OSError):
            if port is not None:
                port.close()
