"""The tables with which lqglink_catch_up.c predicts over many samples at once."""

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Design, Model
from lqglink_common.disturbances import augmented
from lqglink_common.estimator import feedback

LEAPS = (8, 64, 512, 4096)  # samples: the powers of the first, which is a power of two

_LARGEST = 1e30  # A float holds it, and it rules a leap out as well as anything larger.


def saturates(model: Model) -> bool:
    return bool(np.isfinite(model.input_range).any())


def leap_tables(design: Design) -> tuple[Floats, Floats]:
    """The sums and the swings of each leap: for free inputs, and then for saturated ones if any."""
    regimes = [feedback(design, 1.0)] + [augmented(design.model).A] * saturates(design.model)
    with np.errstate(over="ignore", invalid="ignore"):
        sums, swings = [_sums(M) for M in regimes], [_swings(M, design.K) for M in regimes]
    return _bounded(sums), _bounded(swings)


def _sums(M: Floats) -> list[Floats]:
    """Sₖ = I + M + … + Mᵏ⁻¹, for each leap k"""
    sums, total, power = [], np.eye(len(M)), M
    for doublings in range(1, LEAPS[-1].bit_length()):
        total, power = total + power @ total, power @ power
        if 2**doublings in LEAPS:
            sums.append(total)
    return sums


def _swings(M: Floats, K: Floats) -> list[Floats]:
    """The largest size that each entry of K·Sₖ has on the way through each leap."""
    swings, largest, total = [], np.zeros_like(K), np.zeros_like(K)
    for samples in range(1, LEAPS[-1] + 1):
        total = K + total @ M
        largest = np.maximum(largest, abs(total))
        if samples in LEAPS:
            swings.append(largest)
    return swings


def _bounded(tables: list[list[Floats]]) -> Floats:
    return np.nan_to_num(tables, nan=_LARGEST).clip(-_LARGEST, _LARGEST)
