"""Whether a sensor's own readings show a loop under control, for when it hears no controller."""

import math

import numpy as np

from lqglink_common.covariances import stationary_covariance
from lqglink_common.design import Design
from lqglink_common.estimator import closed_loop_dc_gain
from lqglink_sensor.sensor import TwoWaySensor

# The mean is taken over at least so many seconds, samples and time constants of the closed loop.
_SECONDS, _SAMPLES, _TIME_CONSTANTS = 30.0, 100, 30
_LEAST_LIMIT, _MOST_LIMIT = 2.0, 100.0  # times the target
_MOST_COUNTED = 2.0  # times the limit, so that a knock soon fades
_RECENT = 6  # A recent mean is so many times shorter.
_FALLING = 0.9  # of the whole mean, below which the recent one shows a response that dies away


class ControlMonitor:
    """It holds the state's mean cost to the geometric mean of the target and the open loop's."""

    def __init__(self, design: Design) -> None:
        model, self._target = design.model, design.target_cost
        spread = stationary_covariance(model.A, model.W)
        open_loop = math.inf if spread is None else float(np.trace(model.Q @ spread))
        ratio = math.sqrt(max(open_loop, 0.0) / self._target) if self._target else 1.0
        self._limit = self._target * min(max(ratio, _LEAST_LIMIT), _MOST_LIMIT)
        self._Q, self._dc_gain = model.Q, closed_loop_dc_gain(design)[: model.states]
        closed_loop = model.A + model.B @ design.K[:, : model.states]
        slowest = float(abs(np.linalg.eigvals(closed_loop)).max())
        samples = max(_SAMPLES, _TIME_CONSTANTS / max(1 - slowest, math.ulp(1)))
        self._seconds = max(_SECONDS, samples * (model.dt or 0.0))
        self.reset()

    @property
    def is_under_control(self) -> bool:
        """A cost that is falling counts too, as after a step of the set-point."""
        return self._clipped <= self._limit or self._recent < _FALLING * self._whole

    def reset(self) -> None:
        self._clipped = self._whole = self._recent = self._target
        self._watched_at = math.inf

    def watch(self, sensor: TwoWaySensor, now: float) -> None:
        tracker = sensor.end.estimator.tracker
        error = sensor.state - self._dc_gain @ tracker.feedforward[tracker.segment[0]]
        passed, self._watched_at = max(now - self._watched_at, 0.0) / self._seconds, now
        if math.isfinite(cost := float(error @ self._Q @ error)):
            weight = -math.expm1(-passed)
            self._clipped += weight * (min(cost, _MOST_COUNTED * self._limit) - self._clipped)
            self._whole += weight * (cost - self._whole)
            self._recent -= math.expm1(-_RECENT * passed) * (cost - self._recent)
