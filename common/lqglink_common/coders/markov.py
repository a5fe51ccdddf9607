"""The coder of the paper's conclusion: arithmetic coding along the components of one vector."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.adaptive_model import (
    Counts,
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
from lqglink_common.coders.prefix_codes import INVALID, bit_length, peek_bits, write_bits
from lqglink_common.compiled import kernel, portable

_PRECISION = 62
_WHOLE = 1 << _PRECISION
# Below this width an interval cannot be split finely enough, so it is closed and another opened.
_NARROWEST = 1 << 38


class MarkovModel(NamedTuple):
    cutoffs: Ints
    counts: Counts  # for each component, one run of counts per value of the components before it
    first_count: Ints  # where each component's runs begin
    count_limit: int


@portable
def _counts_given(model: MarkovModel, component: int, context: int) -> Counts:
    size = model.cutoffs[component] + 1
    start = model.first_count[component] + context * size
    return Counts(model.counts.seen[start : start + size], model.counts.tree[start : start + size])


@portable
def _narrow(counts: Counts, value: int, low: int, width: int) -> tuple[int, int]:
    unit = width // total_count(counts)
    return low + unit * count_below(counts, value), unit * (counts.seen[value] + 1)


@portable
def _close(low: int, width: int) -> tuple[int, int]:
    """The shortest bit string whose every continuation lies in [low, low + width)."""
    spare = bit_length(width) - 1
    if (((low - 1) >> spare) + 2) << spare > low + width:
        spare -= 1
    return ((low - 1) >> spare) + 1, _PRECISION - spare


@portable
def _learn(model: MarkovModel, symbols: Ints) -> None:
    context = 0
    for component, cutoff in enumerate(model.cutoffs):
        counts, value = _counts_given(model, component, context), censor(symbols[component], cutoff)
        halve_if_full(counts, model.count_limit)
        increment(counts, value)
        context = context * (cutoff + 1) + value


@kernel
def _write(model: MarkovModel, symbols: Ints, _dither: Floats, buffer: Bytes) -> int:
    position, context, low, width = 0, 0, 0, _WHOLE
    for component, cutoff in enumerate(model.cutoffs):
        value = censor(symbols[component], cutoff)
        low, width = _narrow(_counts_given(model, component, context), value, low, width)
        context = context * (cutoff + 1) + value
        if width < _NARROWEST or component == len(model.cutoffs) - 1:
            bits, length = _close(low, width)
            position, low, width = write_bits(buffer, position, bits, length), 0, _WHOLE
    _learn(model, symbols)
    return write_overflows(symbols, model.cutoffs, buffer, position)


@kernel
def _read(model: MarkovModel, symbols: Ints, _dither: Floats, buffer: Bytes, end: int) -> int:
    position, context, low, width = 0, 0, 0, _WHOLE
    for component, cutoff in enumerate(model.cutoffs):
        window = peek_bits(buffer, end, position, _PRECISION)
        counts = _counts_given(model, component, context)
        value = symbol_at(counts, (window - low) // (width // total_count(counts)))
        low, width = _narrow(counts, value, low, width)
        symbols[component] = value
        context = context * (cutoff + 1) + value
        if width < _NARROWEST or component == len(model.cutoffs) - 1:
            bits, length = _close(low, width)
            if bits != window >> (_PRECISION - length):
                return INVALID
            position, low, width = position + length, 0, _WHOLE
    position = read_overflows(symbols, model.cutoffs, buffer, end, position)
    if position != INVALID:
        _learn(model, symbols)
    return position


class MarkovCoder(Coder):
    name = "markov"
    options = ("cutoffs", "precision")
    model_type = MarkovModel
    model: MarkovModel
    write, read = _write, _read

    def __init__(self, cutoffs: Sequence[int], precision: int = 64) -> None:
        checked = checked_cutoffs(cutoffs, precision)
        sizes = np.cumprod(checked + 1)
        model = MarkovModel(
            cutoffs=checked,
            counts=new_counts(int(sizes.sum())),
            first_count=np.cumsum(sizes) - sizes,
            count_limit=count_limit(int(precision)),
        )
        super().__init__(model, len(checked))

    @classmethod
    def create(cls, sigmas: Floats, settings: CoderSettings) -> Self:
        return cls(choose_cutoffs(sigmas, settings), settings.precision or 64)

    def reset(self) -> None:
        clear(self.model.counts)
