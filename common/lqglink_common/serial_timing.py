"""What each kind of link adds to a packet, and how long a serial line takes over it."""

import math
from typing import Literal

from lqglink_common.arrays import Size

LinkKind = Literal["tcp", "udp", "serial"]
LINK_KINDS: tuple[LinkKind, ...] = ("tcp", "udp", "serial")

DEFAULT_BAUD = 115_200
MAX_BAUD = 100_000_000
NO_DELAY = 0.02  # A frame that takes at most this share of a sample adds nothing to the delay.
SHORTEST_PACKET = 2  # bytes: a header and a codeword

_BITS_PER_BYTE = 10  # in 8N1
_COBS_BLOCK = 254


def check_bytes(kind: str, keyed: bool) -> int:
    """A serial line limits how fast tags can be guessed, so a short one holds there."""
    return (2 if kind == "serial" else 4) * (2 if keyed else 1)


def line_bytes(packet: Size, keyed: bool) -> Size:
    """On a serial line: the packet, its check, COBS at its worst, and the zero that ends it."""
    frame = packet + check_bytes("serial", keyed)
    return frame + 2 + (frame - 1) // _COBS_BLOCK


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
