"""`solve`: from a problem and a target to a design."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Literal

import numpy as np

from lqglink.problems.problem import Problem, model_of
from lqglink.synthesis.intervals import Planner
from lqglink.synthesis.rate_problem import every_nth_sample
from lqglink.synthesis.regulator import Regulator, regulate
from lqglink.synthesis.solvers import best_quantizer, check_solver, solver_order
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import choose_coder, make_coder
from lqglink_common.design import MAX_INTERVAL, Design, Model
from lqglink_common.errors import InputError, whole_number

DEFAULT_EXCESS_PERCENT = 5.0
Interval = int | Literal["auto"]

# Closer to the minimum than this share, a target is lost in the round-off of the minimum.
_LEAST_SHARE = 1e-13
_MOST_SHARE = 1e12
_MUCH = 0.15


def solve(
    problem: Problem,
    cost: float | None = None,
    *,
    excess: float | None = None,
    bitrate: float | None = None,
    interval: Interval = 1,
    solver: str = "auto",
    coder: str = "gaussian",
    cutoffs: Sequence[int] | None = None,
) -> Design:
    """Find the design with the fewest bits that meets a target, and check that it does.

    Give one target: `cost` (γ itself), `excess` (percent above the minimum cost; 5 if none is
    given) or `bitrate` (bits per second, for the least cost within that budget). A packet goes
    out every `interval` samples; "auto" picks the best for `coder`, which the design remembers.
    """
    if not isinstance(problem, Problem):
        raise InputError("solve takes a Problem; make one with load_problem or Problem")
    settings = choose_coder(CoderSettings(), coder, cutoffs=cutoffs)
    return design_for(model_of(problem), cost, excess, bitrate, interval, solver, settings)


def design_for(
    model: Model,
    cost: float | None,
    excess: float | None,
    bitrate: float | None,
    interval: Interval,
    solver: str,
    coder: CoderSettings,
) -> Design:
    targets = {"cost": cost, "excess": excess, "bitrate": bitrate}
    given = {name: value for name, value in targets.items() if value is not None}
    if len(given) > 1:
        raise InputError(f"give one target, not both {' and '.join(given)}")
    for name, value in given.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value!r}")
    interval = checked_interval(interval)
    check_solver(solver)

    regulator = regulate(model)
    planner = Planner(regulator, coder)
    if bitrate is not None:
        interval, cost = _within_budget(planner, bitrate, interval)
    elif cost is None:
        percent = DEFAULT_EXCESS_PERCENT if excess is None else excess
        cost = regulator.min_cost * (1 + percent / 100)
    _check_target(regulator.min_cost, cost)
    if interval == "auto":
        interval, _ = planner.best_interval(cost - regulator.min_cost)
    return _design(regulator, float(cost), interval, solver, coder)


def checked_interval(interval: Interval) -> Interval:
    return interval if interval == "auto" else whole_number("interval", interval, 1, MAX_INTERVAL)


def predicted_bits(design: Design) -> float:
    """The bits per sample that the design's coder should spend in the long run."""
    if design.rank == 0:
        return 0.0
    return make_coder(design.sigmas, design.coder).expected_bits(design.sigmas) / design.interval


def interval_advice(design: Design, bits_per_sample: float) -> list[str]:
    """A sentence for a design that sends every sample, where sending less often would save much."""
    room = design.lower_bound_bits < (1 - _MUCH) * bits_per_sample
    if design.interval > 1 or design.rank == 0 or not room:
        return []
    planner = Planner(regulate(design.model), CoderSettings(design.coder.name))
    saving = planner.quick_saving(design.target_cost - design.min_cost)
    if saving < _MUCH:
        return []
    return [f"--interval auto would meet the same cost with about {saving:.0%} fewer bits."]


def _check_target(min_cost: float, cost: float) -> None:
    if cost <= min_cost * (1 + _LEAST_SHARE):
        place = "at or below" if cost <= min_cost else "within round-off of"
        raise InputError(
            f"the cost target {cost:.10g} is {place} the minimum cost, γ_min = {min_cost:.10g}, "
            "which takes unlimited bits; choose a higher --cost, or an --excess above 0"
        )
    if min_cost and cost > min_cost * _MOST_SHARE:
        raise InputError(
            f"the cost target may be at most {_MOST_SHARE:g} times γ_min = {min_cost:g}"
        )


def _within_budget(planner: Planner, bitrate: float, interval: Interval) -> tuple[int, float]:
    regulator = planner.regulator
    dt = regulator.model.dt
    if dt is None:
        raise InputError("a bitrate in bits per second needs dt, the sample time (--dt)")
    floor = float(np.log2(np.maximum(1.0, abs(np.linalg.eigvals(regulator.A)))).sum()) / dt
    if bitrate <= floor:
        raise InputError(
            f"{bitrate:g} bits per second cannot control this plant: any scheme needs more than "
            f"{floor:.4g}"
        )
    if interval == "auto":
        interval, excess = planner.best_for_budget(bitrate * dt)
        advice = "raise the bitrate"
    else:
        too_often = bitrate * dt * interval < 1 and floor > 0
        excess = math.inf if too_often else planner.least_excess(bitrate * dt, interval)
        advice = "a packet takes at least one bit, so use --interval auto or raise the bitrate"
    if excess == math.inf:
        raise InputError(
            f"no design at interval {interval} fits {bitrate:g} bits per second; {advice}"
        )
    return interval, regulator.min_cost + excess


def _design(
    regulator: Regulator, cost: float, interval: int, solver: str, coder: CoderSettings
) -> Design:
    excess = cost - regulator.min_cost
    problem = every_nth_sample(regulator, interval, excess)
    if not problem.allowance > 0:
        raise InputError(
            f"interval {interval} cannot meet the cost target {cost:.6g}: the least cost that it "
            f"allows is {cost - problem.allowance:.6g}; raise the target or use --interval auto"
        )
    quantizer, used = best_quantizer(problem, solver_order(solver, problem, regulator.min_cost))
    lower_bound = quantizer.least_bits
    if interval > 1:
        every = every_nth_sample(regulator, 1, excess)
        solvers = solver_order(solver, every, regulator.min_cost)
        lower_bound = best_quantizer(every, solvers)[0].least_bits
    if coder.cutoffs is not None:
        make_coder(quantizer.sigmas, coder)  # Refuse now what every node would refuse later.
    return Design(
        model=regulator.model,
        K=regulator.K,
        G=regulator.G,
        sensor_gain=regulator.sensor_gain,
        channel=quantizer.channel / regulator.scale,
        filter_gain=quantizer.gain * regulator.scale[:, None],
        sigmas=quantizer.sigmas,
        interval=interval,
        min_cost=regulator.min_cost,
        target_cost=cost,
        predicted_cost=cost - (problem.allowance - quantizer.distortion),
        lower_bound_bits=lower_bound,
        packet_information_bits=quantizer.bits,
        solver=used,
        coder=coder,
    )
