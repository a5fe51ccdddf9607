"""For a refusal: the longest mean outage that the other options can be designed for."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

from lqglink.synthesis.candidates import candidates_for
from lqglink.synthesis.remedies import unlogged
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.covariances import dimension
from lqglink_common.design import EVENTS, MAX_REPEATS, Design, Model
from lqglink_common.errors import InputError

# In milliseconds: every number with two significant digits.
_ROUND = [float(f"{digits}e{power}") for power in range(-5, 8) for digits in range(10, 100)]
# Near the longest outage a design needs every repeat. Past this size, that search takes minutes.
_QUICK_DIMENSION = 120


def burst_advice(model: Model, spec: DesignSpec, solve: Callable[[DesignSpec], Design]) -> str:
    """It names an outage that was really solved for, or is empty if none would mend the refusal."""
    if not (spec.burst_ms and model.dt):
        return ""
    if spec.interval in ("auto", EVENTS) and not (spec.bitrate or spec.baud or spec.radio):
        # Both fall back on a packet in every sample, which is quicker to try.
        spec = replace(spec, interval=1, heartbeat=None)

    def grows_too_fast(burst_ms: float) -> bool:
        try:
            return candidates_for(model, replace(spec, burst_ms=burst_ms)).waiting(1) == math.inf
        except InputError:
            return True

    def solved(burst_ms: float) -> Design | None:
        try:
            with unlogged():
                return solve(replace(spec, burst_ms=burst_ms))
        except InputError:
            return None

    bursts = [each for each in _ROUND if 1000 * model.dt <= each < (spec.burst_ms or 0.0)]
    if not (bursts and (design := solved(bursts[0]))):
        return ""
    last = bisect_left(bursts, True, 1, key=grows_too_fast) - 1
    words = "the longest mean outage that would do is"
    if dimension(design, MAX_REPEATS) > _QUICK_DIMENSION:
        words = "the longest mean outage that would do, to within a factor of two, is"
        last = bisect_left(bursts, bursts[last] / 2)
        while last and not solved(bursts[last]):
            last = min(last - 1, bisect_left(bursts, bursts[last] / 2))
    elif not solved(bursts[last]):  # That one often does, where the cost may give way.
        last = bisect_left(bursts, True, 1, last, key=lambda burst: not solved(burst)) - 1
    burst = bursts[last]
    return f"With the other options as they are, {words} {burst:g} ms (--burst {burst:g})"
