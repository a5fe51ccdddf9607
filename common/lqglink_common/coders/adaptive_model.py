"""The model that the adaptive and markov coders learn: counts over a censored alphabet.

A Fenwick tree gives cumulative counts in O(log n). The censoring is the paper's: each symbol is
wrapped to a positive integer, and one past its cutoff becomes an escape.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.prefix_codes import INVALID, is_padded_codeword, read_omega, write_omega
from lqglink_common.compiled import portable
from lqglink_common.errors import InputError

MAX_ALPHABET = 2**24
ESCAPE = 0

# A larger alphabet takes too long to learn to be worth choosing unasked.
_DEFAULT_ALPHABET = {32: 2**14, 64: 2**20}


class Counts(NamedTuple):
    """Every count starts at 1. Only what was seen on top of that is stored, so zeros are fresh."""

    seen: Ints
    tree: Ints  # tree[i - 1] sums `seen` over the (i & -i) symbols that end with symbol i - 1


def new_counts(size: int) -> Counts:
    return Counts(np.zeros(size, np.int64), np.zeros(size, np.int64))


def clear(counts: Counts) -> None:
    counts.seen.fill(0)
    counts.tree.fill(0)


def count_limit(precision: int) -> int:
    """The total at which counts are halved, so that products of two fit in `precision` bits."""
    return 2 ** (precision // 2) - 1


@portable
def count_below(counts: Counts, symbol: int) -> int:
    total, node = symbol, symbol
    while node > 0:
        total += counts.tree[node - 1]
        node &= node - 1
    return total


@portable
def total_count(counts: Counts) -> int:
    return count_below(counts, len(counts.seen))


@portable
def symbol_at(counts: Counts, target: int) -> int:
    """The last symbol whose `count_below` is at most `target`."""
    size = len(counts.seen)
    # Climb from the bottom first, since the common symbols come early.
    symbol, step = 0, 1
    while step < size and counts.tree[step - 1] + step <= target:
        step <<= 1
    while step:
        if symbol + step < size:
            weight = counts.tree[symbol + step - 1] + step
            if weight <= target:
                target -= weight
                symbol += step
        step >>= 1
    return symbol


@portable
def increment(counts: Counts, symbol: int) -> None:
    counts.seen[symbol] += 1
    node = symbol + 1
    while node <= len(counts.tree):
        counts.tree[node - 1] += 1
        node += node & -node


@portable
def halve_if_full(counts: Counts, limit: int) -> None:
    """c ← ⌊(c − 1)/2⌋ + 1 once the total has reached `limit`. Sorted counts stay sorted."""
    if total_count(counts) < limit:
        return
    size = len(counts.seen)
    for symbol in range(size):
        counts.seen[symbol] >>= 1
        counts.tree[symbol] = counts.seen[symbol]
    for node in range(1, size + 1):
        parent = node + (node & -node)
        if parent <= size:
            counts.tree[parent - 1] += counts.tree[node - 1]


def choose_cutoffs(sigmas: Floats, settings: CoderSettings) -> Sequence[int]:
    """The user's cutoffs, or else ones that reach 4σ as far as the alphabet allows."""
    if settings.cutoffs is not None:
        if len(settings.cutoffs) < len(sigmas):
            raise InputError(
                f"the design has rank {len(sigmas)}, so it needs {len(sigmas)} cutoffs, "
                f"not {len(settings.cutoffs)}"
            )
        return settings.cutoffs
    cutoffs = [2 * max(1, math.floor(4 * sigma + 0.5)) + 1 for sigma in sigmas]
    most = _DEFAULT_ALPHABET[settings.precision or 64]
    while alphabet_size(cutoffs) > most and max(cutoffs) > 1:
        widest = cutoffs.index(max(cutoffs))
        cutoffs[widest] = cutoffs[widest] * 7 // 16 * 2 + 1
    return cutoffs


def alphabet_size(cutoffs: Sequence[int]) -> int:
    return math.prod(cutoff + 1 for cutoff in cutoffs)


def checked_cutoffs(cutoffs: Sequence[int], precision: int) -> Ints:
    values = CoderSettings(cutoffs=cutoffs, precision=precision).cutoffs or ()  # type: ignore[arg-type]
    most = min(MAX_ALPHABET, count_limit(precision))
    if alphabet_size(values) > most:
        raise InputError(
            f"the cutoffs give an alphabet of {alphabet_size(values):,} symbols, and the limit at "
            f"precision {precision} is {most:,}; lower them, or use the gaussian coder"
        )
    return np.array(values, np.int64)


@portable
def censor(symbol: int, cutoff: int) -> int:
    if abs(symbol) > cutoff:  # Checked first, because wrapping it could overflow.
        return ESCAPE
    wrapped = 2 * symbol if symbol > 0 else 1 - 2 * symbol
    return wrapped if wrapped <= cutoff else ESCAPE


@portable
def write_overflows(symbols: Ints, cutoffs: Ints, buffer: Bytes, position: int) -> int:
    for component in range(len(cutoffs)):
        if censor(symbols[component], cutoffs[component]) == ESCAPE:
            position = write_omega(buffer, position, symbols[component])
    return position


@portable
def read_overflows(symbols: Ints, cutoffs: Ints, buffer: Bytes, end: int, position: int) -> int:
    """Turn censored `symbols` back into integers, and return the codeword's end or INVALID."""
    for component in range(len(cutoffs)):
        wrapped = symbols[component]
        if wrapped == ESCAPE:
            symbols[component], position = read_omega(buffer, end, position)
            if position == INVALID or censor(symbols[component], cutoffs[component]) != ESCAPE:
                return INVALID
        else:
            symbols[component] = -(wrapped >> 1) if wrapped & 1 else wrapped >> 1
    return position if is_padded_codeword(buffer, end, position) else INVALID
