"""The certified bound and `--interval auto`, on lightly damped chains that are sampled fast."""

import time
from contextlib import suppress

import numpy as np

import lqglink
from lqglink.synthesis.candidates import predicted_bits
from measuring import Finding, Findings

_CHAINS = (
    (8, 100),
    (8, 10_000),
    (20, 1000),
    (34, 100),
    (34, 1000),
    (60, 100),
    (60, 1000),
    (60, 10_000),
)
_SCAN = np.unique(np.geomspace(1, 1000, 150).round())


def _chain(states: int, hertz: int) -> lqglink.Problem:
    random, masses = np.random.default_rng(states), states // 2
    springs = random.uniform(0.5, 2, masses + 1)
    S = np.diag(springs[:-1] + springs[1:]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    S /= random.uniform(0.5, 2, (masses, 1))
    A = np.block([[0 * S, np.eye(masses)], [-S, -0.01 * S]])
    return lqglink.Problem(A, np.eye(states)[masses], 1, 1, 1, time="continuous", dt=1 / hertz)


def _best_of_scan(problem: lqglink.Problem) -> float:
    best = np.inf
    for interval in _SCAN[::-1]:
        if 1 / interval > best:  # A packet takes a bit or more.
            break
        with suppress(lqglink.InputError):
            design = lqglink.solve(problem, interval=int(interval), solver="riccati")
            best = min(best, predicted_bits(design))
    return best


def bounds() -> Findings:
    for states, hertz in _CHAINS:
        problem, name = _chain(states, hertz), f"chain of {states} states at {hertz:,} Hz"
        design = lqglink.solve(problem)
        gap = design.packet_information_bits / design.lower_bound_bits - 1
        text = f"{gap:.1e} above the bound, at rank {design.rank}"
        yield Finding(name, text, "0 to 5e-3", 0 <= gap <= 5e-3)
        began = time.perf_counter()
        design = lqglink.solve(problem, interval="auto")
        seconds, ratio = (
            time.perf_counter() - began,
            predicted_bits(design) / _best_of_scan(problem),
        )
        text = f"{design.interval}, in {seconds:.1f} s; {ratio:.3f} times a scan's best"
        yield Finding("  --interval auto", text, "15 s, 1.03", seconds < 15 and ratio < 1.03)
