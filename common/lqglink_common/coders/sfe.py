"""Shannon-Fano-Elias codewords from counts that total less than 2³²."""

from lqglink_common.coders.bits import bit_length
from lqglink_common.compiled import kernel

LONGEST = 33


@kernel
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


@kernel
def count_under(window: int, total: int) -> int:
    """⌊total · window / 2^LONGEST⌋: where the next LONGEST bits point among the counts."""
    high, low = window >> 16, window & 0xFFFF
    return (high * total + (low * total >> 16)) >> (LONGEST - 16)
