"""The best channel for a rate problem, and beside it a rate that no channel can beat."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.certificate import certified_information
from lqglink.synthesis.descent import descend, without_faint_rows
from lqglink.synthesis.program import rows_by_program
from lqglink.synthesis.rate_problem import (
    COST_TOLERANCE,
    Quantizer,
    RateProblem,
    allowed_gap,
    realise,
    silent_quantizer,
)
from lqglink.synthesis.whitened import Frame, frame_of
from lqglink_common.arrays import Floats

_BITS = 1 / math.log(4)  # in a half nat
# As shares of the strongest first row: a fainter one is left out, and a weaker one raised.
_FAINT, _WEAK = 1e-7, 1e-3
_ROUGH_STEPS = 6  # for errors of about the right size and shape, to scale the program by

# A marginal mode without noise costs no bits in the limit, but the filter would never correct
# it. So the filter assumes about the most noise on it that costs less than this many bits.
_STIR_BITS = 2e-3
_FIRST_STIR, _LAST_STIR = 1e-2, 1e-14


def optimum(problem: RateProblem, solver: str) -> Quantizer:
    quiet = linear.quiet_rows(problem.A, problem.noise_root)
    if len(quiet):
        return _stirred(problem, quiet, solver)
    frame, _, least_bits = _solved(problem, solver)
    return realise(problem, frame, problem.noise_root, least_bits)


def _solved(problem: RateProblem, solver: str) -> tuple[Frame, float, float]:
    """A channel, the optimum's rate, and the certified bound."""
    frame = frame_of(problem.A, problem.noise_root, problem.weight_root, _first_rows(problem))
    if solver != "riccati":
        frame, _ = descend(frame, problem.allowance, _ROUGH_STEPS)
        frame, _ = frame.with_rows(rows_by_program(frame, problem.allowance, solver))
    frame, multiplier = descend(frame, problem.allowance * (1 - COST_TOLERANCE))
    bound = _BITS * certified_information(frame, multiplier, problem.allowance)
    lean = without_faint_rows(frame, multiplier)
    return lean, _BITS * frame.information, max(bound, linear.growth_bits(problem.A))


def _first_rows(problem: RateProblem) -> Floats:
    """What the cost weighs, as is best at high rates. Those rows see every mode that grows."""
    _, sizes, directions = np.linalg.svd(problem.weight_root.T, full_matrices=False)
    rows = np.maximum(sizes, _WEAK * sizes[0])[:, None] * directions
    return rows[sizes > _FAINT * sizes[0]] / math.sqrt(problem.allowance)


def _stirred(problem: RateProblem, quiet: Floats, solver: str) -> Quantizer:
    least_bits = linear.growth_bits(quiet @ problem.A @ quiet.T) + _least_without(problem, quiet)
    tolerance = min(_STIR_BITS, allowed_gap(least_bits) / 2)
    stir, best = _FIRST_STIR, None
    while stir >= _LAST_STIR:
        extra = stir * np.linalg.norm(problem.noise_root) * quiet.T
        assumed, gap = np.hstack([problem.noise_root, extra]), 0.0
        with suppress(linear.Unsolved, np.linalg.LinAlgError):
            frame, bits, _ = _solved(replace(problem, noise_root=assumed), solver)
            best, gap = (frame, assumed), bits - least_bits
            if gap <= tolerance:
                break
        # The gap falls as the stirring does, or as its root.
        stir *= max(1e-3, min(0.1, (tolerance / (2 * gap)) ** 1.5)) if gap else 0.1
    if best is None:
        raise linear.Unsolved("W leaves a mode that does not decay without noise; add some")
    return realise(problem, *best, least_bits)


def _least_without(problem: RateProblem, quiet: Floats) -> float:
    """The bound for a controller that is told the quiet modes for free."""
    rest = np.linalg.svd(quiet)[2][len(quiet) :]
    roots = rest @ problem.noise_root, rest @ problem.weight_root
    told = RateProblem(rest @ problem.A @ rest.T, *roots, problem.allowance)
    return 0.0 if len(rest) == 0 or silent_quantizer(told) else _solved(told, "riccati")[2]
