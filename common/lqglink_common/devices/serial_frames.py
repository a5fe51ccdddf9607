"""The frames of the serial driver. docs/hardware.md specifies them."""

import struct
from binascii import crc_hqx
from collections.abc import Sequence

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
