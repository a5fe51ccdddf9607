"""Designs for event-triggered transmission. Their threshold is found by seeded simulation."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.candidates import Candidates, Trial, predicted_bits, trial, trial_length
from lqglink_common.design import EVENTS, MAX_INTERVAL, Design
from lqglink_sensor.encoder import EVENT_THRESHOLD

# With the default watchdog on top, a dead sensor is then noticed within a second.
_HEARTBEAT_SECONDS = 0.4
_HEARTBEAT_WITHOUT_DT = 40
_GROWTH_IN_A_SILENCE = 10.0
_INTERVALS_IN_A_SILENCE = 3

_FINER_CHANNELS = (1.0, 0.25, 0.03)  # shares of the allowance, for when the first rank is too low
_ROUGH_SHARE, _ROUGH_STEPS, _LAST_STEPS = 1 / 24, 14, 4
_CLOSE = 0.025  # in the logarithm of the excess
_TINY_SIGMA = 0.01  # A trial needs no good code, and this one's tables take no time to build.


def default_heartbeat(candidates: Candidates, excess: float) -> int:
    """Short enough for the watchdog and the plant's fastest growth, unless that would cost much."""
    dt, radius = candidates.regulator.model.dt, linear.spectral_radius(candidates.regulator.A)
    samples = _HEARTBEAT_SECONDS / dt if dt else _HEARTBEAT_WITHOUT_DT
    if radius > 1:
        samples = min(samples, math.log(_GROWTH_IN_A_SILENCE) / math.log(radius))
    longest = 1  # interval that meets the target, near enough
    while longest < MAX_INTERVAL / _INTERVALS_IN_A_SILENCE:
        if not candidates.waiting(longer := math.ceil(1.2 * longest)) < excess:
            break
        longest = longer
    return min(MAX_INTERVAL, max(round(samples), _INTERVALS_IN_A_SILENCE * longest))


def least_excess_of_events(
    candidates: Candidates, bits_per_sample: float, heartbeat: int | None
) -> float:
    """The least excess cost within this budget, or infinity if there is none."""
    waiting, min_cost = candidates.waiting(1), candidates.regulator.min_cost
    search, least = _Secant(math.log(0.1), slope=-0.4, stride=2.0), math.inf
    for _ in range(_ROUGH_STEPS):
        excess = waiting + min_cost * math.exp(search.place)
        design = EventSearch(
            candidates, excess, heartbeat or default_heartbeat(candidates, excess), True
        ).best
        bits = math.inf if design is None else predicted_bits(design)
        miss = search.step(math.log(max(bits, 1e-9) / bits_per_sample) + _CLOSE)
        least = min(least, excess) if bits <= bits_per_sample else least
        if abs(miss) < _CLOSE / 2:
            break
    return least


class EventSearch:
    """The highest threshold that meets `excess`."""

    def __init__(
        self, candidates: Candidates, excess: float, heartbeat: int, rough: bool = False
    ) -> None:
        self.best: Design | None = None
        self._excess, self._heartbeat, self._rough = excess, heartbeat, rough
        allowance = excess - candidates.waiting(1)
        for share in _FINER_CHANNELS:
            if ordinary := candidates.attempt(1, share * allowance):
                self.best = self._tuned(ordinary) if ordinary.rank else ordinary
            if self.best is not None:
                break

    def _tuned(self, ordinary: Design) -> Design | None:
        # Between packets the error is spread about evenly within the threshold.
        spread = math.sqrt(float(np.sum(ordinary.sigmas**2 / (1 + 12 * ordinary.sigmas**2))))
        search = _Secant(math.log(EVENT_THRESHOLD / (2.4 * spread)))
        length = trial_length(ordinary)
        stages = [(round(_ROUGH_SHARE * length), _ROUGH_STEPS), (length, _LAST_STEPS)]
        for samples, steps in stages[: 1 if self._rough else 2]:
            search.forget_last_point()
            for _ in range(steps):
                found = trial(self._design(ordinary, search.place), samples)
                aim = self._excess * (found.safe_share if samples == length else 1.0)
                if abs(miss := search.step(math.log(found.excess / aim))) < _CLOSE:
                    break
            else:
                if not miss < 0:
                    return None
                search.step_back()
                aim = found.excess
        return self._finished(self._design(ordinary, search.place), ordinary, found, aim)

    def _design(self, ordinary: Design, log_scale: float) -> Design:
        """The ordinary design's C, scaled, with J = P₊Cᵀ(CP₊Cᵀ)⁻¹, which corrects in full."""
        scale, gain = math.exp(log_scale), ordinary.filter_gain
        return replace(
            ordinary,
            channel=scale * ordinary.channel,
            filter_gain=gain @ np.linalg.inv(ordinary.channel @ gain) / scale,
            sigmas=_TINY_SIGMA * ordinary.sigmas / ordinary.sigmas.max(),
            interval=EVENTS,
            heartbeat=self._heartbeat,
        )

    def _finished(self, design: Design, ordinary: Design, found: Trial, excess: float) -> Design:
        # Within the threshold, every component has about the same room.
        shape = ordinary.sigmas / np.sqrt(1 + 12 * ordinary.sigmas**2)
        energy = found.innovation_ratio * float(np.sum(design.sigmas**2))
        if found.packets_per_sample > 0.8:
            shape = ordinary.sigmas
        return replace(
            design,
            sigmas=shape * math.sqrt(energy) / np.linalg.norm(shape),
            event_rate=found.packets_per_sample,
            predicted_cost=design.min_cost + excess,
        )


class _Point(NamedTuple):
    place: float
    miss: float


class _Secant:
    """Towards the zero of a noisy function that falls as `place` rises, and may be infinite."""

    def __init__(self, place: float, slope: float = -1.5, stride: float = 1.0) -> None:
        self.place, self._slope, self._stride = place, slope, stride
        self._last: _Point | None = None

    def step(self, miss: float) -> float:
        last, self._last = self._last, _Point(self.place, miss)
        if last and math.isfinite(miss - last.miss) and abs(self.place - last.place) > 0.02:
            self._slope = min(max((miss - last.miss) / (self.place - last.place), -3.0), -0.15)
        self.place += min(max(-miss / self._slope, -self._stride), self._stride)
        return miss

    def step_back(self) -> None:
        self.place = self._last.place if self._last else self.place

    def forget_last_point(self) -> None:
        self._last = None
