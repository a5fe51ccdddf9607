"""Shared randomness: Philox4x64-10, as a function of seed, sample number and component."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lqglink_common.arrays import Floats, Ints
from lqglink_common.compiled import kernel
from lqglink_common.errors import whole_number

_DITHER_STREAM = 0
_LOSS_STREAM = 1
_OUTAGE_STREAM = 2

_MULTIPLIER_0 = np.uint64(0xD2E7470EE14C6C93)
_MULTIPLIER_1 = np.uint64(0xCA5A826395121157)
_KEY_STEP_0 = np.uint64(0x9E3779B97F4A7C15)
_KEY_STEP_1 = np.uint64(0xBB67AE8584CAA73B)


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, 2**63 - 1)


@intrinsic
def _high_product(_typing_context: Any, _left: Any, _right: Any) -> Any:
    """The upper 64 bits of a 128-bit product, which numba has no operator for."""

    def generate(_context: Any, builder: Any, _signature: Any, factors: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(factor, wide) for factor in factors))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@kernel
def philox(seed: int, stream: int, position: int, block: int) -> tuple[np.uint64, ...]:
    """The four words for key (seed, stream) and counter (position, block, 0, 0)."""
    key0, key1 = np.uint64(seed), np.uint64(stream)
    x0, x1, x2, x3 = np.uint64(position), np.uint64(block), np.uint64(0), np.uint64(0)
    for _ in range(10):
        x0, x1, x2, x3 = (
            _high_product(_MULTIPLIER_1, x2) ^ x1 ^ key0,
            _MULTIPLIER_1 * x2,
            _high_product(_MULTIPLIER_0, x0) ^ x3 ^ key1,
            _MULTIPLIER_0 * x0,
        )
        key0 += _KEY_STEP_0
        key1 += _KEY_STEP_1
    return x0, x1, x2, x3


@kernel
def _unit_interval(word: np.uint64) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@kernel
def draw_dither(dither: Floats, seed: int, sample: int) -> None:
    """Fill `dither` with this sample's values, uniform on [−½, ½)."""
    for first in range(0, len(dither), 4):
        words = philox(seed, _DITHER_STREAM, sample, first // 4)
        for lane in range(min(4, len(dither) - first)):
            dither[first + lane] = _unit_interval(words[lane]) - 0.5


@kernel
def is_dropped(seed: int, probability: float, packet: int) -> bool:
    """Whether an impaired link loses the packet that has `packet` others before it."""
    return _unit_interval(philox(seed, _LOSS_STREAM, packet, 0)[0]) < probability


@kernel
def is_in_outage(seed: int, share: float, memory: float, known: Ints, sample: int) -> bool:
    """Whether the channel of a `LossModel` is bad in this sample.

    That was decided when it was last drawn afresh, so it does not depend on which samples have
    packets. `known` only shortens the way back: it holds the last sample asked for, and its answer.
    """
    past = sample
    while past != known[0]:
        words = philox(seed, _OUTAGE_STREAM, past, 0)
        if past <= 0 or _unit_interval(words[0]) >= memory:
            known[1] = _unit_interval(words[1]) < share
            break
        past -= 1
    known[0] = sample
    return bool(known[1])
