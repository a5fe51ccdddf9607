"""The sensor's arithmetic: filter the measurement, and quantize what the controller lacks."""

import math
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, add_product, copy, multiply, row_times
from lqglink_common.coders.bits import MAX_MAGNITUDE
from lqglink_common.compiled import kernel
from lqglink_common.design import Design
from lqglink_common.dither import draw_dither
from lqglink_common.kalman import LinkFilter, control_and_predict, correct, subtract_dither

_LARGEST = float(MAX_MAGNITUDE)


class Observer(NamedTuple):
    """The ordinary Kalman filter that stands in for the state where y = Cx + v."""

    A: Floats
    B: Floats
    C: Floats
    gain: Floats
    state: Floats
    residual: Floats


class Encoder(NamedTuple):
    channel: Floats
    surprise_weights: Floats
    seed: int


def new_encoder(design: Design, seed: int) -> Encoder:
    # A component that is far finer than a quantizer step says little, and so counts for little.
    weights = 1 / (design.sigmas**2 + 1 / 12)
    weights /= weights @ design.sigmas**2 or 1.0
    return Encoder(np.ascontiguousarray(design.channel), weights, seed)


def new_observer(design: Design) -> Observer | None:
    model = design.model
    if model.C is None:
        return None
    A, B, C, gain = map(np.ascontiguousarray, (model.A, model.B, model.C, design.sensor_gain))
    return Observer(A, B, C, gain, np.zeros(model.states), np.zeros(model.outputs))


@kernel
def observe(observer: Observer, measurement: Floats) -> None:
    for output in range(len(measurement)):
        predicted = row_times(observer.C, output, observer.state)
        observer.residual[output] = measurement[output] - predicted
    add_product(observer.gain, observer.residual, observer.state)


@kernel
def predict_state(observer: Observer, u: Floats, scratch: Floats) -> None:
    multiply(observer.A, observer.state, scratch)
    add_product(observer.B, u, scratch)
    copy(scratch, observer.state)


@kernel
def _quantize(encoder: Encoder, link: LinkFilter, state: Floats, sample: int) -> float:
    """q = round(C·(x − x̂) + δ). Returns the mean square of C·(x − x̂) in units of the design's."""
    draw_dither(link.dither, encoder.seed, sample)
    error = link.scratch
    for index in range(len(error)):
        error[index] = state[index] - link.estimate[index]
    surprise = 0.0
    for component in range(len(link.dither)):
        innovation = row_times(encoder.channel, component, error)
        surprise += encoder.surprise_weights[component] * innovation**2
        dithered = innovation + link.dither[component] + 0.5
        if not abs(dithered) < _LARGEST:
            dithered = math.copysign(_LARGEST, dithered)
        link.symbols[component] = math.floor(dithered)
    subtract_dither(link, link.innovation)
    correct(link, link.innovation, link.estimate)
    return surprise


@kernel
def coast(link: LinkFilter, observer: Observer | None, samples: int) -> None:
    """Predict on, with the input that the controller is expected to apply."""
    for _ in range(samples):
        control_and_predict(link)
        if observer is not None:
            predict_state(observer, link.control, link.scratch)


@kernel
def sense(
    encoder: Encoder,
    link: LinkFilter,
    observer: Observer | None,
    measurement: Floats,
    sample: int,
    sending: bool,
) -> float:
    """One sample. When `sending`, leaves q and δ in `link` and returns the innovation's size."""
    state = measurement
    if observer is not None:
        observe(observer, measurement)
        state = observer.state
    innovation = _quantize(encoder, link, state, sample) if sending else math.nan
    coast(link, observer, 1)
    return innovation
