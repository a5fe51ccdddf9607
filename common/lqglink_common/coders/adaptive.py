"""The paper's coder: one adaptive SFE code over the linear index of the censored vector."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.adaptive_model import (
    Counts,
    alphabet_size,
    censor,
    checked_cutoffs,
    choose_cutoffs,
    clear,
    count_below,
    count_limit,
    halve_if_full,
    increment,
    new_counts,
    read_overflows,
    symbol_at,
    total_count,
    write_overflows,
)
from lqglink_common.coders.base import Coder, CoderSettings
from lqglink_common.coders.prefix_codes import (
    INVALID,
    LONGEST_SFE,
    count_under,
    peek_bits,
    sfe_codeword,
    write_bits,
)
from lqglink_common.compiled import kernel, portable


class AdaptiveModel(NamedTuple):
    cutoffs: Ints
    counts: Counts  # by slot
    slot_of_index: Ints
    index_in_slot: Ints
    count_limit: int
    is_sorted: bool


@portable
def _codeword(model: AdaptiveModel, slot: int) -> tuple[int, int]:
    counts = model.counts
    below = count_below(counts, slot)
    return sfe_codeword(below, counts.seen[slot] + 1, total_count(counts), model.is_sorted)


@portable
def _first_tie(seen: Ints, slot: int) -> int:
    low, high = 0, slot
    while low < high:
        middle = (low + high) >> 1
        if seen[middle] > seen[slot]:
            low = middle + 1
        else:
            high = middle
    return low


@portable
def _learn(model: AdaptiveModel, slot: int) -> None:
    halve_if_full(model.counts, model.count_limit)
    if model.is_sorted:
        # Changing places with the first symbol of the same count keeps the order without a sort.
        first = _first_tie(model.counts.seen, slot)
        rising, displaced = model.index_in_slot[slot], model.index_in_slot[first]
        model.index_in_slot[first], model.index_in_slot[slot] = rising, displaced
        model.slot_of_index[rising], model.slot_of_index[displaced] = first, slot
        slot = first
    increment(model.counts, slot)


@kernel
def _write(model: AdaptiveModel, symbols: Ints, _dither: Floats, buffer: Bytes) -> int:
    index = 0
    for component, cutoff in enumerate(model.cutoffs):
        index = index * (cutoff + 1) + censor(symbols[component], cutoff)
    slot = model.slot_of_index[index]
    bits, length = _codeword(model, slot)
    _learn(model, slot)
    return write_overflows(symbols, model.cutoffs, buffer, write_bits(buffer, 0, bits, length))


@kernel
def _read(model: AdaptiveModel, symbols: Ints, _dither: Floats, buffer: Bytes, end: int) -> int:
    window = peek_bits(buffer, end, 0, LONGEST_SFE)
    nearest = symbol_at(model.counts, count_under(window, total_count(model.counts)))
    # A sorted codeword is rounded down, so it can point into the slot before its own.
    for slot in range(nearest, min(nearest + 2, len(model.index_in_slot))):
        bits, length = _codeword(model, slot)
        if bits == window >> (LONGEST_SFE - length):
            index = model.index_in_slot[slot]
            for component in range(len(model.cutoffs) - 1, -1, -1):
                index, symbols[component] = divmod(index, model.cutoffs[component] + 1)
            length = read_overflows(symbols, model.cutoffs, buffer, end, length)
            if length != INVALID:
                _learn(model, slot)
            return length
    return INVALID


class AdaptiveCoder(Coder):
    """The adaptive coder of Cuvelier, Tanaka and Heath. Use one instance at each end.

    A symbol q is wrapped to 2q (q > 0) or 1 − 2q, and follows in an Elias omega code if that
    exceeds its cutoff. Counts are halved when they total 2^(precision/2) − 1. The sorted form of
    the Shannon-Fano-Elias code is one bit shorter than the plain one.
    """

    name = "adaptive"
    options = ("cutoffs", "precision", "sorted")
    model_type = AdaptiveModel
    model: AdaptiveModel
    write, read = _write, _read

    def __init__(self, cutoffs: Sequence[int], *, precision: int = 64, sorted: bool = True) -> None:
        checked = checked_cutoffs(cutoffs, precision)
        size = alphabet_size(checked.tolist())
        model = AdaptiveModel(
            cutoffs=checked,
            counts=new_counts(size),
            slot_of_index=np.arange(size),
            index_in_slot=np.arange(size),
            count_limit=count_limit(int(precision)),
            is_sorted=bool(sorted),
        )
        super().__init__(model, len(checked))

    @classmethod
    def create(cls, sigmas: Floats, settings: CoderSettings) -> Self:
        return cls(
            choose_cutoffs(sigmas, settings),
            precision=settings.precision or 64,
            sorted=settings.sorted is not False,
        )

    def reset(self) -> None:
        model = self.model
        clear(model.counts)
        model.slot_of_index[:] = model.index_in_slot[:] = np.arange(len(model.index_in_slot))
