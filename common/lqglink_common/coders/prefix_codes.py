"""Bit strings, and the classical prefix codes: Elias omega, Huffman and Shannon-Fano-Elias (SFE).

Bits lie in byte buffers, most significant first. No code here knows a probability model.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes, Ints
from lqglink_common.compiled import bind, kernel, portable

MAX_MAGNITUDE = 2**62
INVALID = -1  # in place of a position: the bits are no codeword

LONGEST_SFE = 33  # bits, for counts that total less than 2³²


@portable
def bit_length(value: int) -> int:
    length = 0
    for step in (32, 16, 8, 4, 2, 1):
        if value >> step:
            value >>= step
            length += step
    return length + value


@portable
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


@portable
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


@portable
def append_bits(buffer: Bytes, position: int, source: Bytes, count: int) -> int:
    """Append the first `count` bits of `source`, and return the new end."""
    for start in range(0, count, 8):
        taken = min(8, count - start)
        position = write_bits(buffer, position, source[start >> 3] >> (8 - taken), taken)
    return position


@portable
def position_of_last_one(buffer: Bytes) -> int:
    """INVALID unless it is in the last byte."""
    last = int(buffer[-1]) if len(buffer) else 0
    return 8 * len(buffer) - bit_length(last & -last) if last else INVALID


@portable
def is_padded_codeword(buffer: Bytes, end: int, length: int) -> bool:
    """Whether just the zeros that fill its last byte lie between a codeword and `end`."""
    padding = end - length
    return length != INVALID and 0 <= padding < 8 and not peek_bits(buffer, end, length, padding)


@portable
def _write_omega_groups(buffer: Bytes, position: int, value: int) -> int:
    """The omega code of a `value` below 64, without its closing zero."""
    groups, length = 0, 0
    while value > 1:
        width = bit_length(value)
        groups |= value << length
        length += width
        value = width - 1
    return write_bits(buffer, position, groups, length)


@portable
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


@portable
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


class HuffmanCodes(NamedTuple):
    """A code of n symbols takes n entries of each array, from its own `start` on."""

    bits: Ints
    lengths: NDArray[np.int8]
    # One row per inner node, the root first: a child's row, or ~symbol for a leaf.
    children: NDArray[np.int32]


def build_codes(weights: Ints) -> HuffmanCodes:
    """One code for each row of positive integer weights."""
    codes = HuffmanCodes(
        np.zeros(weights.size, np.int64),
        np.zeros(weights.size, np.int8),
        np.zeros((weights.size, 2), np.int32),
    )
    # A stable sort settles ties alike on every machine.
    order = np.argsort(weights, axis=1, kind="stable")
    bind(_build, weights, order, codes, *np.zeros((3, weights.shape[1]), np.int64))()
    return codes


@kernel
def _build(
    weights: Ints, order: Ints, codes: HuffmanCodes, node_weight: Ints, prefix: Ints, depth: Ints
) -> None:
    size = weights.shape[1]
    for row in range(weights.shape[0]):
        start = row * size
        # Merged nodes come out in rising weight, so two queues do the work of a heap.
        leaf, merged = 0, size - 2
        for node in range(size - 2, -1, -1):
            node_weight[node] = 0
            for side in range(2):
                symbol = order[row, min(leaf, size - 1)]
                if leaf < size and (merged == node or weights[row, symbol] <= node_weight[merged]):
                    codes.children[start + node, side] = ~symbol
                    node_weight[node] += weights[row, symbol]
                    leaf += 1
                else:
                    codes.children[start + node, side] = merged
                    node_weight[node] += node_weight[merged]
                    merged -= 1
        for node in range(size - 1):
            for side in range(2):
                child = codes.children[start + node, side]
                if child < 0:
                    codes.bits[start + ~child] = 2 * prefix[node] + side
                    codes.lengths[start + ~child] = depth[node] + 1
                else:
                    prefix[child], depth[child] = 2 * prefix[node] + side, depth[node] + 1


@portable
def read_symbol(
    codes: HuffmanCodes, start: int, buffer: Bytes, end: int, position: int
) -> tuple[int, int]:
    """The next symbol and the position after it, or INVALID for that."""
    node = 0
    while position < end:
        node = codes.children[start + node, peek_bits(buffer, end, position, 1)]
        position += 1
        if node < 0:
            return ~node, position
    return 0, INVALID


@portable
def sfe_codeword(below: int, count: int, total: int, is_sorted: bool) -> tuple[int, int]:
    """The bits and length for a symbol that holds [below, below + count) out of `total`.

    The plain form cuts the interval's midpoint to ⌈−log₂p⌉ + 1 bits. Where symbols are sorted
    by falling count, its lower end cut to ⌈−log₂p⌉ bits is already prefix-free.
    """
    length = bit_length(total) - bit_length(count)
    if count << length < total:
        length += 1
    doubled_point = 2 * below
    if not is_sorted:
        doubled_point += count
        length += 1
    # ⌊2^length · doubled_point / 2·total⌋, as a long division that stays within 63 bits.
    first = min(length, 24)
    high, remainder = divmod(doubled_point << first, 2 * total)
    if length == first:
        return high, length
    return (high << (length - first)) + (remainder << (length - first)) // (2 * total), length


@portable
def count_under(window: int, total: int) -> int:
    """⌊total · window / 2^LONGEST_SFE⌋: where a window of bits points among the counts."""
    high, low = window >> 16, window & 0xFFFF
    return (high * total + (low * total >> 16)) >> (LONGEST_SFE - 16)
