"""`solve`: from a problem and a target to a design."""

import logging
import math
import sys
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, Literal

from lqglink.blas_threads import on_one_thread
from lqglink.problems.problem import Problem, model_of
from lqglink.results.summary import loss_words
from lqglink.synthesis import linear
from lqglink.synthesis.candidates import BURST_SHARE, Candidates, candidates_for, predicted_bits
from lqglink.synthesis.duty_cycle import warn_of_airtime, within_duty_cycle
from lqglink.synthesis.event_trigger import EventSearch, default_heartbeat, least_excess_of_events
from lqglink.synthesis.intervals import ENOUGH_SAVING, Planner
from lqglink.synthesis.longest_burst import burst_advice
from lqglink.synthesis.modes import noise_free_modes
from lqglink.synthesis.packet_loss import search_with_margin
from lqglink.synthesis.regulator import regulate
from lqglink.synthesis.robustness import warn_of_gain_margin
from lqglink.synthesis.serial_design import best_for_line
from lqglink.synthesis.spec import DesignSpec, Interval, takes_design_options
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import make_coder
from lqglink_common.covariances import MAX_DIMENSION, dimension, input_deviations
from lqglink_common.design import EVENTS, Design, Model
from lqglink_common.errors import InputError

log = logging.getLogger("lqglink")

DEFAULT_EXCESS_PERCENT = 5.0

_NOISE_FREE = (
    "W gives no noise to %s, so the filter takes that mode as known. If the real plant starts or "
    "drifts off in it, the loop will hardly correct that. Give its states a little noise in W."
)

# Closer to the minimum than this share, a target is lost in the round-off of the minimum.
_LEAST_SHARE = 1e-13
_MOST_SHARE = 1e12
_MUCH, _OFTEN = 0.15, 0.01
_ROUND_OFF = 1e-6
_GIVING_WAY, _BUDGET_TOLERANCE = (1.0, 1.03, 1.1, 1.3, 1.6, 2.1), 1.005


@takes_design_options
def solve(problem: Problem, cost: float | None = None, **options: Any) -> Design:
    """Find the design with the fewest bits that meets a target, and check that it does.

    Give one target: `cost` (γ itself), `excess` (percent above the minimum cost; 5 if none is
    given), `bitrate` (bits per second, for the least cost within that budget) or `baud` (for the
    least cost on a serial line of that speed). A packet goes out every `interval` samples; "auto"
    picks the best for `coder`, which the design remembers.
    With "events", one goes out only on a large innovation, or after `heartbeat` silent samples.
    The design allows for `delay_ms` from a measurement to its input, and for the share `loss` of
    its packets being lost, in outages of `burst_ms` on average if that is given. Its packets fit
    `duty_cycle`, on a radio with `air_rate` bits per second and `preamble_ms` before each frame.
    `table_bytes` bounds the gaussian coder's tables, for a small board.
    `cutoffs` and `precision` (32 or 64) are for the adaptive and markov coders, and `sorted` picks
    the adaptive coder's form of SFE code.
    """
    if not isinstance(problem, Problem):
        raise InputError("solve takes a Problem; make one with load_problem or Problem")
    return design_for(model_of(problem), DesignSpec(cost, **options))


@on_one_thread()
def design_for(model: Model, spec: DesignSpec, *, gives_advice: bool = True) -> Design:
    try:
        design = _for_link(model, spec)
    except InputError as error:
        if gives_advice and (advice := burst_advice(model, spec, partial(_for_link, model))):
            raise InputError(f"{error}. {advice}") from None
        raise
    if model.has_limits:
        _warn_of_saturation(design)
    if gives_advice:
        for mode in islice(noise_free_modes(model), 1):
            log.warning(_NOISE_FREE, mode)
        warn_of_gain_margin(design, spec, partial(_for_link, model))
        warn_of_airtime(design)
    return design


def _warn_of_saturation(design: Design) -> None:
    model = design.model
    for name, deviation, *limits in zip(
        model.input_names, input_deviations(design), *model.input_range, strict=True
    ):
        width = math.sqrt(2) * deviation
        if width and (share := sum(math.erfc(abs(at) / width) for at in limits) / 2) > _OFTEN:
            log.warning(
                "At rest, the noise alone would take %s to its limits in about %.0f%% of the "
                "samples. The target does not allow for that, and an unstable plant may be lost. "
                "Raise R, or widen the limits.",
                name,
                100 * share,
            )


def _for_link(model: Model, spec: DesignSpec) -> Design:
    if spec.radio:
        return within_duty_cycle(spec, spec.radio, partial(_for_target, model))
    return _for_target(model, spec)


def _for_target(model: Model, spec: DesignSpec) -> Design:
    candidates = candidates_for(model, spec)
    regulator = candidates.regulator
    if spec.baud is not None:
        searched = candidates if spec.solver == "auto" else replace(candidates, solver=spec.solver)
        return best_for_line(searched, spec, spec.baud)
    interval, cost = spec.interval, spec.cost
    if spec.bitrate is not None:
        interval, cost = _within_budget(candidates, spec.bitrate, spec)
    elif cost is None:
        percent = DEFAULT_EXCESS_PERCENT if spec.excess is None else spec.excess
        cost = regulator.min_cost * (1 + percent / 100)
    _check_reach(candidates, sys.float_info.max, 1)
    _check_target(regulator.min_cost, cost)
    excess = cost - regulator.min_cost
    _check_reach(candidates, cost, interval if isinstance(interval, int) else 1)
    if interval == "auto":
        aim = excess * (BURST_SHARE if candidates.loss_model.memory else 1.0)
        interval, _ = Planner(candidates).best_interval(aim)

    if spec.solver != "auto" or not (interval == EVENTS or spec.loss):
        candidates = replace(candidates, solver=spec.solver)
    if interval != EVENTS and not spec.loss:
        design = candidates.at(interval, excess - candidates.waiting(interval))
    elif spec.bitrate is None:
        design = _searched(candidates, excess, interval, spec.heartbeat)
    else:
        design, excess = _searched_within(candidates, excess, interval, spec)
        cost = regulator.min_cost + excess
    if spec.coder_settings != CoderSettings(spec.coder_settings.name):
        make_coder(design.sigmas, spec.coder_settings)  # Refuse now what every node would refuse.
    return replace(
        design, target_cost=float(cost), lower_bound_bits=candidates.lower_bound_bits(excess)
    )


@on_one_thread()
def interval_advice(design: Design, bits_per_sample: float) -> list[str]:
    """A sentence for a design that sends every sample, where sending less often would save much."""
    room = design.lower_bound_bits < (1 - _MUCH) * bits_per_sample
    if design.interval != 1 or design.loss or design.baud or design.rank == 0 or not room:
        return []
    candidates = Candidates(
        regulate(design.model), CoderSettings(design.coder.name), design.delay_samples
    )
    saving = Planner(candidates).quick_saving(design.target_cost - design.min_cost)
    if saving < _MUCH:
        return []
    share = f"about {saving:.0%}" if saving < ENOUGH_SAVING else f"at least {ENOUGH_SAVING:.0%}"
    return [f"--interval auto would meet the same cost with {share} fewer bits."]


def _searched(
    candidates: Candidates, excess: float, interval: int | Literal["events"], heartbeat: int | None
) -> Design:
    """For events or loss, where no formula gives the cost."""
    if interval == EVENTS:
        if design := EventSearch(
            candidates, excess, heartbeat or default_heartbeat(candidates, excess)
        ).best:
            return design
        design = _searched(candidates, excess, 1, None)
        log.warning("No threshold for events meets this cost, so a packet goes every sample.")
        return design
    search = search_with_margin(candidates, interval, excess)
    if search.best is not None:
        return search.best
    min_cost = candidates.regulator.min_cost
    finding = "every one that was tried diverges"
    if (candidate := candidates.attempt(interval, excess)) and dimension(
        candidate, 0
    ) > MAX_DIMENSION:
        raise InputError(
            f"a design for loss cannot be checked with {candidates.delay // interval} packets of "
            f"rank {candidate.rank} under way; raise --interval, or lower --delay"
        )
    if search.least_excess < math.inf:
        finding = (
            f"the best that was found costs {min_cost + search.least_excess:.6g}; raise the target"
        )
    cause = ", since the sensor mistakes the input while a packet is missing" * bool(
        candidates.loss
    )
    raise InputError(
        f"no design for {_conditions(candidates, interval)} meets the cost target "
        f"{min_cost + excess:.6g}{cause}: {finding}"
    )


def _searched_within(
    candidates: Candidates, excess: float, interval: int | Literal["events"], spec: DesignSpec
) -> tuple[Design, float]:
    """The last check may leave a margin that takes more bits, and then the cost must give way."""
    budget = (spec.bitrate or 0.0) * (candidates.regulator.model.dt or 0.0)
    for growth in _GIVING_WAY:
        design = _searched(candidates, growth * excess, interval, spec.heartbeat)
        if predicted_bits(design) <= budget * _BUDGET_TOLERANCE:
            return design, growth * excess
    raise InputError(
        f"no design for {_conditions(candidates, interval)} fits {spec.bitrate:g} bits per second; "
        "raise the bitrate"
    )


def _check_reach(candidates: Candidates, cost: float, interval: int) -> None:
    least_cost = candidates.least_cost(interval)
    if cost > least_cost:
        return
    conditions = _conditions(candidates, interval)
    if least_cost == math.inf:
        raise InputError(
            f"no design can control this plant with {conditions}: it grows faster than packets get "
            "through, whatever they hold"
        )
    percent = 100 * (least_cost / (candidates.regulator.min_cost or math.nan) - 1)
    advice = " or use --interval auto" * (interval > 1)
    raise InputError(
        f"{conditions} cannot meet the cost target {cost:.6g}: the least cost that it allows is "
        f"{least_cost:.6g}; raise the target past that (--excess {percent:.4g}){advice}"
    )


def _conditions(candidates: Candidates, interval: int | str) -> str:
    parts = [f"interval {interval}"] * (interval != 1)
    if candidates.delay:
        parts.append(
            f"a delay of {1000 * candidates.delay * (candidates.regulator.model.dt or 0):g} ms"
        )
    if candidates.loss:
        parts.append(loss_words(candidates.loss, candidates.burst_ms))
    return " with ".join(parts)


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


def _within_budget(
    candidates: Candidates, bitrate: float, spec: DesignSpec
) -> tuple[Interval, float]:
    regulator, planner, interval = candidates.regulator, Planner(candidates), spec.interval
    dt = regulator.model.dt
    if dt is None:
        raise InputError("a bitrate in bits per second needs dt, the sample time (--dt)")
    floor = linear.growth_bits(regulator.A) / dt
    if bitrate <= floor:
        raise InputError(
            f"{bitrate:g} bits per second cannot control this plant: any scheme needs more than "
            f"{floor:.4g}"
        )
    _check_reach(candidates, sys.float_info.max, interval if isinstance(interval, int) else 1)
    advice = "raise the bitrate"
    if interval == "auto":
        interval, excess = planner.best_for_budget(bitrate * dt)
    elif interval == EVENTS:
        excess = least_excess_of_events(candidates, bitrate * dt, spec.heartbeat)
        advice += " or the heartbeat"
    else:
        too_often = bitrate * dt * interval < 1 and floor > 0
        excess = math.inf if too_often else planner.least_excess(bitrate * dt, interval)
        advice = "a packet takes at least one bit, so use --interval auto or raise the bitrate"
    if excess == math.inf:
        raise InputError(
            f"no design at interval {interval} fits {bitrate:g} bits per second; {advice}"
        )
    return interval, regulator.min_cost + excess * (1 + _ROUND_OFF)
