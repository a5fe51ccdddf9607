"""Whether float is precise enough for a design."""

import math

import numpy as np

from lqglink_common.covariances import own_loop, stationary_covariance
from lqglink_common.design import Design
from lqglink_common.errors import InputError

_WORTH_SAYING = 0.01  # of the excess cost


def float_advice(design: Design) -> list[str]:
    share = float_excess(design) / (design.target_cost - design.min_cost)
    if share == math.inf:
        raise InputError(
            "in float this design's filter is not stable; leave out --float, or design with a "
            "longer dt"
        )
    advice = (
        f"Round-off in float may add about {share:.0%} to the excess cost; leave out --float, or "
        "design with a longer dt or a higher cost."
    )
    return [advice] * (share > _WORTH_SAYING)


def float_excess(design: Design) -> float:
    """The cost of the gap between an estimate in float and an exact one.

    The gap obeys A + BK, and is fed by that matrix's own rounding and by that of each sum.
    """
    (exact, corrections), K = own_loop(design), design.K[:, : design.model.states]
    rounded, zeros = exact.astype(np.float32).astype(np.float64), np.zeros_like(exact)
    if (spread := stationary_covariance(exact, corrections)) is None:
        return math.inf
    sums = np.diag(np.diag(spread)) * float(np.finfo(np.float32).eps) ** 2 / 12
    both = stationary_covariance(
        np.block([[exact, zeros], [rounded - exact, rounded]]),
        np.block([[corrections, zeros], [zeros, sums]]),
    )
    if both is None:
        return math.inf
    gap = both[len(exact) :, len(exact) :]
    return float(np.trace(K.T @ design.G @ K @ gap))
