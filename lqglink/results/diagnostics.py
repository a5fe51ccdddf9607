"""Advice where the link, the driver, the schedule or the plant was not as the design needs."""

import math
from collections import Counter

from lqglink.results.margins import margin_advice
from lqglink.results.tally import Tally
from lqglink_common.design import LATE_TO_MENTION, is_well_past
from lqglink_common.serial_timing import line_room
from lqglink_common.transport.tcp_traffic import RESENDING

_MANY = 0.05  # as a share of the samples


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


def link_check(tally: Tally) -> list[str]:
    design, notices = tally.design, []
    if cause := slow_driver(tally):
        return [f"Deadlines were missed because {cause}. Speed it up, or design with a longer dt."]
    packets = max(tally.sent.count, tally.used.count + (tally.lost_packets or 0))
    too_late = tally.late_packets - tally.used_late
    if share := tally.bursts.excess_loss(lost := (tally.lost_packets or 0) - too_late, packets):
        advice = f" If that is usual, design with --loss {share:.2g}."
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


def margin_check(tally: Tally) -> list[str]:
    """For a plant that may differ from its model, and was lost for no cause that the run shows."""
    loss = tally.control.loss
    is_unexplained = loss.cause is None if loss else bool(tally.divergence.verdict)
    return margin_advice(tally.design) if is_unexplained and not tally.info.follows_model else []
