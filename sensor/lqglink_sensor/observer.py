"""The sensor's own Kalman filter, for where y = Cx + v, or there is a disturbance or a gate.

Call `observe` and then `predict_state` in every sample, with or without a reading. The *age* is how
many predictions have followed the last correction, so it is 1 as a rule. It picks the first row of
`GapTables` that is made for that age or more, or else the last. For one reading:

1. If a value is not finite, the reading is missing, and nothing changes.
2. The reading is an outlier if, for any value, |residual| is past both the row's limit and that
   value's `widened` limit. The last row has no limits. An outlier is rejected, and only counted,
   unless it is one of the first readings or two have been rejected since the last correction.
3. Otherwise the state is corrected with the row's gain. Each `widened` limit shrinks to 0.9 of
   itself. Then, where |residual| is past half the first row's limit, it is raised to 3·|residual|.
   So the gate passes the transient after a real disturbance or a glitch that got through, and
   noise that the model lacks.
"""

import math
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, Ints, add_product, copy, multiply, row_times
from lqglink_common.compiled import portable
from lqglink_common.covariances import prior_covariance
from lqglink_common.design import Model
from lqglink_common.disturbances import augmented
from lqglink_common.readings import MOST_REJECTIONS

AGES = 1, 2, 4, 8, 16, 32  # that the rows of the tables are made for; each doubles the last
WIDENING, NARROWING = 3.0, 0.9

_NEGLIGIBLE = 1e-12  # as a ratio of variances

# The places in an observer's `history`:
BEFORE = 0  # what has gone before this sample
AGE = 1
REJECTIONS = 2  # since the last correction
UNCHECKED = 3  # how many more readings pass the gate unseen
ALL_REJECTIONS = 4

# What has gone before a sample:
NO_MEASUREMENT, A_GAP, A_MEASUREMENT = 0, 1, 2

# What became of a reading:
ACCEPTED, REJECTED, MISSING = 0, 1, 2


class GapTables(NamedTuple):
    gains: Floats  # the Kalman gain for each of AGES; the first is the steady one
    limits: Floats  # on each |residual|, for all of AGES but the last; no rows without a gate
    first_readings: int  # that it takes to find a plant, which may start anywhere


class Observer(NamedTuple):
    is_on: bool  # or else the measurement is the state
    A: Floats
    B: Floats
    C: Floats
    gain: Floats
    tables: GapTables
    plant_states: int  # those before the disturbances
    state: Floats
    residual: Floats
    widened: Floats
    history: Ints


def new_observer(model: Model, gain: Floats) -> Observer:
    """Even one that is off can be run, to see the noise."""
    whole, tables = augmented(model), gap_tables(model, gain)
    return Observer(
        is_on=whole.C is not None or model.outlier_gate is not None,
        A=np.ascontiguousarray(whole.A),
        B=np.ascontiguousarray(whole.B),
        C=np.eye(model.states) if whole.C is None else np.ascontiguousarray(whole.C),
        gain=tables.gains[0],
        tables=tables,
        plant_states=model.states,
        state=np.zeros(whole.states),
        residual=np.zeros(model.outputs),
        widened=np.zeros(model.outputs),
        history=np.array([NO_MEASUREMENT, 1, 0, tables.first_readings, 0]),
    )


def gap_tables(model: Model, gain: Floats) -> GapTables:
    """All that the filter precomputes. `gain` is the design's `sensor_gain`."""
    whole, identity = augmented(model), np.eye(model.states)
    limits = np.zeros((0, model.outputs))
    with np.errstate(all="ignore"):
        if whole.C is None or whole.V is None:
            C, V, error = identity, 0 * identity, 0 * identity
            gains = [identity] * len(AGES)
        else:
            C, V, kept = whole.C, whole.V, np.eye(whole.states) - gain @ whole.C
            error = kept @ prior_covariance(model, gain) @ kept.T + gain @ V @ gain.T
            priors = _grown(whole.A, error, whole.W)[1:]
            gains = [gain, *(_kalman_gain(C, V, prior, gain) for prior in priors)]
        if model.outlier_gate is not None:
            limits = model.outlier_gate * np.sqrt(_variances(whole, C, V, error))
    limits = np.nan_to_num(limits, nan=1e30).clip(max=1e30)  # A board's floats hold that much.
    return GapTables(np.array(gains, order="C"), limits, 1 if whole.C is None else 2)


def _grown(A: Floats, error: Floats, noise: Floats) -> list[Floats]:
    """The covariance of an error after each of AGES."""
    covariances = []
    for _ in AGES:
        covariances.append(A @ error @ A.T + noise)
        A, noise = A @ A, A @ noise @ A.T + noise
    return covariances


def _kalman_gain(C: Floats, V: Floats, prior: Floats, steady: Floats) -> Floats:
    """The steady gain, on its own, would overcorrect speeds and disturbances after a gap.

    It still serves for any direction of the residual that has no noise.
    """
    spread = C @ prior @ C.T + V
    if not np.isfinite(spread).all():
        return steady
    scale = np.sqrt(abs(np.diag(spread)))
    scale[scale == 0] = 1.0
    scales = np.outer(scale, scale)
    inverse = np.linalg.pinv(spread / scales, 1e-10, hermitian=True) / scales
    return steady + (prior @ C.T - steady @ spread) @ inverse


def _variances(whole: Model, C: Floats, V: Floats, error: Floats) -> Floats:
    """Of each value's residual, for all of AGES but the last.

    Where the model has none, round-off or a lost packet would pass for an outlier. So such a value
    takes that of the next age. If noise never reaches it, it takes what an error in the inputs
    would cause that is too small to show in the other values.
    """

    def by_age(error: Floats, noise: Floats) -> Floats:
        return np.array([np.sum(C @ P * C, 1) for P in _grown(whole.A, error, noise)[:-1]])

    variances = abs(by_age(error, whole.W) + np.diag(V))
    is_noiseless, mistaken = variances[-1] == 0, np.zeros_like(variances)
    for column in whole.B.T if is_noiseless.any() else ():
        effect = abs(by_age(0 * error, np.outer(column, column)))
        if (shown := np.max(effect[-1] / variances[-1], initial=0, where=~is_noiseless)) > 0:
            mistaken += effect / shown
    variances[:, is_noiseless] = mistaken[:, is_noiseless]
    for row in reversed(range(len(variances) - 1)):
        later = variances[row + 1]
        variances[row] = np.where(variances[row] > _NEGLIGIBLE * later, variances[row], later)
    return np.maximum(variances, _NEGLIGIBLE * np.sum(C @ whole.X0 * C, 1))


@portable
def observe(observer: Observer, measurement: Floats) -> int:
    """Returns what became of the reading. One with no values is missing too.

    The residual of the first sample, or of one after a gap, says nothing of the disturbances.
    """
    history, residual, row = observer.history, observer.residual, 0
    is_missing = len(measurement) == 0
    for output in range(len(measurement)):
        residual[output] = measurement[output] - row_times(observer.C, output, observer.state)
        is_missing |= not math.isfinite(measurement[output])
    if is_missing:
        return MISSING
    while history[AGE] > 1 << row and row < len(AGES) - 1:
        row += 1
    if len(observer.tables.limits) and not _passes_gate(observer, row):
        return REJECTED
    gain, follows = observer.tables.gains[row], history[BEFORE] == A_MEASUREMENT
    for state in range(len(observer.state) if follows else observer.plant_states):
        observer.state[state] += row_times(gain, state, residual)
    history[BEFORE], history[AGE] = A_MEASUREMENT, 0
    return ACCEPTED


@portable
def _passes_gate(observer: Observer, row: int) -> bool:
    history, limits, widened = observer.history, observer.tables.limits, observer.widened
    if history[UNCHECKED]:
        history[UNCHECKED] -= 1
    elif history[REJECTIONS] < MOST_REJECTIONS and row < len(limits):
        for output in range(len(widened)):
            if abs(observer.residual[output]) > max(limits[row, output], widened[output]):
                history[REJECTIONS] += 1
                history[ALL_REJECTIONS] += 1
                return False
    history[REJECTIONS] = 0
    for output in range(len(widened)):
        size = abs(observer.residual[output])
        widened[output] *= NARROWING
        if 2 * size > limits[0, output]:
            widened[output] = max(widened[output], WIDENING * size)
    return True


@portable
def predict_state(observer: Observer, u: Floats, scratch: Floats) -> None:
    multiply(observer.A, observer.state, scratch)
    add_product(observer.B, u, scratch)
    copy(scratch, observer.state)
    observer.history[AGE] += 1


@portable
def mark_gap(observer: Observer, expected: Floats) -> None:
    """One that has seen nothing yet starts from `expected`, since its round-off grows by A."""
    if observer.history[BEFORE] == NO_MEASUREMENT:
        copy(expected, observer.state)
    else:
        observer.history[BEFORE] = A_GAP
    if not len(observer.tables.limits):  # Without a gate, skipped samples keep the steady gain.
        observer.history[AGE] = 1


@portable
def drop_stale_state(observer: Observer, expected: Floats) -> None:
    """Past the last of AGES, start again from `expected`: an unstable prediction would overflow."""
    if observer.history[AGE] > AGES[-1]:
        copy(expected, observer.state)
        observer.history[BEFORE] = A_GAP
        observer.history[UNCHECKED] = observer.tables.first_readings


def forget_disturbances(observer: Observer) -> None:
    observer.state[observer.plant_states :] = 0.0
    observer.history[UNCHECKED] = observer.tables.first_readings
