"""What the residuals of the sensor's filter show over a run."""

from typing import NamedTuple

import numpy as np

from lqglink.results.replay import Block, Replayed
from lqglink_common.arrays import Floats
from lqglink_common.covariances import residual_covariance
from lqglink_common.design import Design
from lqglink_common.estimator import feedback
from lqglink_common.records.format import RunInfo
from lqglink_sensor.observer import new_observer

UNEXPLAINED_OFFSET = (
    "The plant has a steady offset that `load` would not remove. Check the sign and size of B, the "
    "wiring, the operating point and the limits, and any input whose `load` is 0."
)

_FEWEST = 100  # samples
_CLEAR = 6.0  # standard errors
_WORTH_SAYING = 0.05  # of the target cost
_EXPLAINED = 0.8  # of the offset, by an input disturbance
_FOLLOWING = 20  # samples, in which the advised `load` follows a disturbance


class Offset(NamedTuple):
    disturbance: Floats | None  # the steady one that explains it, if the input can counter that
    variances: Floats  # to give as the problem's `load`
    noise_ratio: float  # of the noise about the offset, to the model's


class Residuals:
    """Tells a steady offset from noise, by the mean of the residuals."""

    def __init__(self, design: Design, info: RunInfo) -> None:
        self._design, self._count, outputs = design, 0, design.model.outputs
        self._total, self._squares = np.zeros(outputs), np.zeros((outputs, outputs))

    def add(self, rows: Block, replayed: Replayed) -> None:
        is_settled = replayed.is_settled
        residuals = replayed.residuals if is_settled.all() else replayed.residuals[is_settled]
        self._count += len(residuals)
        with np.errstate(all="ignore"):
            self._total += np.ones(len(residuals)) @ residuals
            self._squares += residuals.T @ residuals

    def offset(self) -> Offset | None:
        """One that is both beyond doubt and large enough to matter."""
        if self._count < _FEWEST or not np.isfinite(self._squares).all():
            return None
        design, model, mean = self._design, self._design.model, self._total / self._count
        noise = self._squares / self._count - np.outer(mean, mean)
        observer, own = new_observer(model, design.sensor_gain), slice(model.states)
        drift = np.eye(model.states) - feedback(design, 1.0)[own, own]
        state = np.linalg.solve(drift, observer.gain[own] @ mean)
        is_clear = (self._count * mean**2 > _CLEAR**2 * np.diag(noise)).any()
        if not (is_clear and state @ model.Q @ state > _WORTH_SAYING * design.target_cost):
            return None
        modelled = residual_covariance(model, design.sensor_gain)
        units = _whitener(modelled)
        ratio = max(0.0, float(np.sum(units @ noise * units))) / len(units)
        if model.load is not None:
            return Offset(None, model.load, ratio)
        # The steady residual that each unit of disturbance would leave.
        lasting = np.eye(model.states) - model.A + model.A @ observer.gain @ observer.C
        whitener = _whitener(noise + 1e-6 * (modelled + np.diag(mean**2)))
        effect = whitener @ observer.C @ np.linalg.solve(lasting, model.B)
        distinct = _distinct_columns(effect)  # Of inputs that act alike, the first counts.
        inverse = np.zeros_like(effect.T)
        inverse[distinct] = np.linalg.pinv(effect[:, distinct])
        disturbance = inverse @ whitener @ mean
        explains = np.sum((effect @ disturbance) ** 2) > _EXPLAINED * np.sum((whitener @ mean) ** 2)
        least, most = model.input_range
        explains &= (least <= -disturbance).all() & (-disturbance <= most).all()
        return Offset(
            disturbance if explains else None, np.sum(inverse**2, 1) / _FOLLOWING**2, ratio
        )


def _distinct_columns(matrix: Floats) -> list[int]:
    kept: list[int] = []
    for column in range(matrix.shape[1]):
        if np.linalg.matrix_rank(matrix[:, [*kept, column]], rtol=1e-9) > len(kept):
            kept.append(column)
    return kept


def _whitener(covariance: Floats) -> Floats:
    """A row for each direction that has noise, in units of its deviation."""
    scale = np.sqrt(abs(np.diag(covariance)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    has_noise = values > 1e-10
    return (vectors[:, has_noise] / np.sqrt(values[has_noise])).T / scale
