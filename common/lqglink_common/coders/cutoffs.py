"""The paper's censoring: wrap each symbol, and replace one past its cutoff by an escape."""

import math
from collections.abc import Sequence

import numpy as np

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.bits import INVALID, is_padded_codeword, read_omega, write_omega
from lqglink_common.coders.counts import count_limit
from lqglink_common.compiled import kernel
from lqglink_common.errors import InputError

MAX_ALPHABET = 2**24
ESCAPE = 0

# A larger alphabet takes too long to learn to be worth choosing unasked.
_DEFAULT_ALPHABET = {32: 2**14, 64: 2**20}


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


@kernel
def censor(symbol: int, cutoff: int) -> int:
    if abs(symbol) > cutoff:  # Checked first, because wrapping it could overflow.
        return ESCAPE
    wrapped = 2 * symbol if symbol > 0 else 1 - 2 * symbol
    return wrapped if wrapped <= cutoff else ESCAPE


@kernel
def write_overflows(symbols: Ints, cutoffs: Ints, buffer: Bytes, position: int) -> int:
    for component in range(len(cutoffs)):
        if censor(symbols[component], cutoffs[component]) == ESCAPE:
            position = write_omega(buffer, position, symbols[component])
    return position


@kernel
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
