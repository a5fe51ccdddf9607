"""The paper's log-det program for R(γ), solved through cvxpy in well-scaled coordinates."""

import math
import threading
import warnings
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.rate_problem import Proposal, Quantizer, RateProblem, realise
from lqglink.synthesis.waterfilling import rough_solution
from lqglink_common.arrays import Floats

# Time grows with the sixth power of the number of states, and memory with the fourth.
MAX_PROGRAM_STATES = 32

_AGREEMENT_BITS = 3e-4
_FAINT_SIGMA = 0.02
_LEAST_NOISE = 1e-9  # in scaled coordinates: the program needs a W of full rank
_SETTINGS: dict[str, dict[str, float]] = {"scs": {"eps": 1e-8, "max_iters": 20_000}}
_CVXPY_LOCK = threading.Lock()  # cvxpy is not safe for threads, and a sweep may run on some.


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


def solve_by_program(problem: RateProblem, solver: str) -> Quantizer:
    if len(problem.A) > MAX_PROGRAM_STATES:
        raise linear.Unsolved(f"it takes at most {MAX_PROGRAM_STATES} states")
    # Coordinates in which a rough P is the identity. Directions without any error are left out.
    rough = rough_solution(problem)
    directions, sizes, _ = np.linalg.svd(rough.posterior_root)
    live = sizes > 1e-9 * sizes[0]
    outward, inward = directions[:, live] * sizes[live], (directions[:, live] / sizes[live]).T
    noise_root, weight_root = inward @ problem.noise_root, outward.T @ problem.weight_root
    A = inward @ problem.A @ outward
    W = noise_root @ noise_root.T + _LEAST_NOISE * np.eye(len(A))
    with _CVXPY_LOCK:
        P = _least_information(A, W, weight_root @ weight_root.T / problem.allowance, solver)
    channel, bits = _channel(P, A @ P @ A.T + W)
    quantizer = _without_idle_rows(problem, realise(problem, Proposal(channel @ inward, bits)))
    # A solver's own status is no guide: "inaccurate" is at times exact, at times far out.
    if abs(quantizer.least_bits - bits) > _AGREEMENT_BITS:
        raise linear.Unsolved(f"it claims {bits:.4f} bits for a channel of {quantizer.bits:.4f}")
    return quantizer


def _without_idle_rows(problem: RateProblem, quantizer: Quantizer) -> Quantizer:
    """A faint row is real only if the rate rises without it."""
    with suppress(linear.Unsolved):
        while quantizer.sigmas[-1] < _FAINT_SIGMA:
            fewer = realise(problem, Proposal(quantizer.channel[:-1], quantizer.least_bits))
            if fewer.bits > quantizer.bits + 1e-7:
                break
            quantizer = fewer
    return quantizer


def _least_information(A: Floats, W: Floats, weight: Floats, solver: str) -> Floats:
    import cvxpy

    size = len(A)
    P, Pi = (cvxpy.Variable((size, size), symmetric=True) for _ in range(2))
    # Each constraint is turned so that its terms are near the identity, as P is.
    whiten = np.linalg.inv(np.linalg.cholesky(A @ A.T + W))
    moved = whiten @ A
    prior = moved @ P @ moved.T + whiten @ W @ whiten.T
    # Π is near (I + AᵀW⁻¹A)⁻¹. With the gain of that estimate taken out, the paper's block
    # matrix has small terms where they belong, and not as differences of large ones.
    left, strengths, right = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(W), A))
    stretch = np.sqrt(1 + strengths**2)
    first = right / stretch[:, None]
    second = -(strengths / stretch)[:, None] * (left.T @ np.linalg.inv(np.linalg.cholesky(W)))
    cross = (first @ P @ A.T + second @ W) @ whiten.T
    block = [[first @ P @ first.T + second @ W @ second.T - Pi, cross], [cross.T, prior]]
    constraints = [
        cvxpy.trace(weight @ P) <= 1,
        prior - whiten @ P @ whiten.T >> 0,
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


def _channel(posterior: Floats, prior: Floats) -> tuple[Floats, float]:
    """C with 12·CᵀC = P⁻¹ − P₊⁻¹, and its rate. What the solver left near zero is no channel."""
    from scipy.linalg import eigh

    ratios, rows = eigh(prior, posterior)
    bits = np.log2(np.maximum(ratios, 1.0)) / 2
    real = bits > 1e-5 * min(1.0, bits.max())
    channel = rows[:, real] * np.sqrt((1 - 1 / ratios[real]) / 12)
    return channel.T, math.fsum(bits)
