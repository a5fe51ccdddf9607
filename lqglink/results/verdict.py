"""Whether the loop was under control, and if not, why."""

import math
from collections.abc import Sequence

from lqglink.results.statistics import Average
from lqglink.results.tally import Tally

UNDER_CONTROL = "The loop was under control."

_WELL_OVER_TARGET = 1.5
_STILL_SAMPLES = 100
_MANY = 0.05  # as a share of the samples


def failure_of(tally: Tally) -> str | None:
    """Why a run that came to its end without an error has failed all the same."""
    if tally.divergence.verdict:
        return tally.divergence.verdict
    for role, count in tally.open_samples.items():
        if count > tally.samples[role] / 2:
            share = count / tally.samples[role]
            return f"the loop was open for {share:.0%} of its samples: {_why_open(tally, role)}"
    if (clipped := _saturation(tally)) and (overcost := _overcost(tally)):
        return (
            f"an input was at its limit for {clipped:.0%} of the samples, and the loop {overcost}; "
            "check the load, the limits and the sign of B"
        )
    return None


def verdict_of(tally: Tally, error: str | None, cut_short: Sequence[str]) -> str:
    """`cut_short` has the roles whose last record has no ending."""
    if error:
        return f"The run failed: {error}."
    if cut_short:
        return f"The run is unfinished: the {cut_short[0]} was killed, or is still running."
    if not tally.samples["plant"]:
        return "Without samples from the plant, it is not known whether the loop was under control."
    if tally.is_joined and not (tally.samples["sensor"] and tally.samples["controller"]):
        absent = "controller" if tally.samples["sensor"] else "sensor"
        if not any(tally.open_samples.values()):
            return f"Without the {absent}'s record, it is not known whether the state was held."
    turns = [event.kind for event in sorted(tally.events) if event.kind in ("watchdog", "resumed")]
    cost, faults = tally.cost.mean, []
    if turns[-1:] == ["watchdog"]:
        faults.append("ended with its watchdog tripped")
    if count := max(tally.open_samples.values()):
        faults.append(f"was open for {count:,} of {max(tally.samples.values()):,} samples")
    if overcost := _overcost(tally):
        faults.append(overcost)
    if share := _saturation(tally):
        faults.append(f"had an input at its limit for {share:.0%} of its samples")
    if (still := tally.stillness.samples) >= _STILL_SAMPLES:
        faults.append(f"ended on {still:,} equal readings, so its sensor may be stuck")
    if not faults and cost is None and tally.info.state_known:
        return "The run is too short to tell whether the loop was under control."
    verdict = f"The loop {' and '.join(faults)}." if faults else UNDER_CONTROL
    if cost is None and not tally.info.state_known:
        unknown = "The driver reads outputs, so whether the state was held is not known."
        return f"{verdict if faults else 'The loop was closed.'} {unknown}"
    return verdict


def _saturation(tally: Tally) -> float | None:
    """The share of samples with an input at its limit, if that is most of them."""
    clipped, samples = tally.clipped_samples, tally.samples["plant"]
    return clipped / samples if clipped > samples / 2 else None


def _overcost(tally: Tally) -> str | None:
    tracking, target = tally.tracking, tally.design.target_cost
    if times := _well_over(tally.cost, target + ((tracking and tracking.steps_cost) or 0.0)):
        return f"cost {times:.3g} times its target"
    if tracking and (times := _well_over(tracking.settled, target)):
        return f"cost {times:.3g} times its target between the set-point's steps"
    return None


def _well_over(costs: Average, target: float) -> float | None:
    """By how many times, if so. A run too short for a confidence interval is given wide room."""
    cost = costs.mean or 0.0
    is_over = cost - (costs.half_width or 0.75 * cost) > _WELL_OVER_TARGET * target
    return cost / target if is_over else None


def slow_driver(tally: Tally) -> str | None:
    """A driver that takes so much of each sample that many deadlines were missed."""
    if not tally.info.realtime or tally.late_inputs <= _MANY * tally.samples["plant"]:
        return None
    period = 1000 * (tally.design.model.dt or 0.0)
    for call, durations in (("read", tally.read_time), ("apply", tally.apply_time)):
        if (spread := durations.milliseconds()) and spread["median"] > period / 2:
            return (
                f"the driver's {call} takes {spread['median']:.3g} ms of a {period:.3g} ms sample"
            )
    return None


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
