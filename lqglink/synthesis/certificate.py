"""A rate that is certainly no higher than R(γ): the value of a feasible point of the dual.

Take any λ ≥ 0 and symmetric Z. Let P and P₊ be those of the filter with P⁻¹ = P₊⁻¹ + λΘ + AᵀZA − Z.
If Z ⪯ P₊⁻¹, then since the rate is convex in P, every channel that meets the allowance has
2·rate ≥ log det P₊ − log det P + Tr(ZW) − λ·allowance. The prices at the optimum make that exact.
Those near it are feasible once they are scaled down a little.
"""

from contextlib import suppress

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.whitened import Frame

_SHRINKS = 10.0 ** np.arange(-7, 0, 0.5)
_ROUND_OFF = 1e-13  # for each state


def certified_information(frame: Frame, multiplier: float, allowance: float) -> float:
    """In half nats, or 0 if these prices prove nothing."""
    identity, kept = np.eye(len(frame.kept)), frame.kept
    values, vectors = np.linalg.eigh(frame.prices[0] + multiplier * frame.prices[1])
    slack = vectors * np.maximum(1 - values, 0) @ vectors.T
    ahead = identity - kept @ slack @ kept.T  # Z is keptᵀ·ahead·kept.
    price = max(multiplier, 0.0) / frame.distortion
    added = price * frame.weight @ frame.weight.T
    added += frame.moved.T @ ahead @ frame.moved - kept.T @ ahead @ kept
    linear_part = float(np.vdot(ahead @ frame.noise, frame.noise)) - price * allowance
    for share in 1 - _SHRINKS:
        with suppress(linear.Unsolved, np.linalg.LinAlgError):
            precision, prior = frame.settled(share * added)
            if np.linalg.eigvalsh(np.linalg.inv(prior) - share * ahead)[0] > 0:
                growth = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(prior)[1]
                total = frame.information + float(growth) + share * linear_part
                return max(0.0, float(total) - _ROUND_OFF * len(kept))
    return 0.0
