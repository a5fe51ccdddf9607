"""Adaptive symbol counts, with cumulative sums in O(log n) from a Fenwick tree."""

from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Ints
from lqglink_common.compiled import kernel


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


@kernel
def count_below(counts: Counts, symbol: int) -> int:
    total, node = symbol, symbol
    while node > 0:
        total += counts.tree[node - 1]
        node &= node - 1
    return total


@kernel
def total_count(counts: Counts) -> int:
    return count_below(counts, len(counts.seen))


@kernel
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


@kernel
def increment(counts: Counts, symbol: int) -> None:
    counts.seen[symbol] += 1
    node = symbol + 1
    while node <= len(counts.tree):
        counts.tree[node - 1] += 1
        node += node & -node


@kernel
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
