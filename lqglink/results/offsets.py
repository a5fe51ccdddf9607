"""Telling a steady offset from noise, by the mean of a filter's residuals."""

from typing import NamedTuple

import numpy as np

from lqglink.results.screening import FEWEST, Screened
from lqglink_common.arrays import Floats
from lqglink_common.covariances import residual_covariance
from lqglink_common.design import Design
from lqglink_common.estimator import feedback
from lqglink_sensor.observer import new_observer

UNEXPLAINED_OFFSET = (
    "The plant has a steady offset that `load` would not remove. Check the sign and size of B, the "
    "wiring, the operating point and the limits, and any input whose `load` is 0. For a force that "
    "does not act where the inputs do, use `load` with a `C` that has no more outputs than inputs."
)

_CLEAR = 6.0  # standard errors
_PARTS = 16  # of each window, whose means show the standard error
_WORTH_SAYING = 0.05  # of the target cost
_EXPLAINED = 0.8  # of the offset, by an input disturbance
_FOLLOWING = 20  # samples, in which the advised `load` follows a disturbance


class Offset(NamedTuple):
    disturbance: Floats | None  # the steady one that explains it, if the input can counter that
    variances: Floats  # to give as the problem's `load`


class Offsets:
    """The mean and covariance of the usable residuals."""

    def __init__(self, design: Design) -> None:
        self._design, self.count, outputs = design, 0, design.model.outputs
        self._total, self._squares = np.zeros(outputs), np.zeros((outputs, outputs))
        self._parts, self._part_squares = 0, np.zeros(outputs)

    @property
    def is_known(self) -> bool:
        return self.count >= FEWEST and bool(np.isfinite(self._squares).all())

    @property
    def covariance(self) -> Floats:
        return self._squares / self.count - np.outer(self._total, self._total) / self.count**2

    @np.errstate(all="ignore")
    def add(self, screened: Screened) -> None:
        residuals = screened.residuals[screened.is_usable]
        if len(residuals) < _PARTS:
            return
        firsts = np.arange(_PARTS) * len(residuals) // _PARTS
        totals = np.add.reduceat(residuals, firsts)
        self.count += len(residuals)
        self._total += totals.sum(axis=0)
        self._squares += residuals.T @ residuals
        self._parts += _PARTS
        self._part_squares += 1 / np.diff(firsts, append=len(residuals)) @ totals**2

    def noise_ratio(self) -> float | None:
        """Of the noise about the mean, to the model's."""
        if not self.is_known:
            return None
        units = whitener(residual_covariance(self._design.model, self._design.sensor_gain))
        return max(0.0, float(np.sum(units @ self.covariance * units))) / max(1, len(units))

    def offset(self) -> Offset | None:
        """One that is beyond doubt, steady, and large enough to matter."""
        if not self.is_known:
            return None
        design, model, mean = self._design, self._design.model, self._total / self.count
        noise, observer = self.covariance, new_observer(model, design.sensor_gain)
        own = slice(model.states)
        drift = np.eye(model.states) - feedback(design, 1.0)[own, own]
        shift = np.linalg.solve(drift, observer.gain[own])
        weight = shift.T @ model.Q @ shift  # from a steady residual to its cost
        cost, negligible = mean @ weight @ mean, _WORTH_SAYING * design.target_cost
        # A mean that wanders or dies away differs from part to part.
        wander = (self._part_squares - self.count * mean**2) / (self._parts - 1)
        is_clear = (self.count * mean**2 > _CLEAR**2 * np.maximum(np.diag(noise), wander)).any()
        if not (is_clear and cost > negligible):
            return None
        if model.load is not None:
            return Offset(None, model.load)
        # The steady residual that each unit of disturbance would leave.
        lasting = np.eye(model.states) - model.A + model.A @ observer.gain @ observer.C
        modelled = residual_covariance(model, design.sensor_gain)
        units = whitener(noise + 1e-6 * (modelled + np.diag(mean**2)))
        residuals = observer.C @ np.linalg.solve(lasting, model.B)
        effect = units @ residuals
        distinct = _distinct_columns(effect)  # Of inputs that act alike, the first counts.
        inverse = np.zeros_like(effect.T)
        inverse[distinct] = np.linalg.pinv(effect[:, distinct])
        disturbance = inverse @ units @ mean
        explains = np.sum((effect @ disturbance) ** 2) > _EXPLAINED * np.sum((units @ mean) ** 2)
        left = mean - residuals @ disturbance  # It may be small, and yet cost the most.
        explains &= left @ weight @ left < max(negligible, (1 - _EXPLAINED) * cost)
        least, most = model.input_range
        explains &= (least <= -disturbance).all() & (-disturbance <= most).all()
        return Offset(disturbance if explains else None, np.sum(inverse**2, 1) / _FOLLOWING**2)


def _distinct_columns(matrix: Floats) -> list[int]:
    kept: list[int] = []
    for column in range(matrix.shape[1]):
        if np.linalg.matrix_rank(matrix[:, [*kept, column]], rtol=1e-9) > len(kept):
            kept.append(column)
    return kept


def whitener(covariance: Floats) -> Floats:
    """A row for each direction that has noise, in units of its deviation."""
    scale = np.sqrt(abs(np.diag(covariance)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    has_noise = values > 1e-10
    return (vectors[:, has_noise] / np.sqrt(values[has_noise])).T / scale
