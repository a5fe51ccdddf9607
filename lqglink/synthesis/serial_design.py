"""The least cost on a serial line, where a frame's time is both a delay and a least interval."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lqglink.synthesis.candidates import Candidates, safe_share
from lqglink.synthesis.intervals import Planner
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.coders.gaussian import length_shares
from lqglink_common.design import MAX_INTERVAL, Design
from lqglink_common.errors import InputError
from lqglink_common.packets import layout_of
from lqglink_common.serial_timing import (
    NO_DELAY,
    SHORTEST_PACKET,
    line_bytes,
    line_room,
    line_seconds,
)

_MOST_FULL = 0.97  # The two ends' baud rates may differ by this much.
_MOST_OVERLONG = 1e-3  # the share of packets that may take longer than their interval
# A finer quantizer than this gains nothing worth having, and leaves less room for a disturbance.
_CLOSE_ENOUGH = 1e-3  # to the least cost, as a share of it
_SPREADS = (1.0, 1.6, 2.5)


def best_for_line(candidates: Candidates, spec: DesignSpec, baud: int) -> Design:
    best: Design | None = None
    for interval, delay, room in _schedules(spec, baud, candidates.regulator.model.dt):
        these = replace(candidates, delay=delay)
        least_cost = these.least_cost(interval)
        finest = _CLOSE_ENOUGH * least_cost / (candidates.regulator.min_cost or 1.0)
        if not _can_beat(best, least_cost):
            break
        for spread in _SPREADS:
            found = Planner(these).cheapest(partial(_fits, room, spread), interval, finest)
            if found and _can_beat(best, found.predicted_cost):
                best, chosen = replace(found, code_spread=spread), these
            if not _can_beat(best, least_cost * (1 + _CLOSE_ENOUGH)):
                break
    if best is None:
        raise InputError(
            f"no design can control this plant at {baud} baud: it grows faster than frames get "
            "through; use a faster line"
        )
    excess = best.predicted_cost - best.min_cost
    if best.loss and best.rank:  # Rare runs of losses make a run's cost scatter.
        excess /= safe_share(best)
    bound = chosen.lower_bound_bits(excess)
    return replace(best, baud=baud, target_cost=best.min_cost + excess, lower_bound_bits=bound)


def _can_beat(best: Design | None, cost: float) -> bool:
    return cost < (best.predicted_cost if best else math.inf) * (1 - _CLOSE_ENOUGH)


def _schedules(spec: DesignSpec, baud: int, dt: float | None) -> Iterator[tuple[int, int, int]]:
    """Interval, delay, and the longest packet that keeps to both, from the quickest on."""
    if dt is None:
        raise InputError("--baud needs dt, the sample time (--dt)")
    size, least = SHORTEST_PACKET, spec.interval if isinstance(spec.interval, int) else 1
    while True:
        seconds = line_seconds(line_bytes(size, keyed=True), baud) / _MOST_FULL
        interval = max(least, math.ceil(seconds / dt))
        delay = math.ceil((seconds + spec.delay_ms / 1000) / dt - NO_DELAY)
        if max(interval, delay) > MAX_INTERVAL:
            if size == SHORTEST_PACKET:
                raise InputError(
                    f"at {baud} baud the delay would pass the limit of {MAX_INTERVAL:,} samples"
                )
            return
        seconds = min(interval * dt, (delay + NO_DELAY) * dt - spec.delay_ms / 1000)
        size = max(size, line_room(_MOST_FULL * seconds, baud))
        yield interval, delay, size
        size += 1


def _fits(room: int, spread: float, design: Design) -> bool:
    shares = each = length_shares(design.sigmas, spread, design.coder.table_bytes)
    for _ in range(design.repeats):
        shares = np.convolve(shares, each)
    bits = 8 * (room - layout_of(design).header_bytes) - (design.repeats > 0)
    return bool(shares[bits + 1 :].sum() <= _MOST_OVERLONG)
