"""The verdict on a run: whether it failed, and if not, whether the loop was under control."""

import math
from collections.abc import Sequence

import numpy as np

from lqglink.results.diagnostics import slow_driver
from lqglink.results.excursion import FAR, FEWEST_SAMPLES, Excursion
from lqglink.results.loss_of_control import Loss, times
from lqglink.results.statistics import Average
from lqglink.results.tally import Tally

UNDER_CONTROL = "The loop was under control."

_WELL_OVER_TARGET = 1.5
_STUCK_SAMPLES = 100
_SUDDEN = 10  # times the longest stretch of equal readings before
_FEW_KNOCKS = 3
_OUT_OF_CONTROL = "the loop was out of control from sample"


def failure_of(tally: Tally) -> str | None:
    """Why a run that came to its end without an error has failed all the same."""
    if tally.divergence.runaway or (tally.divergence.verdict and not _has_levelled_off(tally)):
        return tally.divergence.verdict
    for role, count in tally.open_samples.items():
        if count > tally.samples[role] / 2:
            share = count / tally.samples[role]
            return f"the loop was open for {share:.0%} of its samples: {_why_open(tally, role)}"
    if loss := _loss_of_control(tally):
        reason = "; ".join(filter(None, (loss.symptom, loss.cause)))
        return f"{_OUT_OF_CONTROL} {loss.sample:,}: {reason}"
    return None


def lost_at(tally: Tally) -> int | None:
    """The sample from which the loop was out of control until its end, if it was."""
    if loss := _loss_of_control(tally):
        return loss.sample
    excursion = tally.control.excursion
    has_diverged = tally.divergence.verdict and excursion and excursion.length
    return excursion.first_sample if excursion and has_diverged else None


def verdict_of(tally: Tally, error: str | None, cut_short: Sequence[str]) -> str:
    """`cut_short` has the roles whose last record has no ending."""
    if error:
        return f"The run failed: {error}.{_lead_up(tally, error)}"
    if cut_short:
        return f"The run is unfinished: the {cut_short[0]} was killed, or is still running."
    if not tally.samples["plant"]:
        return "Without samples from the plant, it is not known whether the loop was under control."
    if tally.is_joined and not (tally.samples["sensor"] and tally.samples["controller"]):
        absent = "controller" if tally.samples["sensor"] else "sensor"
        if not any(tally.open_samples.values()):
            return f"Without the {absent}'s record, it is not known whether the state was held."
    if faults := _reservations(tally):
        return f"The loop {' and '.join(faults)}."
    if tally.control.excursion is None:
        return "The run is too short to tell whether the loop was under control."
    return UNDER_CONTROL


def _lead_up(tally: Tally, error: str) -> str:
    """For a run that a limit, a driver or the check for divergence has ended."""
    if error.startswith(_OUT_OF_CONTROL) or (sample := lost_at(tally)) is None:
        return ""
    loss = _loss_of_control(tally)
    reason = f": {loss.cause or loss.symptom}" if loss else ""
    return f" It was out of control from sample {sample:,}{reason}."


def _has_levelled_off(tally: Tally) -> bool:
    """A limit cycle or a fallen plant may be far out, but has not diverged."""
    excursion = tally.control.excursion
    return bool(excursion and tally.control.loss and not excursion.is_rising)


def _loss_of_control(tally: Tally) -> Loss | None:
    return _frozen_sensor(tally) or tally.control.loss


def _reservations(tally: Tally) -> list[str]:
    turns = [event.kind for event in sorted(tally.events) if event.kind in ("watchdog", "resumed")]
    faults, excursion = [], tally.control.excursion
    if turns[-1:] == ["watchdog"]:
        faults.append("ended with its watchdog tripped")
    if count := max(tally.open_samples.values()):
        faults.append(f"was open for {count:,} of {max(tally.samples.values()):,} samples")
    unsettled = _unsettled(tally, excursion) if excursion else None
    if cost := (excursion and excursion.has_risen and unsettled) or _overcost(tally) or unsettled:
        faults.append(cost)
    share = tally.saturated_samples / tally.samples["plant"]
    if share > 0.5 and (excursion is None or excursion.saturated_share > 0.5):
        faults.append(f"had an input at its limit for {share:.0%} of its samples")
    if (stuck := tally.stuck_readings.samples) >= _STUCK_SAMPLES:
        faults.append(f"ended on {stuck:,} equal readings, so its sensor may be stuck")
    return faults


def _frozen_sensor(tally: Tally) -> Loss | None:
    """A coarse sensor on a quiet plant gives equal readings too, and so does one at the end of a
    move. But those do not follow a steady stretch of lively readings all of a sudden."""
    stuck, excursion = tally.stuck_readings, tally.control.excursion
    if not excursion or stuck.samples < max(FEWEST_SAMPLES, _SUDDEN * stuck.longest_before):
        return None
    course, place = excursion.course, excursion.course.end - stuck.samples
    earlier, later = course.cost(place - _STUCK_SAMPLES, place), course.cost(place - 10, place)
    if place < _STUCK_SAMPLES or earlier > FAR * max(1.0, later):
        return None
    cause = "the sensor is stuck, or the plant is against a stop"
    return Loss(course.sample_at(place), "the readings stopped changing", cause)


def _overcost(tally: Tally) -> str | None:
    tracking, target, excursion = tally.tracking, tally.design.target_cost, tally.control.excursion
    costs = tally.cost if tally.info.state_known else tally.estimated_cost
    steps = (tracking and tracking.steps_cost) or 0.0
    ratio = _well_over(costs, target + steps)
    where = " (with the set-point's steps allowed for)" * (steps > target / 100)
    if tracking and not ratio:
        ratio, where = _well_over(tracking.settled, target), " between the set-point's steps"
    if not ratio:
        return None
    if excursion and (ratio < excursion.chance_level or _is_only_transients(excursion)):
        return None
    return _cost_words(tally, ratio) + where


def _is_only_transients(excursion: Excursion) -> bool:
    """Whether a start-up, the steps and a few knocks are all that raised the cost."""
    course = excursion.course
    edges = np.linspace(0, course.end, 21)
    levels = course.level(edges[:-1], edges[1:])
    if min(np.median(levels), np.median(levels[-5:])) > _WELL_OVER_TARGET:
        return False
    edges = np.linspace(0, course.end, min(2000, math.ceil(course.end / excursion.window)) + 1)
    levels = course.level(edges[:-1], edges[1:])
    is_far = levels[(levels > FAR) | (levels < _WELL_OVER_TARGET)] > FAR
    transients = np.count_nonzero(is_far[1:] > is_far[:-1]) + is_far[:1].sum()
    return bool(0 < transients <= 1 + len(excursion.schedule) + _FEW_KNOCKS)


def _unsettled(tally: Tally, excursion: Excursion) -> str | None:
    """An excursion at the end that is no proof of a loss of control."""
    if not excursion.length or not (excursion.last_level > FAR or excursion.is_lasting):
        return None
    words = f"{_cost_words(tally, excursion.cost)} from sample {excursion.first_sample:,} on"
    return words + ", and the run ended too soon to tell whether it settles" * (
        not excursion.is_lasting
    )


def _cost_words(tally: Tally, ratio: float) -> str:
    return f"cost {'an estimated ' * (not tally.info.state_known)}{times(ratio)} its target"


def _well_over(costs: Average, target: float) -> float | None:
    """By how many times, if so. A run too short for a confidence interval is given wide room."""
    cost = costs.mean or 0.0
    is_over = cost - (costs.half_width or 0.75 * cost) > _WELL_OVER_TARGET * target
    return cost / target if is_over else None


def _why_open(tally: Tally, role: str) -> str:
    if role == "controller":
        due = max(tally.sent.count, math.ceil(tally.samples[role] / tally.design.longest_gap))
        return f"the controller got {tally.used.count:,} of {due:,} packets in time to use them"
    trips = [event.text for event in tally.events if event.kind == "watchdog"]
    cause = trips[-1].removesuffix("; holding the safe input") if trips else None
    absent = (
        "the controller was away"
        if tally.is_joined
        else "most inputs did not reach the plant in time"
    )
    return slow_driver(tally) or cause or absent
