"""The gaussian coder's model: P(q | δ), as integer weights that are the same on every machine.

A plan divides the components into groups, each with one joint table. It can be made to fit a size
in bytes, as one end of the firmware stores the tables.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, lru_cache
from itertools import islice, product

import numpy as np

from lqglink_common.arrays import Floats, Ints
from lqglink_common.coders.prefix_codes import build_codes
from lqglink_common.errors import InputError

_TAIL_SIGMAS = 4.0  # A symbol farther out is escaped.
_WIDEST_SIGMA = 6.0  # Low bits go raw until the rest is narrower than this.
_FIRST_BINS = 4  # the most that a component has before spare entries are spent
_MOST_BINS = 16  # over |δ|, which by symmetry is 32 over δ
_POINTS_PER_BIN = 16

# Table entries for one group, and for all groups times two: a group has two members or more.
_GROUP_ENTRIES = 2**18
_ENTRY_BUDGET = 1_800_000
_REFINED_ENTRIES = 2**14  # Finer bins gain too little to grow a table past this.

_WEIGHT_BITS = 30
_STEPS_PER_SIGMA = 256
_CDF_STEPS = 7 * _STEPS_PER_SIGMA

# A table shrinks with more raw bits, with fewer bins of the dither, and with smaller groups.
_WIDEST_SIGMAS = (6.0, 3.0, 1.5, 0.75)
_FEWEST_BINS = (4, 1)
_GROUPINGS_TRIED = 2


@dataclass(frozen=True)
class Component:
    """One component's part in a table: the values lowest … lowest + size − 1 of q >> shift."""

    index: int
    sigma: float
    shift: int
    lowest: int
    size: int
    bins: int


Plan = tuple[tuple[Component, ...], ...]  # the groups


def plan_groups(
    sigmas: Floats,
    group_entries: int = _GROUP_ENTRIES,
    widest_sigma: float = _WIDEST_SIGMA,
    first_bins: int = _FIRST_BINS,
) -> Plan:
    """The fewest groups whose tables fit: each codeword wastes part of a bit, or nearly one."""
    if len(sigmas) == 0:
        return ()
    budget = min(group_entries, _GROUP_ENTRIES, _ENTRY_BUDGET // len(sigmas))
    components = [
        _component(index, float(sigma), widest_sigma, first_bins)
        for index, sigma in enumerate(sigmas)
    ]
    components.sort(key=lambda component: -component.sigma)
    fewest = max(1, (entries(components).bit_length() - 1) // budget.bit_length())
    for count in range(min(fewest, len(components)), len(components) + 1):
        groups: list[list[Component]] = [[] for _ in range(count)]
        # Dealing them out also gives every group its share of the strong components.
        for component in components:
            min(groups, key=entries).append(component)
        if max(map(entries, groups)) <= budget:
            break
    return tuple(_with_finer_bins(group, min(budget, _REFINED_ENTRIES)) for group in groups)


def group_weights(group: Sequence[Component]) -> Ints:
    """A row for each combination of dither bins, a column for each of values, then the escape."""
    joint = np.full((1, 1), 1 << _WEIGHT_BITS, np.int64)
    for component in group:
        joint = np.kron(joint, _component_weights(component)) >> _WEIGHT_BITS
    # Dearer than the model asks, so that a plant which is noisier than its model pays less.
    escape = np.full((len(joint), 1), 1 << (_WEIGHT_BITS - 12))
    return np.hstack([np.maximum(joint, 1), escape])


def entries(group: Sequence[Component]) -> int:
    return math.prod(component.size * component.bins for component in group)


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


def _component(index: int, sigma: float, widest_sigma: float, first_bins: int) -> Component:
    shift = 0
    while sigma / 2**shift >= widest_sigma and shift < 60:
        shift += 1
    reach = _TAIL_SIGMAS * min(sigma, widest_sigma * 2**shift)
    # The sign is flipped to make δ ≥ 0, so q = round(z + δ) leans upwards.
    lowest, highest = -math.floor(reach + 0.5) >> shift, math.floor(reach + 1) >> shift
    bins = min(first_bins, 1 if sigma >= 2 else 2 if sigma >= 0.8 else 4)
    return Component(index, sigma, shift, lowest, highest - lowest + 1, bins)


def _with_finer_bins(group: list[Component], budget: int) -> tuple[Component, ...]:
    """Spend spare entries on the dither's bins, the narrowest component first."""
    group = list(group)
    for _ in range(_MOST_BINS.bit_length()):
        for place, component in reversed(list(enumerate(group))):
            if (
                component.shift == 0
                and component.bins < _MOST_BINS
                and 2 * entries(group) <= budget
            ):
                group[place] = replace(component, bins=2 * component.bins)
    return tuple(group)


def _component_weights(component: Component) -> Ints:
    points = component.bins * _POINTS_PER_BIN
    dither = (np.arange(points) + 0.5) / (2 * points)
    edges = (component.lowest + np.arange(component.size + 1)) * 2.0**component.shift - 0.5
    # IEEE 754 fixes the result of these operations, which it does not for erf or exp.
    steps = np.floor((edges - dither[:, None]) / component.sigma * _STEPS_PER_SIGMA + 0.5)
    cdf = _normal_cdf()[np.clip(steps, -_CDF_STEPS, _CDF_STEPS).astype(np.int64) + _CDF_STEPS]
    weights = np.diff(cdf).reshape(component.bins, _POINTS_PER_BIN, component.size)
    return weights.sum(axis=1) // _POINTS_PER_BIN


@cache
def _normal_cdf() -> Ints:
    """2³⁰·Φ(k/256) for k = −1792 … 1792, from the binomial distribution with that deviation."""
    half_trials = 2 * _STEPS_PER_SIGMA**2
    mass, areas = 1 << 96, [0]
    for k in range(_CDF_STEPS):
        following = mass * (half_trials - k) // (half_trials + k + 1)
        areas.append(areas[-1] + mass + following)
        mass = following
    half = 1 << (_WEIGHT_BITS - 1)
    upper = np.array([area * half // areas[-1] for area in areas], np.int64)
    return np.concatenate([half - upper[:0:-1], half + upper])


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
        plan = plan_groups(sigmas, table_bytes >> halvings, widest, bins)
        if bytes_of(plan) <= table_bytes:
            yield plan


def _mean_length(plan: Plan) -> Fraction:
    """Exact, so that every machine makes the same choice."""
    total = Fraction(sum(component.shift for group in plan for component in group))
    for weights in map(group_weights, plan):
        lengths = build_codes(weights).lengths.reshape(weights.shape)
        total += Fraction(int(np.sum(lengths * weights)), int(weights.sum()))
    return total
