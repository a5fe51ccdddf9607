"""The sensor's arithmetic: filter the measurement, and quantize what the controller lacks."""

import math
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, product, row_times
from lqglink_common.coders.bits import MAX_MAGNITUDE
from lqglink_common.compiled import kernel
from lqglink_common.design import Design
from lqglink_common.dither import draw_dither
from lqglink_common.kalman import (
    LONGEST_COAST,
    LinkFilter,
    control_and_predict,
    correct,
    delayed_gains,
    remind,
    subtract_dither,
)
from lqglink_sensor.observer import Observer, note_gap, observe, predict_state

EVENT_THRESHOLD = 4.0  # in quantizer steps: the least ‖C·(x − x̂)‖ that is news

_LARGEST = float(MAX_MAGNITUDE)


class Encoder(NamedTuple):
    channel: Floats
    surprise_weights: Floats
    seed: int
    news: Floats  # C·(x − x̂)
    under_way: Floats  # a ring of the last d + 1 samples' ν, with zeros where none was sent
    echoes: Floats  # C·AʲJ: what the ν of j samples ago already explains of the news


def new_encoder(design: Design, seed: int) -> Encoder:
    # A component that is far finer than a quantizer step says little, and so counts for little.
    weights = 1 / (design.sigmas**2 + 1 / 12)
    weights /= weights @ design.sigmas**2 or 1.0
    return Encoder(
        channel=np.ascontiguousarray(design.channel),
        surprise_weights=weights,
        seed=seed,
        news=np.zeros(design.rank),
        under_way=np.zeros((design.delay_samples + 1, design.rank)),
        echoes=np.array([product(design.channel, gain) for gain in delayed_gains(design)]),
    )


@kernel
def _find_news(encoder: Encoder, link: LinkFilter, state: Floats, sample: int) -> float:
    """C·(x − x̂), less the corrections that are on their way. Returns its squared length.

    x̂ is a copy of the controller's estimate. A second recursion for the sensor's own would differ
    from that by an error which obeys A, so round-off alone would wreck an unstable plant.
    """
    error, ring, length = link.scratch, len(encoder.under_way), 0.0
    for index in range(len(error)):
        error[index] = state[index] - link.estimate[index]
    for component in range(len(encoder.news)):
        news = row_times(encoder.channel, component, error)
        for age in range(1, ring):
            news -= row_times(
                encoder.echoes[age], component, encoder.under_way[(sample - age) % ring]
            )
        encoder.news[component] = news
        length += news**2
    return length


@kernel
def _quantize(encoder: Encoder, link: LinkFilter, sample: int) -> float:
    """q = round(news + δ). Returns the mean square of the news, in units of the design's."""
    draw_dither(link.dither, encoder.seed, sample)
    surprise = 0.0
    for component in range(len(link.dither)):
        surprise += encoder.surprise_weights[component] * encoder.news[component] ** 2
    remind(link, 1.0, encoder.news)
    for component in range(len(link.dither)):
        dithered = encoder.news[component] + link.dither[component] + 0.5
        if not abs(dithered) < _LARGEST:
            dithered = math.copysign(_LARGEST, dithered)
        link.symbols[component] = math.floor(dithered)
    return surprise


@kernel
def _predict(
    encoder: Encoder, link: LinkFilter, observer: Observer, sample: int, sent: bool
) -> None:
    """Do as the controller will with the packet that is due, and go on to the next sample."""
    ring, newest, due = len(encoder.under_way), 0, 0
    if ring > 1:
        newest, due = sample % ring, (sample + 1) % ring
        for component in range(len(encoder.news)):
            encoder.under_way[newest, component] = 0.0
    if sent:
        subtract_dither(link, encoder.under_way[newest])
        remind(link, -1.0, encoder.under_way[newest])
    if sent or ring > 1:
        correct(link, encoder.under_way[due], link.estimate)
    control_and_predict(link, sample)
    if observer.is_on:
        predict_state(observer, link.control, link.scratch)


@kernel
def coast(encoder: Encoder, link: LinkFilter, observer: Observer, first: int, samples: int) -> None:
    """Predict on, with the input that the controller is expected to apply."""
    ring = len(encoder.under_way)
    passed_over = max(0, samples - LONGEST_COAST) // ring * ring
    for sample in range(first + passed_over, first + samples):
        _predict(encoder, link, observer, sample, False)
    if samples and observer.is_on:
        note_gap(observer, link.estimate)


@kernel
def sense(
    encoder: Encoder,
    link: LinkFilter,
    observer: Observer,
    measurement: Floats,
    sample: int,
    due: bool,
    needs_news: bool,
) -> tuple[bool, float]:
    """One sample. Returns whether it left q and δ in `link` to send, and the innovation's size."""
    state = measurement
    if observer.is_on:
        observe(observer, measurement)
        state = observer.state
    sent, innovation = due, math.nan
    if due:
        is_faint = _find_news(encoder, link, state, sample) < EVENT_THRESHOLD**2
        sent = not (needs_news and is_faint)
    if sent:
        innovation = _quantize(encoder, link, sample)
    _predict(encoder, link, observer, sample, sent)
    return sent, innovation
