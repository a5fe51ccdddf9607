"""The paper's log-det program for R(γ), solved through cvxpy in well-scaled coordinates."""

import threading
import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.whitened import Frame
from lqglink_common.arrays import Floats

# Time grows with the sixth power of the number of states, and memory with the fourth.
MAX_PROGRAM_STATES = 32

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


def rows_by_program(rough: Frame, allowance: float, solver: str) -> Floats:
    """The rows that it finds, in a frame where a rough P is the identity."""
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


def _rows(posterior: Floats, prior: Floats) -> Floats:
    """A root of P⁻¹ − P₊⁻¹. What the solver left near zero is no channel."""
    from scipy.linalg import eigh

    ratios, rows = eigh(prior, posterior)
    bits = np.log2(np.maximum(ratios, 1.0)) / 2
    if not (real := bits > 1e-5 * min(1.0, bits.max())).any():
        raise linear.Unsolved("it found nothing to send")
    return (rows[:, real] * np.sqrt(1 - 1 / ratios[real])).T
