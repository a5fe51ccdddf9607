"""Designs whose packets fit a radio's duty cycle, and what would do where none does."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from lqglink.results.predicted_airtime import airtime_share, frame_airtime
from lqglink.synthesis.candidates import candidates_for, predicted_bits
from lqglink.synthesis.remedies import changed_options, rounded_up, unlogged, with_cost
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.airtime import PACKET_SHARE, DutyCycle
from lqglink_common.design import EVENTS, MAX_INTERVAL, Design
from lqglink_common.errors import InputError
from lqglink_common.packets import PACKET_PATIENCE

log = logging.getLogger("lqglink")

Solver = Callable[[DesignSpec], Design]

_TRIES = 8
_HEARTBEAT_SHARE = 1 / 4  # of the packets that fit, so that events have the rest
_OVER_WAITING = (1.1, 1.4, 2.0, 4.0, 10.0)  # the excess that a remedy asks for, over the least
_EVENTS_SAVE = 2  # about this factor in packets, against the longest interval at the same cost
_TO_SPARE = 1.02  # The bits of events are only found to about this.


def within_duty_cycle(spec: DesignSpec, duty_cycle: DutyCycle, solve: Solver) -> Design:
    """`solve` gives designs that carry the duty cycle, but pays no heed to it."""
    first = solve(spec)
    if design := _fitted(first, spec, solve):
        return design
    share, dt = airtime_share(first, predicted_bits(first)), first.model.dt or 0.0
    gap = dt / first.packets_per_sample
    with unlogged():
        other = _remedy(first, spec, solve)
    remedies = [changed_options(spec, other)] if other else []
    if (needed := rounded_up(share / PACKET_SHARE, share / PACKET_SHARE)) <= 1:
        remedies.append(f"--duty-cycle {needed:g}")
    advice = f"{', or '.join(remedies)} would do" if remedies else "It takes a faster radio"
    raise InputError(
        f"this design does not fit a duty cycle of {100 * duty_cycle.share:g}%: a frame of "
        f"{1000 * share * gap:.4g} ms every {gap:.4g} s is on air for {100 * share:.4g}% of the "
        f"time, and packets may take {100 * PACKET_SHARE * duty_cycle.share:g}%, since control "
        f"frames need the rest. {advice}. That assumes {duty_cycle.radio}"
    )


def warn_of_airtime(design: Design) -> None:
    if design.duty_cycle is None or not design.rank or not (dt := design.model.dt):
        return
    seconds = frame_airtime(design, design.duty_cycle, predicted_bits(design))
    if seconds > (design.delay_samples + PACKET_PATIENCE) * dt:
        log.warning(
            "A frame is on air for %.0f ms, and the design allows for a delay of %g ms, so on that "
            "radio every packet would be late. Give the link's whole delay as --delay.",
            1000 * seconds,
            1000 * design.delay_seconds,
        )


def _overload(design: Design) -> float:
    """The airtime of its packets, over what they may take."""
    allowed = PACKET_SHARE * design.duty_cycle.share if design.duty_cycle else math.inf
    return airtime_share(design, predicted_bits(design)) / allowed


def _fitting_gap(design: Design) -> int:
    """The fewest samples between packets of this size."""
    return math.ceil(_overload(design) / design.packets_per_sample)


def _fitted(design: Design, spec: DesignSpec, solve: Solver) -> Design | None:
    """Send less often, as far as the options leave that open. Rarer packets are longer."""
    for _ in range(_TRIES):
        if (overload := _overload(design)) <= 1:
            return design
        gap, other = _fitting_gap(design), None
        if spec.interval == EVENTS:
            heartbeat = min(MAX_INTERVAL, math.ceil(gap / _HEARTBEAT_SHARE))
            if spec.heartbeat is None and heartbeat > design.heartbeat:
                other = spec = replace(spec, heartbeat=heartbeat)
            elif spec.bitrate:
                spent = predicted_bits(design) / (design.model.dt or 1.0)
                other = spec = replace(spec, bitrate=spent / overload / _TO_SPARE)
        elif (spec.interval == "auto" or spec.baud) and gap <= MAX_INTERVAL:
            other = replace(spec, interval=gap)
        if other is None:
            break
        try:
            with unlogged():
                design = solve(other)
        except InputError:
            break
    return None


def _remedy(design: Design, spec: DesignSpec, solve: Solver) -> DesignSpec | None:
    """Options that were tried and fit: another schedule, or else a higher cost as well."""

    def fits(other: DesignSpec) -> bool:
        with suppress(InputError):
            return _fitted(solve(other), other, solve) is not None
        return False

    if (gap := _fitting_gap(design)) > MAX_INTERVAL or spec.baud:
        return None
    free = replace(spec, interval=EVENTS if spec.interval == EVENTS else "auto", heartbeat=None)
    if free != spec and fits(free):
        return free
    steady = math.ceil(gap / _EVENTS_SAVE) if spec.interval == EVENTS else gap
    least = candidates_for(design.model, spec).least_cost(steady)
    if spec.bitrate:
        free = replace(free, bitrate=None)
    for factor in _OVER_WAITING if least < math.inf else ():
        cost = design.min_cost + factor * (least - design.min_cost)
        other, cost = with_cost(free, cost, design.min_cost, design.min_cost)
        if cost > design.target_cost and fits(other):
            return other
    return None
