"""What the two ends say to each other, and when.

A data packet is one header byte, then the codeword padded with zeros to whole bytes. The header
is the packet's number modulo 128. Its top bit stays clear, which tells it from a set-up message.
"""

from dataclasses import dataclass

from lqglink_common.compiled import portable
from lqglink_common.errors import whole_number

MAX_SAMPLE = 2**53
HEADER_BYTES = 1
COUNTER_PERIOD = 128
# The counter names a packet only while fewer than this many have gone missing. The other half
# of its values mark packets that came before.
WINDOW = COUNTER_PERIOD // 2


@dataclass(frozen=True)
class Resync:
    """From the controller: I cannot decode, so start afresh at this sample or later."""

    sample: int


@dataclass(frozen=True)
class Sync:
    """From the sensor: my coder is reset, and the next packet has this number."""

    packet: int


def checked_skip(samples: object, sample: int) -> int:
    return whole_number("the samples to skip", samples, 0, MAX_SAMPLE - sample)


@portable
def is_due(interval: int, sample: int) -> bool:
    """`interval` is 0 where no packet ever is."""
    return interval > 0 and sample % interval == 0


@portable
def first_packet_from(interval: int, sample: int) -> int:
    """The number of the packet for this sample, or else of the next one."""
    return -(-sample // max(interval, 1))


@portable
def header_of(number: int) -> int:
    return number % COUNTER_PERIOD


@portable
def number_of(header: int, expected: int) -> int:
    """Of the numbers with this header, the one nearest to `expected`."""
    return expected + (header - expected + WINDOW) % COUNTER_PERIOD - WINDOW


@portable
def packet_bytes(bits: int) -> int:
    return HEADER_BYTES + (bits + 7) // 8
