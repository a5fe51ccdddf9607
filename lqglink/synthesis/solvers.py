"""The solvers for R(γ): which to try, and how each finds the best channel and its bound.

`riccati` is the descent alone. The others start it from the paper's log-det program, which cvxpy
solves in well-scaled coordinates.
"""

import math
import threading
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.descent import (
    WhitenedChannel,
    certified_information,
    descend,
    whiten,
    without_faint_rows,
)
from lqglink.synthesis.rate_problem import (
    COST_TOLERANCE,
    Quantizer,
    RateProblem,
    allowed_gap,
    realise,
    silent_quantizer,
)
from lqglink_common.arrays import Floats
from lqglink_common.errors import InputError, unknown_name

SOLVERS = ("auto", "mosek", "clarabel", "scs", "riccati")
QUICKEST_FIRST = ["riccati", "clarabel"]

# `auto` starts with the paper's program where that is quick and exact.
_PROGRAM_STATES = 8
_PROGRAM_LEAST_SHARE = 1e-3

_BITS = 1 / math.log(4)  # in a half nat
# As shares of the strongest first row: a fainter one is left out, and a weaker one raised.
_FAINT, _WEAK = 1e-7, 1e-3
_ROUGH_STEPS = 6  # for errors of about the right size and shape, to scale the program by

# A marginal mode without noise costs no bits in the limit, but the filter would never correct
# it. So the filter assumes about the most noise on it that costs less than this many bits.
_FICTITIOUS_BITS = 2e-3
_MOST_FICTITIOUS, _LEAST_FICTITIOUS = 1e-2, 1e-14

# Time grows with the sixth power of the number of states, and memory with the fourth.
MAX_PROGRAM_STATES = 32

_LEAST_NOISE = 1e-9  # in scaled coordinates: the program needs a W of full rank
_SETTINGS: dict[str, dict[str, float]] = {"scs": {"eps": 1e-8, "max_iters": 20_000}}
_CVXPY_LOCK = threading.Lock()  # cvxpy is not safe for threads, and a sweep may run on some.


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise unknown_name("solver", solver, SOLVERS)
    if solver == "mosek" and not mosek_is_licensed():
        raise InputError("MOSEK is not installed, or has no licence; use --solver auto")


@cache
def mosek_is_licensed() -> bool:
    if find_spec("mosek") is None:
        return False
    import cvxpy

    try:
        with _CVXPY_LOCK:
            cvxpy.Problem(cvxpy.Minimize(cvxpy.Variable(nonneg=True))).solve(solver="MOSEK")
    except Exception:  # Without a licence MOSEK raises an error type of its own.
        return False
    return True


def solver_order(solver: str, problem: RateProblem, min_cost: float) -> list[str]:
    if solver != "auto":
        return [solver]
    program_suits = (
        len(problem.A) <= _PROGRAM_STATES
        and problem.allowance >= _PROGRAM_LEAST_SHARE * min_cost
        and len(linear.quiet_rows(problem.A, problem.noise_root)) == 0
    )
    if not program_suits:
        return QUICKEST_FIRST
    return ["mosek"] * mosek_is_licensed() + ["clarabel", "riccati"]


def best_quantizer(problem: RateProblem, solvers: list[str]) -> tuple[Quantizer, str]:
    """The first answer that is close to its bound, or else the closest, with its solver."""
    if silent := silent_quantizer(problem):
        return silent, solvers[0]
    answers, failures = [], []
    for solver in solvers:
        try:
            with np.errstate(all="ignore"):
                answers.append((optimum(problem, solver), solver))
            if answers[-1][0].is_certified:
                break
        except (linear.Unsolved, np.linalg.LinAlgError) as error:
            failures.append(f"{solver}: {error}")
    if answers:
        return min(answers, key=lambda answer: answer[0].bits - answer[0].least_bits)
    advice = "use --solver auto" if len(solvers) == 1 else "try another cost target or sample time"
    raise InputError(f"no design passed its check ({'; '.join(failures)}); {advice}")


def optimum(problem: RateProblem, solver: str) -> Quantizer:
    quiet = linear.quiet_rows(problem.A, problem.noise_root)
    if len(quiet):
        return _with_fictitious_noise(problem, quiet, solver)
    whitened, _, least_bits = _solved(problem, solver)
    return realise(problem, whitened, problem.noise_root, least_bits)


def _solved(problem: RateProblem, solver: str) -> tuple[WhitenedChannel, float, float]:
    """A channel, the optimum's rate, and the certified bound."""
    whitened = whiten(problem.A, problem.noise_root, problem.weight_root, _first_rows(problem))
    if solver != "riccati":
        whitened, _ = descend(whitened, problem.allowance, _ROUGH_STEPS)
        whitened, _ = whitened.with_rows(rows_by_program(whitened, problem.allowance, solver))
    whitened, multiplier = descend(whitened, problem.allowance * (1 - COST_TOLERANCE))
    bound = _BITS * certified_information(whitened, multiplier, problem.allowance)
    lean = without_faint_rows(whitened, multiplier)
    return lean, _BITS * whitened.information, max(bound, linear.growth_bits(problem.A))


def _first_rows(problem: RateProblem) -> Floats:
    """What the cost weighs, as is best at high rates. Those rows see every mode that grows."""
    _, sizes, directions = np.linalg.svd(problem.weight_root.T, full_matrices=False)
    rows = np.maximum(sizes, _WEAK * sizes[0])[:, None] * directions
    return rows[sizes > _FAINT * sizes[0]] / math.sqrt(problem.allowance)


def _with_fictitious_noise(problem: RateProblem, quiet: Floats, solver: str) -> Quantizer:
    least_bits = linear.growth_bits(quiet @ problem.A @ quiet.T) + _least_without(problem, quiet)
    tolerance = min(_FICTITIOUS_BITS, allowed_gap(least_bits) / 2)
    fictitious, best = _MOST_FICTITIOUS, None
    while fictitious >= _LEAST_FICTITIOUS:
        extra = fictitious * np.linalg.norm(problem.noise_root) * quiet.T
        assumed, gap = np.hstack([problem.noise_root, extra]), 0.0
        with suppress(linear.Unsolved, np.linalg.LinAlgError):
            whitened, bits, _ = _solved(replace(problem, noise_root=assumed), solver)
            best, gap = (whitened, assumed), bits - least_bits
            if gap <= tolerance:
                break
        # The gap falls as the fictitious noise does, or as its root.
        fictitious *= max(1e-3, min(0.1, (tolerance / (2 * gap)) ** 1.5)) if gap else 0.1
    if best is None:
        raise linear.Unsolved("W leaves a mode that does not decay without noise; add some")
    return realise(problem, *best, least_bits)


def _least_without(problem: RateProblem, quiet: Floats) -> float:
    """The bound for a controller that is told the quiet modes for free."""
    noisy = np.linalg.svd(quiet)[2][len(quiet) :]
    roots = noisy @ problem.noise_root, noisy @ problem.weight_root
    told = RateProblem(noisy @ problem.A @ noisy.T, *roots, problem.allowance)
    return 0.0 if len(noisy) == 0 or silent_quantizer(told) else _solved(told, "riccati")[2]


def rows_by_program(rough: WhitenedChannel, allowance: float, solver: str) -> Floats:
    """The rows that it finds, in coordinates where a rough P is the identity."""
    if len(rough.kept) > MAX_PROGRAM_STATES:
        raise linear.Unsolved(f"it takes at most {MAX_PROGRAM_STATES} states")
    stretch: Floats = np.linalg.inv(rough.kept).astype(np.float64)
    A, noise_root = stretch @ rough.moved, stretch @ rough.noise
    W = noise_root @ noise_root.T + _LEAST_NOISE * np.eye(len(A))
    with _CVXPY_LOCK:
        P = _least_information(A, W, rough.weight @ rough.weight.T / allowance, solver)
    return _rows(P, A @ P @ A.T + W)


def _least_information(A: Floats, W: Floats, weight: Floats, solver: str) -> Floats:
    import cvxpy

    size = len(A)
    P, Pi = (cvxpy.Variable((size, size), symmetric=True) for _ in range(2))
    # Each constraint is turned so that its terms are near the identity, as P is.
    whitener = np.linalg.inv(np.linalg.cholesky(A @ A.T + W))
    moved = whitener @ A
    prior = moved @ P @ moved.T + whitener @ W @ whitener.T
    # Π is near (I + AᵀW⁻¹A)⁻¹. With the gain of that estimate taken out, the paper's block
    # matrix has small terms where they belong, and not as differences of large ones.
    left, strengths, right = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(W), A))
    stretch = np.sqrt(1 + strengths**2)
    first = right / stretch[:, None]
    second = -(strengths / stretch)[:, None] * (left.T @ np.linalg.inv(np.linalg.cholesky(W)))
    cross = (first @ P @ A.T + second @ W) @ whitener.T
    block = [[first @ P @ first.T + second @ W @ second.T - Pi, cross], [cross.T, prior]]
    constraints = [
        cvxpy.trace(weight @ P) <= 1,
        prior - whitener @ P @ whitener.T >> 0,
        cvxpy.bmat(block) >> 0,
    ]
    program = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(Pi)), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            program.solve(solver=solver.upper(), **_SETTINGS.get(solver, {}))
    except cvxpy.SolverError:
        raise linear.Unsolved("it stopped on a numerical error") from None
    except _own_errors(solver) as error:
        raise linear.Unsolved(f"it failed with {error}") from None
    if P.value is None or program.status not in ("optimal", "optimal_inaccurate"):
        raise linear.Unsolved(f"it ended with the status {program.status}")
    return np.asarray(P.value)


def _own_errors(solver: str) -> tuple[type[Exception], ...]:
    """cvxpy lets MOSEK's errors through, as when a licence runs out or its server is away."""
    return (import_module("mosek").Error,) if solver == "mosek" else ()


def _rows(posterior: Floats, prior: Floats) -> Floats:
    """A root of P⁻¹ − P₊⁻¹. What the solver left near zero is no channel."""
    from scipy.linalg import eigh

    ratios, rows = eigh(prior, posterior)
    bits = np.log2(np.maximum(ratios, 1.0)) / 2
    if not (real := bits > 1e-5 * min(1.0, bits.max())).any():
        raise linear.Unsolved("it found nothing to send")
    return (rows[:, real] * np.sqrt(1 - 1 / ratios[real])).T
