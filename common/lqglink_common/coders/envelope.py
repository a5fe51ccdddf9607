"""The universal coder of the paper's section III, whose cutoff grows without bound.

It works on Python's unbounded integers, so it is not compiled.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple, Self

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.base import Coder, CoderSettings
from lqglink_common.coders.prefix_codes import INVALID, MAX_MAGNITUDE

_ESCAPE = 0


def shell_number(vector: Sequence[int]) -> int:
    """A bijection from integer vectors to 1, 2, 3, … that respects the infinity norm.

    The cube of radius n holds (2n + 1)^r vectors. Those on its surface are numbered after all that
    lie inside it, in lexicographic order.
    """
    radius = max(map(abs, vector), default=0)
    if radius == 0:
        return 1
    number = (2 * radius - 1) ** len(vector) + 1
    on_surface = False
    for place, value in enumerate(vector, start=1):
        after_edge, after_inner = _completions(radius, len(vector) - place, on_surface)
        if value > -radius:
            number += after_edge + (value + radius - 1) * after_inner
        on_surface = on_surface or abs(value) == radius
    return number


def shell_vector(number: int, width: int) -> list[int]:
    if number == 1:
        return [0] * width
    radius = (_integer_root(number - 1, width) + 1) // 2
    offset = number - (2 * radius - 1) ** width - 1
    vector: list[int] = []
    on_surface = False
    for remaining in reversed(range(width)):
        after_edge, after_inner = _completions(radius, remaining, on_surface)
        value = -radius
        if offset >= after_edge:
            offset -= after_edge
            passed = min(offset // after_inner, 2 * radius - 1) if after_inner else 2 * radius - 1
            offset -= passed * after_inner
            value += passed + 1
        vector.append(value)
        on_surface = on_surface or abs(value) == radius
    return vector


def _completions(radius: int, remaining: int, on_surface: bool) -> tuple[int, int]:
    """The ways to finish a surface vector after a value of ±radius, and after any other."""
    everything = (2 * radius + 1) ** remaining
    return everything, everything if on_surface else everything - (2 * radius - 1) ** remaining


def _integer_root(value: int, degree: int) -> int:
    root = 0
    for bit in reversed(range(value.bit_length() // degree + 1)):
        if (root | 1 << bit) ** degree <= value:
            root |= 1 << bit
    return root


class EnvelopeModel(NamedTuple):
    width: int
    numbers: list[int]  # each number seen so far, in rising order
    counts: list[int]


class _Distribution:
    """Add-half counts over the escape and 1 … cutoff, doubled to make them whole."""

    def __init__(self, model: EnvelopeModel) -> None:
        self._numbers = model.numbers
        self._running = [0, *accumulate(model.counts)]
        samples = self._running[-1]
        if model.width <= 2:
            self.cutoff = model.numbers[-1] if model.numbers else 0
        else:
            self.cutoff = math.isqrt(16 * samples)
        self._escapes = samples - self._running[bisect_right(model.numbers, self.cutoff)]
        self._total = 2 * samples + self.cutoff + 1

    def codeword(self, symbol: int) -> tuple[int, int]:
        """Plain SFE: the interval's midpoint, cut to ⌈−log₂p⌉ + 1 bits."""
        low, high = self._weight_below(symbol), self._weight_below(symbol + 1)
        length = ((self._total - 1) // (high - low)).bit_length() + 1
        return ((low + high) << length) // (2 * self._total), length

    def symbol_under(self, bits: int, length: int) -> int:
        target = bits * self._total >> length
        low, high = _ESCAPE, self.cutoff
        while low < high:
            middle = (low + high + 1) // 2
            if self._weight_below(middle) <= target:
                low = middle
            else:
                high = middle - 1
        return low

    def _weight_below(self, symbol: int) -> int:
        if symbol == _ESCAPE:
            return 0
        return symbol + 2 * (self._escapes + self._running[bisect_left(self._numbers, symbol)])


def _learn(model: EnvelopeModel, number: int) -> None:
    place = bisect_left(model.numbers, number)
    if model.numbers[place : place + 1] != [number]:
        model.numbers.insert(place, number)
        model.counts.insert(place, 0)
    model.counts[place] += 1


def _write(model: EnvelopeModel, symbols: Ints, _dither: Floats, buffer: Bytes) -> int:
    number, distribution = shell_number(symbols.tolist()), _Distribution(model)
    overflow = number - distribution.cutoff
    bits, length = distribution.codeword(_ESCAPE if overflow > 0 else number)
    if overflow > 0:
        # Elias delta: the width's width in zeros, the width, the bits after the first.
        width = overflow.bit_length()
        tail_length = 2 * width.bit_length() + width - 2
        bits = (bits << tail_length) + ((width - 1) << (width - 1)) + overflow
        length += tail_length
    size = (length + 7) // 8
    buffer.data[:size] = (bits << (8 * size - length)).to_bytes(size)
    _learn(model, number)
    return length


def _read(model: EnvelopeModel, symbols: Ints, _dither: Floats, buffer: Bytes, end: int) -> int:
    packet, distribution = int.from_bytes(buffer.data[: end // 8]), _Distribution(model)
    number = distribution.symbol_under(packet, end)
    bits, length = distribution.codeword(number)
    if length > end or bits != packet >> (end - length):
        return INVALID
    if number == _ESCAPE:
        tail = packet & ((1 << (end - length)) - 1)
        length += 2 * (end - length - tail.bit_length()) + 1
        if length > end:
            return INVALID
        width = tail >> (end - length)
        length += width - 1
        if length > end:
            return INVALID
        number = distribution.cutoff + (tail >> (end - length)) - ((width - 1) << (width - 1))
    if end - length >= 8 or packet & ((1 << (end - length)) - 1):
        return INVALID
    if number > (2 * MAX_MAGNITUDE + 1) ** model.width:
        return INVALID
    symbols[:] = shell_vector(number, model.width)
    _learn(model, number)
    return length


class EnvelopeCoder(Coder):
    name = "envelope"
    compiled = False
    model_type = EnvelopeModel
    model: EnvelopeModel
    write, read = _write, _read

    @classmethod
    def create(cls, sigmas: Floats, settings: CoderSettings) -> Self:
        return cls(EnvelopeModel(len(sigmas), [], []), len(sigmas))

    def reset(self) -> None:
        self.model.numbers.clear()
        self.model.counts.clear()
