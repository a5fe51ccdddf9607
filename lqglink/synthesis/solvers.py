"""Choosing a solver, and falling back to another."""

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.optimum import optimum
from lqglink.synthesis.program import mosek_is_licensed
from lqglink.synthesis.rate_problem import Quantizer, RateProblem, silent_quantizer
from lqglink_common.errors import InputError, unknown_name

SOLVERS = ("auto", "mosek", "clarabel", "scs", "riccati")
QUICKEST_FIRST = ["riccati", "clarabel"]

# `auto` starts with the paper's program where that is quick and exact.
_PROGRAM_STATES = 8
_PROGRAM_LEAST_SHARE = 1e-3


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise unknown_name("solver", solver, SOLVERS)
    if solver == "mosek" and not mosek_is_licensed():
        raise InputError("MOSEK is not installed, or has no licence; use --solver auto")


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
