"""Huffman codes, many to one set of arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes, Ints
from lqglink_common.coders.bits import INVALID, peek_bits
from lqglink_common.compiled import bind, kernel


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


@kernel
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
