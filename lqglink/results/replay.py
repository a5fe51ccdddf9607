"""The sensor's own filter, run again over a plant's rows."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats, Ints, add_product, copy, multiply, row_times
from lqglink_common.compiled import bind, kernel, portable
from lqglink_common.covariances import residual_covariance
from lqglink_common.design import Model
from lqglink_sensor.observer import (
    A_GAP,
    ACCEPTED,
    AGE,
    AGES,
    BEFORE,
    MISSING,
    REJECTED,
    Observer,
    drop_stale_state,
    new_observer,
    observe,
    predict_state,
)

OUTLYING = 6.0  # standard deviations, which Gaussian noise passes once in 500 million samples

_SETTLING = 50  # samples, after a start or a long gap, where the filter has a memory
_SHORT_GAP = 3  # samples; the longest burst of outliers, too
_RECOVERED = 0.05  # of a residual's variance

# The places in `progress`:
_NEXT_SAMPLE, _UNSETTLED, _UNUSED = 0, 1, 2

Blocks = dict[str, dict[str, NDArray[Any]]]  # by role, then by column
Mask = NDArray[np.bool]


class Block(Protocol):
    def __getitem__(self, column: str, /) -> NDArray[Any]: ...


class Replayed(NamedTuple):
    estimates: Floats
    residuals: Floats  # of each measurement, about what was expected; 0 where there was none
    is_settled: Mask  # so that the residual shows only noise and the model's errors
    is_rejected: Mask


class Spread(NamedTuple):
    """Of each value's residual."""

    centre: Floats
    deviation: Floats


class _Memory(NamedTuple):
    settling: int
    recovery: int
    progress: Ints
    held: Floats  # the last input that is known
    last_size: Floats  # of the last residual that was used; one number
    states: Floats  # three rows of room to work in


class Replay:
    """It takes the rows in order. They may have gaps, and values that are NaN."""

    def __init__(self, model: Model, gain: Floats, state_known: bool) -> None:
        self.observer = observer = new_observer(model, gain)
        self.column = reading_column(model, state_known)
        # F: how the filter forgets an error in its prediction.
        self.forgetting = observer.A - observer.A @ observer.gain @ observer.C
        self.settling = _SETTLING if model.C is not None else 1
        self.recovery = self._recovery(model, gain) if model.C is not None else 1
        self._memory = _Memory(
            self.settling,
            self.recovery,
            np.array([0, self.settling, 0]),
            np.zeros(model.inputs),
            np.full(1, math.inf),
            np.zeros((3, len(observer.state))),
        )
        self._fresh = observer.history.copy()
        self._no_spread = Spread(np.zeros(0), np.zeros(0))
        counts, table, flags = np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros(0, np.bool)
        then = self._no_spread, counts, table, table, Replayed(table, table, flags, flags)
        self._replay = bind(_replay, observer, self._memory, then=then)

    def restart(self, sample: int, state: Floats) -> None:
        """Forget all rows, and expect this state in this sample."""
        self.observer.state[:], self.observer.history[:] = state, self._fresh
        self._memory.progress[:] = sample, self.settling, 0
        self._memory.last_size[0] = math.inf

    def over(self, rows: Block, spread: Spread | None = None) -> Replayed:
        """With a `spread` it also rejects outliers by hindsight, which the sensor could not."""
        samples, readings = plain(rows["sample"]), plain(rows[self.column])
        estimates = np.empty((len(samples), len(self.observer.state)))
        flags = np.empty((2, len(samples)), np.bool)
        replayed = Replayed(estimates, np.empty_like(readings), flags[0], flags[1])
        self._replay(spread or self._no_spread, samples, readings, plain(rows["input"]), replayed)
        return replayed

    def _recovery(self, model: Model, gain: Floats) -> int:
        """For how many samples one missing reading widens the residuals."""
        observer, covariance = self.observer, residual_covariance(model, gain)
        error = observer.A @ observer.gain
        for samples in range(_SETTLING):
            seen = observer.C @ error
            if (np.sum(seen @ covariance * seen, 1) <= _RECOVERED * np.diag(covariance)).all():
                return samples
            error = self.forgetting @ error
        return _SETTLING


def reading_column(model: Model, state_known: bool) -> str:
    return "output" if state_known and model.C is not None else "state"


def plain(array: NDArray[Any]) -> NDArray[Any]:
    """As a kernel takes it."""
    return np.require(array, None, ("C", "A", "W"))


@kernel
def _replay(
    observer: Observer,
    memory: _Memory,
    spread: Spread,
    samples: Ints,
    readings: Floats,
    inputs: Floats,
    replayed: Replayed,
) -> None:
    progress = memory.progress
    for row in range(len(samples)):
        if samples[row] != progress[_NEXT_SAMPLE]:
            progress[_UNSETTLED], observer.history[AGE] = memory.settling, AGES[-1] + 1
        drop_stale_state(observer, observer.state)
        if len(spread.centre) and _is_outlier(observer, memory, spread, readings, inputs, row):
            fate = REJECTED
            for value in range(len(observer.residual)):
                expected = row_times(observer.C, value, observer.state)
                observer.residual[value] = readings[row, value] - expected
        else:
            fate = observe(observer, readings[row])
        copy(observer.state, replayed.estimates[row])
        for value in range(len(observer.residual)):
            replayed.residuals[row, value] = 0.0 if fate == MISSING else observer.residual[value]
        replayed.is_rejected[row] = fate == REJECTED
        replayed.is_settled[row] = fate == ACCEPTED and not progress[_UNSETTLED]
        if fate == ACCEPTED:
            progress[_UNSETTLED], progress[_UNUSED] = max(0, progress[_UNSETTLED] - 1), 0
        else:
            progress[_UNUSED] += 1
            is_short = progress[_UNUSED] <= _SHORT_GAP
            wait = progress[_UNSETTLED] + memory.recovery if is_short else memory.settling
            progress[_UNSETTLED] = min(wait, memory.settling)
        if math.isnan(inputs[row, 0]):
            progress[_UNSETTLED], observer.history[BEFORE] = memory.settling, A_GAP
        else:
            copy(inputs[row], memory.held)
        if observer.history[AGE] <= AGES[-1]:  # An unstable plant's prediction would overflow.
            predict_state(observer, memory.held, memory.states[0])
        progress[_NEXT_SAMPLE] = samples[row] + 1


@portable
def _is_outlier(
    observer: Observer, memory: _Memory, spread: Spread, readings: Floats, inputs: Floats, row: int
) -> bool:
    """A reading far from its prediction and from those around it.

    A real disturbance looks the same at first, but the next readings then bear it out.
    """
    if math.isnan(readings[row, 0]):
        return False
    size = _size(observer, spread, observer.state, readings[row])
    if size > OUTLYING and size > 2 * memory.last_size[0]:
        scratch, without, believed = memory.states[0], memory.states[1], memory.states[2]
        copy(observer.state, without)
        copy(observer.state, believed)
        for value in range(len(observer.residual)):
            residual = readings[row, value] - row_times(observer.C, value, without)
            for state in range(len(believed)):
                believed[state] += observer.gain[state, value] * residual
        for later in range(row + 1, min(row + 1 + _SHORT_GAP, len(readings))):
            u = memory.held if math.isnan(inputs[later - 1, 0]) else inputs[later - 1]
            for index in range(1, 3):
                multiply(observer.A, memory.states[index], scratch)
                add_product(observer.B, u, scratch)
                copy(scratch, memory.states[index])
            if not math.isnan(readings[later, 0]):
                rival = _size(observer, spread, believed, readings[later]) + OUTLYING / 2
                if _size(observer, spread, without, readings[later]) < min(size / 2, rival):
                    return True
    memory.last_size[0] = size
    return False


@portable
def _size(observer: Observer, spread: Spread, state: Floats, reading: Floats) -> float:
    """The largest residual that this state would leave, in deviations."""
    size = 0.0
    for value in range(len(reading)):
        residual = reading[value] - row_times(observer.C, value, state) - spread.centre[value]
        size = max(size, abs(residual) / spread.deviation[value])
    return size
