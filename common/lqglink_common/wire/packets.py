"""Data packets: one header byte, then the codeword padded with zeros to whole bytes.

The header is the packet's number modulo 128. Its top bit stays clear, which tells a packet from
a set-up message.
"""

HEADER_BYTES = 1
COUNTER_PERIOD = 128
# The counter names a packet only while fewer than this many have gone missing. The other half
# of its values mark packets that came before.
WINDOW = COUNTER_PERIOD // 2

_HEADERS = [bytes([counter]) for counter in range(COUNTER_PERIOD)]


def data_packet(number: int, codeword: bytes) -> bytes:
    return _HEADERS[number % COUNTER_PERIOD] + codeword


def packet_number(header: int, expected: int) -> int | None:
    """The number that a header stands for, or None for a packet that was already due earlier."""
    missing = (header - expected) % COUNTER_PERIOD
    return expected + missing if missing < WINDOW else None
