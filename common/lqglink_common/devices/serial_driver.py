"""A plant behind a serial port, which may reset, drop off the bus, or damage a reply."""

import logging
import math
import struct
import time
from binascii import crc_hqx
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from time import perf_counter
from typing import Any

from lqglink_common.arrays import Floats
from lqglink_common.devices.driver import Driver
from lqglink_common.devices.hang_alarm import Hung
from lqglink_common.errors import InputError, NotYet
from lqglink_common.port_holders import is_pseudo_terminal
from lqglink_common.serial_port import BOOT_SECONDS, open_port, read_waiting, sharing_of

log = logging.getLogger("lqglink")

_SLICE = 0.001  # seconds: the longest that one read of the port waits
_REOPEN_PERIOD = 0.02
_REMEMBERED_REPLIES = 15


class SerialDriver(Driver):
    """It never gives up by itself, since the safety layer ends a call that takes too long."""

    def __init__(self, port: str, baud: str = "115200", timeout: str = "0.1") -> None:
        self._timeout = float(timeout)
        if not 0 < self._timeout < math.inf:
            raise InputError(f"the serial driver's timeout must be above 0 seconds, not {timeout}")
        self._path, self._baud = port, int(baud)
        self._received = bytearray()
        self._sequence = 0
        self._reply_times: deque[float] = deque(maxlen=_REMEMBERED_REPLIES)
        self._open()
        self._sharing, self._has_lost_bytes = "", False
        self._is_ending = False  # since the safety layer has broken into a call
        self._look_for_sharing()
        time.sleep(BOOT_SECONDS)

    def read(self) -> tuple[float, ...] | None:
        """A device that has no reading answers with no values."""
        self._sequence = (self._sequence + 1) % 256
        began, patience, is_awake = perf_counter(), self._usual_wait(), bool(self._reply_times)
        try:
            while (values := self._ask(patience)) is None:
                self.line_errors += is_awake  # A board that resets on opening has made no error.
                patience = min(2 * patience, self._timeout)
        except Hung:
            waited, self._is_ending = perf_counter() - began, True
            if not is_awake:  # No input is held yet, so there is time to look.
                self._look_for_sharing()
            silence = f"the device on {self._path} has not answered for {waited:.2g} s"
            raise Hung("; ".join(filter(None, (silence, self._sharing)))) from None
        self._reply_times.append(perf_counter() - began)
        return values or None

    def apply(self, u: Floats) -> None:
        try:
            self._deliver(pack_frame(INPUT, self._sequence, u.tolist()))
        except Hung:
            self._is_ending = True
            raise Hung(f"the port {self._path} has gone, or takes nothing") from None

    def stop(self) -> None:
        try:
            self._deliver(pack_frame(STOP, self._sequence))
        finally:
            self._port.close()

    def _usual_wait(self) -> float:
        """Half as long again as a reply mostly takes, so that a damaged one costs little."""
        if not self._reply_times:
            return self._timeout
        median = sorted(self._reply_times)[(len(self._reply_times) - 1) // 2]
        return min(1.5 * median + _SLICE, self._timeout)

    def _ask(self, patience: float) -> tuple[float, ...] | None:
        """A request that is repeated keeps its number, so that a slow reply is as good as any."""
        self._deliver(pack_frame(READ, self._sequence))
        deadline = perf_counter() + patience
        while True:
            is_last_look = perf_counter() >= deadline
            try:
                received = read_waiting(self._port)
            except OSError:
                self._port.close()
                return None
            if received is None and not self._has_lost_bytes:
                self._has_lost_bytes = True
                self._look_for_sharing()
            self._received += received or b""
            while frame := take_frame(self._received):
                if frame[:2] == (MEASUREMENT, self._sequence):
                    return frame[2]
                if frame[0] == MEASUREMENT:  # It answers a request that was taken for lost.
                    self.line_errors = max(0, self.line_errors - 1)
            if is_last_look:
                return None

    def _deliver(self, frame: bytes) -> None:
        """A board with USB of its own takes its port away while it resets."""
        while True:
            with suppress(OSError, NotYet, InputError):
                if not self._port.is_open:
                    self._reopen()
                self._port.write(frame)
                return
            self.line_errors += self._port.is_open
            with suppress(OSError):
                self._port.close()
            time.sleep(_REOPEN_PERIOD)

    def _open(self) -> None:
        self._port: Any = open_port(self._path, self._baud, _SLICE, self._timeout)

    def _reopen(self) -> None:
        """This wait can cost the run, so a pseudo-terminal is spared it, and so is a safe input."""
        self._open()
        if not (self._is_ending or is_pseudo_terminal(self._path)):
            time.sleep(BOOT_SECONDS)

    def _look_for_sharing(self) -> None:
        sharing = sharing_of(self._path, self._has_lost_bytes)
        if sharing and not self._sharing:
            log.warning(sharing)
        self._sharing = sharing or ""


READ, MEASUREMENT, INPUT, STOP = b"R", b"M", b"U", b"S"

_SYNC = b"\xa5\x5a"
_HEAD = struct.Struct("<2scBH")  # sync, kind, sequence number, count of float32 values
_CRC = struct.Struct("<H")
_MOST_VALUES = 256


def pack_frame(kind: bytes, sequence: int, values: Sequence[float] = ()) -> bytes:
    frame = _HEAD.pack(_SYNC, kind, sequence, len(values)) + struct.pack(
        f"<{len(values)}f", *values
    )
    return frame + _CRC.pack(crc_hqx(frame[len(_SYNC) :], 0xFFFF))


def take_frame(received: bytearray) -> tuple[bytes, int, tuple[float, ...]] | None:
    """Remove the first whole, valid frame from `received`, along with any noise before it."""
    start = received.find(_SYNC)
    while 0 <= start <= len(received) - _HEAD.size:
        _, kind, sequence, count = _HEAD.unpack_from(received, start)
        end = start + _HEAD.size + 4 * count
        if (
            count <= _MOST_VALUES
            and end + _CRC.size <= len(received)
            and _CRC.unpack_from(received, end)[0]
            == crc_hqx(received[start + len(_SYNC) : end], 0xFFFF)
        ):
            values = struct.unpack_from(f"<{count}f", received, start + _HEAD.size)
            del received[: end + _CRC.size]
            return kind, sequence, values
        start = received.find(_SYNC, start + 1)
    del received[: -(_HEAD.size + 4 * _MOST_VALUES + _CRC.size)]
    return None
