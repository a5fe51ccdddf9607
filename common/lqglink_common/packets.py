"""What the two ends say to each other, and when.

A data packet is a header, then the codeword padded with zeros to whole bytes. The header is the
packet's number, cut to 7 bits or 15. Its top bit stays clear, which tells it from a set-up message.
Where a design has redundancy, earlier codewords follow the first, newest first, and then a one bit.
"""

from dataclasses import dataclass
from typing import NamedTuple

from lqglink_common.arrays import Bytes
from lqglink_common.compiled import portable
from lqglink_common.design import Design
from lqglink_common.errors import whole_number

MAX_SAMPLE = 2**53
# The shortest header names a packet only while fewer than this many have gone missing. The other
# half of its values mark packets that came before.
WINDOW = 64

# A packet gets this share of the last period before its input's deadline. The rest is for the way
# to a predicted input.
PACKET_PATIENCE = 0.6

# Past either of these, a packet that is on time could be taken for another in one byte.
_MOST_UNDER_WAY = 24  # packets
_LONGEST_HEARTBEAT = 64  # samples


@dataclass(frozen=True)
class Resync:
    """From the controller: I cannot decode, so start afresh at this sample or later."""

    sample: int


@dataclass(frozen=True)
class Sync:
    """From the sensor: my coder is reset, and the next packet has this number."""

    packet: int


class PacketFate:
    """The controller's `status` column. Plain integers, since compiled code writes them too."""

    NOT_DUE = 0
    USED = 1
    MISSING = 2
    # A second row, for a packet that came after its sample:
    LATE = 3
    TOO_LATE = 4  # to be of use


class Layout(NamedTuple):
    interval: int  # the samples from one packet number to the next, or 0 where none is ever due
    heartbeat: int  # above 0 if event-triggered: a due packet goes on an event, or after this gap
    repeats: int
    header_bytes: int


def layout_of(design: Design) -> Layout:
    is_long = (
        design.delay_samples > _MOST_UNDER_WAY * design.stride
        or design.heartbeat > _LONGEST_HEARTBEAT
    )
    return Layout(design.packet_interval, design.heartbeat, design.repeats, 1 + is_long)


def longest_packet(layout: Layout, codeword_bytes: int) -> int:
    return layout.header_bytes + (1 + layout.repeats) * codeword_bytes + (layout.repeats > 0)


def header_span(layout: Layout) -> int:
    """After how many packets a header comes round again."""
    return 2 * WINDOW << 8 * (layout.header_bytes - 1)


def checked_skip(samples: object, sample: int) -> int:
    return whole_number("the samples to skip", samples, 0, MAX_SAMPLE - sample)


@portable
def is_due(interval: int, sample: int) -> bool:
    return interval == 1 or (interval > 0 and sample % interval == 0)


@portable
def first_packet_from(interval: int, sample: int) -> int:
    """The number of the packet for this sample, or else of the next one."""
    return sample if interval <= 1 else -(-sample // interval)


@portable
def is_packet(frame: Bytes) -> bool:
    return frame[0] <= 0x7F


@portable
def write_header(layout: Layout, packet: Bytes, number: int) -> None:
    packet[layout.header_bytes - 1] = number & 0xFF
    packet[0] = (number >> (8 * layout.header_bytes - 8)) & 0x7F


@portable
def read_header(layout: Layout, packet: Bytes | bytes, near: int) -> int:
    """Of the numbers with this packet's header, the one that is nearest to `near`."""
    header, half = int(packet[0]), WINDOW
    if layout.header_bytes == 2:
        header, half = header << 8 | int(packet[1]), WINDOW << 8
    return near + ((header - near + half) & (2 * half - 1)) - half
