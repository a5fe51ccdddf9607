"""The sensor's own filter, run again over a plant's rows."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats, Ints, copy
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_sensor.observer import A_GAP, Observer, new_observer, observe, predict_state

_SETTLING = 50  # samples, after a start or a gap, where the filter has a memory

Blocks = dict[str, dict[str, NDArray[Any]]]  # by role, then by column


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
