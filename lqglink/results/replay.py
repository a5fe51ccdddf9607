"""The sensor's own filter, run again over a plant's rows, and the offset in its residuals."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats, Ints, copy
from lqglink_common.compiled import bind, kernel
from lqglink_common.covariances import residual_covariance
from lqglink_common.design import Design, Model
from lqglink_common.estimator import feedback
from lqglink_sensor.observer import A_GAP, Observer, new_observer, observe, predict_state

_SETTLING = 50  # samples, after a start or a gap, where the filter has a memory

Blocks = dict[str, dict[str, NDArray[Any]]]  # by role, then by column

UNEXPLAINED_OFFSET = (
    "The plant has a steady offset that `load` would not remove. Check the sign and size of B, the "
    "wiring, the operating point and the limits, and any input whose `load` is 0."
)

_FEWEST = 100  # samples
_CLEAR = 6.0  # standard errors
_WORTH_SAYING = 0.05  # of the target cost
_EXPLAINED = 0.8  # of the offset, by an input disturbance
_FOLLOWING = 20  # samples, in which the advised `load` follows a disturbance


class Block(Protocol):
    def __getitem__(self, column: str, /) -> NDArray[Any]: ...


class Replayed(NamedTuple):
    estimates: Floats
    residuals: Floats  # of each measurement, about what was expected
    is_settled: NDArray[np.bool]  # so that the residual shows only noise and the model's errors


class Replay:
    """It takes the rows in order. They may have gaps, and values that are NaN."""

    def __init__(self, model: Model, gain: Floats, state_known: bool) -> None:
        observer = new_observer(model, gain)
        self._measured = "output" if state_known and model.C is not None else "state"
        self._settling = _SETTLING if model.C is not None else 1
        self._states = len(observer.state)
        fixed = observer, np.zeros(2, np.int64), np.zeros(model.inputs), np.zeros(self._states)
        counts, table = np.zeros(0, np.int64), np.zeros((0, 0))
        self._replay = bind(_replay, *fixed, then=(counts, *[table] * 4, counts))

    def over(self, rows: Block) -> Replayed:
        samples, measurements = plain(rows["sample"]), plain(rows[self._measured])
        estimates, residuals = np.empty((len(samples), self._states)), np.empty_like(measurements)
        unbroken = np.empty_like(samples)
        self._replay(samples, measurements, plain(rows["input"]), estimates, residuals, unbroken)
        return Replayed(estimates, residuals, unbroken >= self._settling)


def plain(array: NDArray[Any]) -> NDArray[Any]:
    """As a kernel takes it."""
    return np.require(array, None, ("C", "A", "W"))


@kernel
def _replay(
    observer: Observer,
    progress: Ints,  # the next sample, and how many whole ones came just before it
    held: Floats,  # the last input that is known
    scratch: Floats,
    samples: Ints,
    measurements: Floats,
    inputs: Floats,
    estimates: Floats,
    residuals: Floats,
    unbroken: Ints,
) -> None:
    for row in range(len(samples)):
        is_measured, has_input = (
            not math.isnan(measurements[row, 0]),
            not math.isnan(inputs[row, 0]),
        )
        if samples[row] != progress[0] or not is_measured:
            progress[1] = 0
        if not progress[1]:
            observer.history[0] = A_GAP
        if is_measured:
            observe(observer, measurements[row])
        copy(observer.state, estimates[row])
        copy(observer.residual, residuals[row])
        unbroken[row] = progress[1]
        progress[0], progress[1] = samples[row] + 1, (progress[1] + 1) * (is_measured and has_input)
        if has_input:
            copy(inputs[row], held)
        if is_measured:  # Through a long gap, an unstable plant's prediction would overflow.
            predict_state(observer, held, scratch)


class Offset(NamedTuple):
    disturbance: Floats | None  # the steady one that explains it, if the input can counter that
    variances: Floats  # to give as the problem's `load`
    noise_ratio: float  # of the noise about the offset, to the model's


class Offsets:
    """Tells a steady offset from noise, by the mean of the residuals."""

    def __init__(self, design: Design) -> None:
        self._design, self._count, outputs = design, 0, design.model.outputs
        self._total, self._squares = np.zeros(outputs), np.zeros((outputs, outputs))

    def add(self, replayed: Replayed) -> None:
        is_settled = replayed.is_settled
        residuals = replayed.residuals if is_settled.all() else replayed.residuals[is_settled]
        self._count += len(residuals)
        with np.errstate(all="ignore"):
            self._total += np.ones(len(residuals)) @ residuals
            self._squares += residuals.T @ residuals

    def finding(self) -> Offset | None:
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
