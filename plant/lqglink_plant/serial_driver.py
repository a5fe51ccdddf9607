"""A plant behind a serial port. docs/hardware.md gives the framing."""

import struct
from binascii import crc_hqx
from collections.abc import Sequence
from time import perf_counter

from lqglink_common.arrays import Floats
from lqglink_common.errors import InputError, RunError
from lqglink_plant.driver import Driver

READ, MEASUREMENT, INPUT, STOP = b"R", b"M", b"U", b"S"

_SYNC = b"\xa5\x5a"
_HEAD = struct.Struct("<2scBH")  # sync, kind, sequence number, count of float32 values
_CRC = struct.Struct("<H")
_MOST_VALUES = 256
_ATTEMPTS = 3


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


class SerialDriver(Driver):
    def __init__(self, port: str, baud: str = "115200", timeout: str = "0.1") -> None:
        try:
            import serial
        except ImportError:
            raise InputError(
                "pyserial is not installed; in the lqglink folder, run pip install '.[serial]'"
            ) from None
        self._timeout = float(timeout)
        self._port = serial.Serial(
            port, int(baud), timeout=self._timeout, write_timeout=self._timeout, exclusive=True
        )
        self._port.reset_input_buffer()
        self._received = bytearray()
        self._sequence = 0

    def read(self) -> tuple[float, ...]:
        for _ in range(_ATTEMPTS):
            self._sequence = (self._sequence + 1) % 256
            self._port.write(pack_frame(READ, self._sequence))
            deadline = perf_counter() + self._timeout
            while perf_counter() < deadline:
                self._received += self._port.read(max(1, self._port.in_waiting))
                while frame := take_frame(self._received):
                    if frame[:2] == (MEASUREMENT, self._sequence):
                        return frame[2]
        raise RunError(f"the device on {self._port.port} did not answer {_ATTEMPTS} requests")

    def apply(self, u: Floats) -> None:
        self._port.write(pack_frame(INPUT, self._sequence, u.tolist()))

    def stop(self) -> None:
        with self._port:
            self._port.write(pack_frame(STOP, self._sequence))
