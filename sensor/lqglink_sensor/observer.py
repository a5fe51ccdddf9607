"""The sensor's own Kalman filter, for where y = Cx + v or there is an input disturbance."""

from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, Ints, add_product, copy, multiply, row_times
from lqglink_common.compiled import portable
from lqglink_common.design import Model
from lqglink_common.disturbances import augmented

# What has gone before a sample:
NO_MEASUREMENT, A_GAP, A_MEASUREMENT = 0, 1, 2


class Observer(NamedTuple):
    is_on: bool  # or else the measurement is the state
    A: Floats
    B: Floats
    C: Floats
    gain: Floats
    plant_states: int  # those before the disturbances
    state: Floats
    residual: Floats
    history: Ints  # one number


def new_observer(model: Model, gain: Floats) -> Observer:
    """Even one that is off can be run, to see the noise."""
    whole, identity = augmented(model), np.eye(model.states)
    C, gain = (identity, identity) if whole.C is None else (whole.C, gain)
    return Observer(
        is_on=whole.C is not None,
        A=np.ascontiguousarray(whole.A),
        B=np.ascontiguousarray(whole.B),
        C=np.ascontiguousarray(C),
        gain=np.ascontiguousarray(gain),
        plant_states=model.states,
        state=np.zeros(whole.states),
        residual=np.zeros(model.outputs),
        history=np.full(1, NO_MEASUREMENT),
    )


@portable
def observe(observer: Observer, measurement: Floats) -> None:
    """The residual of the first sample, or of one after a gap, says nothing of the disturbances."""
    for output in range(len(measurement)):
        predicted = row_times(observer.C, output, observer.state)
        observer.residual[output] = measurement[output] - predicted
    follows = observer.history[0] == A_MEASUREMENT
    for state in range(len(observer.state) if follows else observer.plant_states):
        observer.state[state] += row_times(observer.gain, state, observer.residual)
    observer.history[0] = A_MEASUREMENT


@portable
def predict_state(observer: Observer, u: Floats, scratch: Floats) -> None:
    multiply(observer.A, observer.state, scratch)
    add_product(observer.B, u, scratch)
    copy(scratch, observer.state)


@portable
def mark_gap(observer: Observer, expected: Floats) -> None:
    """One that has seen nothing yet starts from `expected`, since its round-off grows by A."""
    if observer.history[0] == NO_MEASUREMENT:
        copy(expected, observer.state)
    else:
        observer.history[0] = A_GAP
