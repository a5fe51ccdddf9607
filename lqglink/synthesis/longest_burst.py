"""For a refusal: the longest mean outage that the other options can be designed for."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

from lqglink.synthesis.candidates import candidates_for
from lqglink.synthesis.remedies import unlogged
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.design import EVENTS, Design, Model
from lqglink_common.errors import InputError

# In milliseconds: every number with two significant digits.
_ROUND = [float(f"{digits}e{power}") for power in range(-5, 8) for digits in range(10, 100)]


def longest_burst(
    model: Model, spec: DesignSpec, solve: Callable[[DesignSpec], Design]
) -> float | None:
    """One that was really solved for. None if shorter outages would not mend the refusal."""
    if not (spec.burst_ms and model.dt):
        return None
    if spec.interval in ("auto", EVENTS) and not (spec.bitrate or spec.baud or spec.radio):
        # Both fall back on a packet in every sample, which is quicker to try.
        spec = replace(spec, interval=1, heartbeat=None)

    def grows_too_fast(burst_ms: float) -> bool:
        try:
            return candidates_for(model, replace(spec, burst_ms=burst_ms)).waiting(1) == math.inf
        except InputError:
            return True

    def is_refused(burst_ms: float) -> bool:
        try:
            solve(replace(spec, burst_ms=burst_ms))
        except InputError:
            return True
        return False

    bursts = [each for each in _ROUND if 1000 * model.dt <= each < (spec.burst_ms or 0.0)]
    with unlogged():
        if not bursts or is_refused(bursts[0]):
            return None
        end = bisect_left(bursts, True, 1, key=grows_too_fast)
        if not is_refused(bursts[end - 1]):  # as is usual where the cost may give way
            return bursts[end - 1]
        return bursts[bisect_left(bursts, True, 1, end - 1, key=is_refused) - 1]
