"""What a serial line adds to a packet, and how long it takes over it. Designs depend on both."""

import math

from lqglink_common.arrays import Size

DEFAULT_BAUD = 115_200
MAX_BAUD = 100_000_000
NO_DELAY = 0.02  # A frame that takes at most this share of a sample adds nothing to the delay.
SHORTEST_PACKET = 2  # bytes: a header and a codeword
LINE_CRC_BYTES = 2  # A line limits how fast a MAC can be guessed, so a short one holds there.

_BITS_PER_BYTE = 10  # in 8N1
_COBS_BLOCK = 254


def checksum_bytes(crc_bytes: int, keyed: bool) -> int:
    """A MAC takes twice the bytes of the CRC that it replaces."""
    return crc_bytes * (2 if keyed else 1)


def framed_bytes(frame: Size) -> Size:
    """With COBS at its worst, and the zero that ends it."""
    return frame + 2 + (frame - 1) // _COBS_BLOCK


def line_bytes(packet: Size, keyed: bool) -> Size:
    return framed_bytes(packet + checksum_bytes(LINE_CRC_BYTES, keyed))


def line_seconds(size: float, baud: int) -> float:
    return _BITS_PER_BYTE * size / baud


def frame_samples(baud: int, dt: float) -> int:
    """The delay that the shortest frame with keys adds."""
    seconds = line_seconds(line_bytes(SHORTEST_PACKET, keyed=True), baud)
    return math.ceil(seconds / dt - NO_DELAY) if dt else 0


def line_room(seconds: float, baud: int, keyed: bool = True) -> int:
    """The longest packet that a line carries in this time."""
    total = int(seconds / line_seconds(1, baud))
    return total - (line_bytes(total, keyed) - total)
