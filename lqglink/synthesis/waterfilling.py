"""The `riccati` solver: R(γ) as the fixed point of reverse water-filling.

The error covariance P₊ = LLᵀ runs forwards, and Ω = MMᵀ, the cost that an error goes on to
cause, runs backwards. One SVD of LᵀM diagonalises both, and what stands above the water level
is measured down to it. Working with roots needs no inverse, so W, Θ and A may be singular.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.rate_problem import Proposal, Quantizer, RateProblem, realise
from lqglink_common.arrays import Floats

_AGREEMENT_BITS = 5e-5
_LAST_AGREEMENT_BITS = 3e-4  # once the steps are used up
_SETTLED_BITS = 1e-3
_ROUGH_STEPS = 256
# From here on the channel is tried even while the iteration's own rate still drifts.
_LONG_RUN_STEPS = 1000


class Iterate(NamedTuple):
    steps: int
    proposal: Proposal
    prior_root: Floats
    posterior_root: Floats


def solve_by_waterfilling(problem: RateProblem) -> Quantizer:
    last_bits, realised = math.inf, []
    for steps, proposal, _, _ in _iterates(problem):
        drift, last_bits = abs(proposal.bits - last_bits), proposal.bits
        is_last = steps >= _step_limit(len(problem.A))
        if drift < _SETTLED_BITS * min(1.0, proposal.bits) or steps >= _LONG_RUN_STEPS:
            with suppress(linear.Unsolved):
                quantizer = realise(problem, proposal)
                tolerance = _AGREEMENT_BITS * min(1.0, 10 * quantizer.bits)
                tolerance = _LAST_AGREEMENT_BITS if is_last else tolerance
                stirred = quantizer.least_bits < quantizer.bits
                if (drift if stirred else abs(quantizer.bits - proposal.bits)) <= tolerance:
                    return quantizer
                # An error in C changes its rate only to second order, so that settles first.
                realised.append(quantizer.bits)
                if len(realised) > 2 and np.ptp(realised[-3:]) <= tolerance:
                    return quantizer
        if is_last:
            break
    raise linear.Unsolved(f"it did not settle in {steps:,} steps")


def rough_solution(problem: RateProblem) -> Iterate:
    """Errors of about the right size and shape, to scale another solver by."""
    for iterate in _iterates(problem):
        if iterate.steps >= _ROUGH_STEPS:
            break
    return iterate


def _step_limit(states: int) -> int:
    """Steps for a few seconds' work, but never too few for a large plant."""
    return max(2000, 5_000_000 // (150 + states**2 // 3))


def _iterates(problem: RateProblem) -> Iterator[Iterate]:
    """The state of the iteration after ever longer stretches."""
    A, square = problem.A, np.zeros_like(problem.A)
    L = linear.narrowed(problem.noise_root, _growing_directions(problem), square)
    M = linear.narrowed(problem.weight_root, square)
    next_report = 16
    for step in count(1):
        U, singular, Vt = np.linalg.svd(L.T @ M)
        errors, weights, heights = L @ U, M @ Vt.T, singular**2 + 1e-300
        level = _water_level(heights, ((problem.weight_root.T @ errors) ** 2).sum(axis=0), problem)
        kept = np.sqrt(np.minimum(1.0, level / heights))
        if step == next_report:
            next_report += next_report // 2
            above = kept < 1 - 1e-9
            strength = np.sqrt((heights[above] / level - 1) / (12 * heights[above]))
            proposal = Proposal((weights[:, above] * strength).T, float(-np.log2(kept).sum()))
            yield Iterate(step, proposal, L, errors * kept)
        L = linear.narrowed(A @ (errors * kept), problem.noise_root)
        M = linear.narrowed(A.T @ (weights * kept), problem.weight_root)


def _water_level(heights: Floats, costs: Floats, problem: RateProblem) -> float:
    """The level at which Tr(ΘP) equals the allowance. Between two heights it is linear."""
    levels = np.append(0.0, heights[::-1])
    distortions = np.minimum(1.0, levels[:, None] / heights) @ costs
    return float(np.interp(problem.allowance, distortions, levels))


def _growing_directions(problem: RateProblem) -> Floats:
    """A first error on the unstable modes, which cost bits even where W does not reach them."""
    from scipy.linalg import schur

    _, basis, growing = schur(problem.A, sort=lambda real, imag: math.hypot(real, imag) > 1.0001)
    return basis[:, :growing] * np.linalg.norm(problem.noise_root) * 1e-3
