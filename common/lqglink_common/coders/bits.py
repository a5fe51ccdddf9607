"""Bit strings in byte buffers, most significant bit first, and the Elias omega code."""

from lqglink_common.arrays import Bytes
from lqglink_common.compiled import kernel

MAX_MAGNITUDE = 2**62
INVALID = -1  # in place of a position: the bits are no codeword


@kernel
def bit_length(value: int) -> int:
    length = 0
    for step in (32, 16, 8, 4, 2, 1):
        if value >> step:
            value >>= step
            length += step
    return length + value


@kernel
def write_bits(buffer: Bytes, position: int, value: int, count: int) -> int:
    """Append the low `count` bits of `value`, zero the rest of the byte, return the new end."""
    while count > 0:
        room = 8 - (position & 7)
        taken = min(room, count)
        count -= taken
        piece = ((value >> count) & ((1 << taken) - 1)) << (room - taken)
        buffer[position >> 3] = piece if room == 8 else buffer[position >> 3] | piece
        position += taken
    return position


@kernel
def peek_bits(buffer: Bytes, end: int, position: int, count: int) -> int:
    """Up to 63 bits from `position` on. Bytes that start at or after bit `end` read as zero."""
    value = 0
    while count > 0:
        if position >= end:
            return value << count
        room = 8 - (position & 7)
        taken = min(room, count)
        piece = (buffer[position >> 3] >> (room - taken)) & ((1 << taken) - 1)
        value = (value << taken) | piece
        position += taken
        count -= taken
    return value


@kernel
def append_bits(buffer: Bytes, position: int, source: Bytes, count: int) -> int:
    """Append the first `count` bits of `source`, and return the new end."""
    for start in range(0, count, 8):
        taken = min(8, count - start)
        position = write_bits(buffer, position, source[start >> 3] >> (8 - taken), taken)
    return position


@kernel
def position_of_last_one(buffer: Bytes) -> int:
    """INVALID unless it is in the last byte."""
    last = int(buffer[-1]) if len(buffer) else 0
    return 8 * len(buffer) - bit_length(last & -last) if last else INVALID


@kernel
def is_padded_codeword(buffer: Bytes, end: int, length: int) -> bool:
    """Whether just the zeros that fill its last byte lie between a codeword and `end`."""
    padding = end - length
    return length != INVALID and 0 <= padding < 8 and not peek_bits(buffer, end, length, padding)


@kernel
def _write_omega_groups(buffer: Bytes, position: int, value: int) -> int:
    """The omega code of a `value` below 64, without its closing zero."""
    groups, length = 0, 0
    while value > 1:
        width = bit_length(value)
        groups |= value << length
        length += width
        value = width - 1
    return write_bits(buffer, position, groups, length)


@kernel
def write_omega(buffer: Bytes, position: int, symbol: int) -> int:
    """Append the omega code of the wrapped symbol: 2q for q > 0, else 1 − 2q.

    In binary that is |q| and then a sign bit. Written in those two parts it needs no 64th bit.
    """
    if symbol != 0:
        width = bit_length(abs(symbol))
        position = _write_omega_groups(buffer, position, width)
        position = write_bits(buffer, position, abs(symbol), width)
        position = write_bits(buffer, position, 1 if symbol < 0 else 0, 1)
    return write_bits(buffer, position, 0, 1)


@kernel
def read_omega(buffer: Bytes, end: int, position: int) -> tuple[int, int]:
    """The symbol that `write_omega` wrote and the position after it, or INVALID for that."""
    magnitude, negative = 0, 1
    while peek_bits(buffer, end, position, 1):
        if magnitude > 31:
            return 0, INVALID
        width = 2 * magnitude + negative
        magnitude = peek_bits(buffer, end, position, width)
        negative = peek_bits(buffer, end, position + width, 1)
        position += width + 1
    if position >= end or magnitude > MAX_MAGNITUDE:
        return 0, INVALID
    return -magnitude if negative else magnitude, position + 1
