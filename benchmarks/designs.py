"""Design time, beside the paper's program handed to cvxpy as it is printed."""

import logging
import multiprocessing
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import cvxpy
import numpy as np

import lqglink
from lqglink.results.summary import loss_words
from measuring import Finding, Findings

_PATIENCE = 30  # seconds, for the unscaled program
_PENDULUMS = 32
_LARGE = 55  # states, from which the time for the margins is given too


def _random_plant(states: int) -> lqglink.Problem:
    random = np.random.default_rng(states)
    A = random.normal(size=(states, states))
    A *= 1.05 / abs(np.linalg.eigvals(A)).max()
    return lqglink.Problem(A, random.normal(size=(states, 1 + states // 6)), 1, 1, 1)


def _cases() -> Iterator[tuple[str, lqglink.Problem, float]]:
    pendulum = lqglink.load_problem("pendulum")
    for percent in (5, 0.01, 1e-4, 1e-10):
        yield f"pendulum, {percent:g}% above the minimum", pendulum, percent
    units = np.array([1e3, 1.0, 1e-3, 1e2])
    T, inverse = np.diag(units), np.diag(1 / units)
    A, B, W, Q = T @ pendulum.A @ inverse, T @ pendulum.B, T @ pendulum.W @ T, inverse @ inverse
    yield "pendulum in mixed units", lqglink.Problem(A, B, W, Q, 1), 5
    for states in (8, 12, 55):
        yield f"random plant, {states} states", _random_plant(states), 5
    if folder := os.environ.get("PLANTS"):
        for path in sorted(Path(folder).glob("*.json")):
            yield path.stem, lqglink.load_problem(path), 5


def _pendulums(coupling: float) -> lqglink.Problem:
    """With springs between neighbouring carts, unless `coupling` is 0."""
    one, each = lqglink.load_problem("pendulum"), np.eye(_PENDULUMS)
    A, B, W, Q, R = (np.kron(each, getattr(one, key)) for key in "ABWQR")
    springs = 2 * each - np.eye(_PENDULUMS, k=1) - np.eye(_PENDULUMS, k=-1)
    A[1::4, ::4] -= coupling * springs
    return lqglink.Problem(A, B, W, Q, R, dt=one.dt)


def _for_loss(name: str, coupling: float, burst_ms: float | None) -> Finding:
    began = time.perf_counter()
    problem = _pendulums(coupling)
    design = lqglink.solve(problem, 30 * _PENDULUMS, interval="auto", loss=0.05, burst_ms=burst_ms)
    seconds = time.perf_counter() - began
    measured = f"{seconds:.1f} s, interval {design.interval}, rank {design.rank}"
    label = f"design: {_PENDULUMS} {name} pendulums, {loss_words(0.05, burst_ms)}"
    return Finding(label, measured, "< 30 s", seconds < 30)


def _unscaled(design: lqglink.Design, answers: Connection) -> None:
    A, W, size = design.model.A, design.model.W, design.model.states
    P, Pi = (cvxpy.Variable((size, size), PSD=True) for _ in range(2))
    prior = A @ P @ A.T + W
    constraints = [
        cvxpy.trace(design.K.T @ design.G @ design.K @ P) + design.min_cost <= design.target_cost,
        prior - P >> 0,
        cvxpy.bmat([[P - Pi, P @ A.T], [A @ P, prior]]) >> 0,
    ]
    program = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(Pi)), constraints)
    answers.send("started")
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            program.solve(solver="CLARABEL")
    except cvxpy.SolverError:
        answers.send("fails")
        return
    error = (np.linalg.slogdet(W)[1] - program.value) / np.log(4) - design.lower_bound_bits
    verdict = "agrees" if abs(error) < 1e-3 else f"off by {error:+.3f} bit"
    answers.send(f"{time.perf_counter() - began:.2f} s, {verdict}")


def _unscaled_verdict(design: lqglink.Design) -> str:
    spawn = multiprocessing.get_context("spawn")
    answers, their_end = spawn.Pipe()
    process = spawn.Process(target=_unscaled, args=(design, their_end))
    process.start()
    answers.recv()
    verdict = answers.recv() if answers.poll(_PATIENCE) else f"no answer in {_PATIENCE} s"
    process.kill()
    process.join()
    return verdict


def _margins(name: str, design: lqglink.Design) -> Finding:
    began = time.perf_counter()
    lqglink.gain_margin(replace(design))  # A copy's are not cached, and both are found at once.
    seconds = time.perf_counter() - began
    return Finding(f"margins: {name}", f"{seconds:.2f} s", "< 1 s", seconds < 1)


def designs() -> Findings:
    logging.getLogger("lqglink").setLevel(logging.ERROR)
    lqglink.solve(lqglink.load_problem("pendulum"))
    for name, problem, percent in _cases():
        began = time.perf_counter()
        design = lqglink.solve(problem, excess=percent)
        seconds, limit = time.perf_counter() - began, 1 if len(problem.A) <= 12 else 10
        measured = f"{seconds:.2f} s ({design.solver}); unscaled: {_unscaled_verdict(design)}"
        yield Finding(f"design: {name}", measured, f"< {limit} s", seconds < limit)
        if len(problem.A) >= _LARGE:
            yield _margins(name, design)
    logging.getLogger("lqglink").setLevel(logging.WARNING)  # The advice takes its time too.
    for name, coupling in (("separate", 0.0), ("coupled", 0.02)):
        for burst_ms in (None, 50):
            yield _for_loss(name, coupling, burst_ms)
    logging.getLogger("lqglink").setLevel(logging.ERROR)
