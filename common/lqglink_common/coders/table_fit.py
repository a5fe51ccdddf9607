"""Tables within a size in bytes, as one end of the firmware stores them."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import islice, product

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.coders.gaussian_model import Plan, entries, group_weights, plan_groups
from lqglink_common.coders.huffman import build_codes
from lqglink_common.errors import InputError

# A table shrinks with more raw bits, with fewer bins of the dither, and with smaller groups.
_WIDEST_SIGMAS = (6.0, 3.0, 1.5, 0.75)
_FEWEST_BINS = (4, 1)
_GROUPINGS_TRIED = 2


def node_bytes(plan: Plan) -> int:
    """The size of the integer that numbers the nodes of the largest code's tree."""
    values = max((math.prod(component.size for component in group) for group in plan), default=0)
    return np.min_scalar_type(2 * values).itemsize


def bytes_of(plan: Plan) -> int:
    return 2 * node_bytes(plan) * sum(map(entries, plan))


def plan_within(sigmas: Floats, table_bytes: int | None) -> Plan:
    """The usual plan if it fits, and else the one with the shortest codewords among a few."""
    plan = plan_groups(sigmas)
    if table_bytes is None or bytes_of(plan) <= table_bytes:
        return plan
    return _best_within(tuple(sigmas.tolist()), table_bytes)


@lru_cache(maxsize=8)
def _best_within(deviations: tuple[float, ...], table_bytes: int) -> Plan:
    sigmas = np.array(deviations)
    plans: list[Plan] = []
    for widest, bins in product(_WIDEST_SIGMAS, _FEWEST_BINS):
        plans += islice(_fitting(sigmas, table_bytes, widest, bins), _GROUPINGS_TRIED)
    if not plans:
        least = bytes_of(plan_groups(sigmas, 1, _WIDEST_SIGMAS[-1], _FEWEST_BINS[-1]))
        raise InputError(
            f"tables for a channel of rank {len(sigmas)} take at least {least:,} bytes, and not "
            f"{table_bytes:,}; raise --table-bytes"
        )
    return min(dict.fromkeys(plans), key=_mean_length)


def _fitting(sigmas: Floats, table_bytes: int, widest: float, bins: int) -> Iterator[Plan]:
    for halvings in range(1, table_bytes.bit_length()):
        if (
            bytes_of(plan := plan_groups(sigmas, table_bytes >> halvings, widest, bins))
            <= table_bytes
        ):
            yield plan


def _mean_length(plan: Plan) -> Fraction:
    """Exact, so that every machine makes the same choice."""
    total = Fraction(sum(component.shift for group in plan for component in group))
    for weights in map(group_weights, plan):
        lengths = build_codes(weights).lengths.reshape(weights.shape)
        total += Fraction(int(np.sum(lengths * weights)), int(weights.sum()))
    return total
