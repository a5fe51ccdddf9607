"""Whether the loop was under control, and advice where the plant or link was not as designed."""

import math
from collections import Counter
from collections.abc import Sequence

from lqglink.results.statistics import Average
from lqglink.results.tally import Tally
from lqglink_common.design import LATE_TO_MENTION, is_well_past
from lqglink_common.serial_timing import line_room
from lqglink_common.transport.tcp_traffic import RESENDING

UNDER_CONTROL = "The loop was under control."

_WELL_OVER_TARGET = 1.5
_STUCK_SAMPLES = 100
_MANY = 0.05  # as a share of the samples


def failure_of(tally: Tally) -> str | None:
    """Why a run that came to its end without an error has failed all the same."""
    if tally.divergence.verdict:
        return tally.divergence.verdict
    for role, count in tally.open_samples.items():
        if count > tally.samples[role] / 2:
            share = count / tally.samples[role]
            return f"the loop was open for {share:.0%} of its samples: {_why_open(tally, role)}"
    if (saturated := _saturation(tally)) and (overcost := _overcost(tally)):
        return (
            f"an input was at its limit for {saturated:.0%} of the samples, and the loop "
            f"{overcost}; check the load, the limits and the sign of B"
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
    if (stuck := tally.stuck_readings.samples) >= _STUCK_SAMPLES:
        faults.append(f"ended on {stuck:,} equal readings, so its sensor may be stuck")
    if not faults and cost is None and tally.info.state_known:
        return "The run is too short to tell whether the loop was under control."
    verdict = f"The loop {' and '.join(faults)}." if faults else UNDER_CONTROL
    if cost is None and not tally.info.state_known:
        unknown = "The driver reads outputs, so whether the state was held is not known."
        return f"{verdict if faults else 'The loop was closed.'} {unknown}"
    return verdict


def _saturation(tally: Tally) -> float | None:
    """The share of samples with a saturated input, if that is most of them."""
    share, samples = tally.saturated_samples, tally.samples["plant"]
    return share / samples if share > samples / 2 else None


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


def link_check(tally: Tally) -> list[str]:
    design, notices = tally.design, []
    if cause := slow_driver(tally):
        return [f"Deadlines were missed because {cause}. Speed it up, or design with a longer dt."]
    packets = max(tally.sent.count, tally.used.count + (tally.lost_packets or 0))
    too_late = tally.late_packets - tally.used_late
    if is_well_past(lost := (tally.lost_packets or 0) - too_late, packets, design.loss):
        advice = f" If that is usual, design with --loss {lost / packets:.2g}."
        outages = {"watchdog", "rejoined", "left"} & {event.kind for event in tally.events}
        if outages or tally.samples["controller"] < 0.9 * tally.samples["sensor"]:
            advice = " That includes the time of an outage."
        notices.append(
            f"The link lost {lost / packets:.1%} of the packets, and the design allows for "
            f"{100 * design.loss:g}%.{advice if lost < 0.9 * packets else ''}"
        )
    period, needed = 1000 * (design.model.dt or 0.0), 0
    if is_well_past(tally.late_packets, packets, LATE_TO_MENTION):
        needed = design.delay_samples + max(tally.lateness, key=tally.lateness.__getitem__)
        late = f"{tally.late_packets / max(packets, tally.late_packets):.0%} of the packets"
    overdue = tally.overdue.milliseconds()
    if overdue and is_well_past(
        count := tally.overdue.counts.sum(), tally.samples["plant"], LATE_TO_MENTION
    ):
        needed = max(needed, math.ceil(overdue["median"] / period))
        late = f"{count / tally.samples['plant']:.0%} of the inputs"
    if needed:
        notices.append(
            f"{late} came later than the design's delay of {design.delay_samples * period:g} ms. "
            f"If that is usual, design with --delay {needed * period:g}."
        )
    return notices


def wire_check(tally: Tally, wire_bytes: int | None) -> list[str]:
    design, totals, notices = tally.design, sum(tally.link_totals.values(), Counter[str]()), []
    if (lost := totals["tcp_lost_segments"]) > 0:
        notices.append(f"TCP had to resend {lost:,} lost segment{'s' * (lost > 1)}. {RESENDING}")
    if wire_bytes and (remote := totals["remote_plant_bytes"]) > wire_bytes:
        notices.append(
            f"The plant's links carried {remote / wire_bytes:.3g} times the measured link's bytes "
            "over the network. With a --driver at the sensor and one at the controller, nothing "
            "else has to cross it."
        )
    if design.baud and (sizes := tally.sent.sizes):
        keyed = tally.info.authenticated or tally.info.link != "serial"
        room = line_room(design.stride * (design.model.dt or 0.0), design.baud, keyed)
        overlong = sum(count for size, count in sizes.items() if size > room)
        if is_well_past(overlong, sizes.total(), 0):
            notices.append(
                f"{overlong / sizes.total():.0%} of the packets are too long for their interval at "
                f"{design.baud} baud. On the line in real time, each is late and the next is "
                "skipped. Raise W, as `lqglink fit` does, and design again."
            )
    return notices


def set_point_check(tally: Tally) -> list[str]:
    schedule, dt = tally.info.set_point, tally.design.model.dt
    if not (schedule and tally.tracking and 0 <= tally.tracking.last_sample < schedule[0][0]):
        return []
    first = f"{schedule[0][0] * dt:g} s" if dt else f"sample {schedule[0][0]:.0f}"
    return [f"The run ended before the set-point's first change, which is at {first}."]
