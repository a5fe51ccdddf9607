"""Whether a sensor's own readings show a loop under control, for when it hears no controller."""

import math

import numpy as np

from lqglink_common.covariances import stationary_covariance
from lqglink_common.design import Design
from lqglink_common.estimator import closed_loop_dc_gain
from lqglink_sensor.sensor import TwoWaySensor

_LEAST_SECONDS, _LEAST_SAMPLES = 30.0, 100  # that the mean is taken over
_MOST_LIMIT = 100.0  # times the target, for a plant that would run away
_MOST_COUNTED = 4.0  # times the limit, so that a step of the set-point or a knock soon fades


class ControlMonitor:
    """It holds the state's mean cost to a limit halfway between the design's and the open loop's.

    Halfway is by ratio.
    """

    def __init__(self, design: Design) -> None:
        model, self._target = design.model, design.target_cost
        spread = stationary_covariance(model.A, model.W)
        open_loop = math.inf if spread is None else float(np.trace(model.Q @ spread))
        ratio = math.sqrt(max(open_loop / self._target, 1.0)) if self._target else 1.0
        self._limit = self._target * min(ratio, _MOST_LIMIT)
        self._Q, self._dc_gain = model.Q, closed_loop_dc_gain(design)[: model.states]
        self._seconds = max(_LEAST_SECONDS, _LEAST_SAMPLES * (model.dt or 0.0))
        self.reset()

    @property
    def is_under_control(self) -> bool:
        return self._mean <= self._limit

    def reset(self) -> None:
        self._mean, self._watched_at = self._target, math.inf

    def watch(self, sensor: TwoWaySensor, now: float) -> None:
        tracker = sensor.end.estimator.tracker
        error = sensor.state - self._dc_gain @ tracker.feedforward[tracker.segment[0]]
        cost = float(np.fmin(error @ self._Q @ error, _MOST_COUNTED * self._limit))
        weight = -math.expm1(min(self._watched_at - now, 0.0) / self._seconds)
        self._mean, self._watched_at = self._mean + weight * (cost - self._mean), now
