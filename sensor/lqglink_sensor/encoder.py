"""The sensor's kernels: from a measurement to a packet.

`send` is one sample. It estimates the state, quantizes the innovation, decides whether to
transmit, and writes the header and codewords.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes, Floats, Ints, product, row_times
from lqglink_common.coders.base import Coder
from lqglink_common.coders.prefix_codes import MAX_MAGNITUDE, append_bits, write_bits
from lqglink_common.coders.registry import write_codeword
from lqglink_common.compiled import kernel, portable
from lqglink_common.design import Design
from lqglink_common.dither import draw_dither
from lqglink_common.estimator import (
    LONGEST_COAST,
    Estimator,
    add_consensus_term,
    control_and_predict,
    correct,
    delayed_gains,
    new_estimator,
    reset_to_equilibrium,
    subtract_dither,
)
from lqglink_common.packets import (
    WINDOW,
    Layout,
    first_packet_from,
    is_due,
    layout_of,
    longest_packet,
    write_header,
)
from lqglink_common.reference_tracking import Schedule
from lqglink_sensor.observer import (
    Observer,
    drop_stale_state,
    forget_disturbances,
    mark_gap,
    new_observer,
    observe,
    predict_state,
)

EVENT_THRESHOLD = 4.0  # in quantizer steps: the least ‖C·(x − x̂)‖ that triggers a packet

_LARGEST = float(MAX_MAGNITUDE)

# In place of a packet's size:
NOTHING_DUE = 0
NOT_FINITE = -1

UNANNOUNCED = -1  # in place of the number that the controller expects

_HISTORY = np.dtype([("number", np.int64), ("bits", np.int64)])


class Quantizer(NamedTuple):
    channel: Floats
    nis_weights: Floats  # for the normalised innovation squared (NIS), whose mean should be 1
    seed: int
    innovation: Floats  # C·(x − x̂)
    in_flight: Floats  # a ring of the last d + 1 samples' ν, with zeros where none was sent
    impulse_response: Floats  # C·AʲJ: how much of the innovation the ν of j samples ago explains


class Encoder(NamedTuple):
    quantizer: Quantizer
    estimator: Estimator
    observer: Observer
    layout: Layout
    packet: Bytes
    next_heartbeat: Ints  # one sample number
    history: NDArray[np.void]  # records of _HISTORY, for the codewords sent again as redundancy
    codewords: Bytes  # a row for each of them


def new_encoder(design: Design, seed: int, coder: Coder, schedule: Schedule) -> Encoder:
    layout = layout_of(design)
    return Encoder(
        quantizer=new_quantizer(design, seed),
        estimator=new_estimator(design, coder, schedule),
        observer=new_observer(design.model, design.sensor_gain),
        layout=layout,
        packet=np.zeros(longest_packet(layout, len(coder.buffer)), np.uint8),
        next_heartbeat=np.zeros(1, np.int64),
        history=np.full(layout.repeats + 1, -layout.repeats - 1, _HISTORY),
        codewords=np.zeros((layout.repeats + 1, len(coder.buffer)), np.uint8),
    )


def new_quantizer(design: Design, seed: int) -> Quantizer:
    # A component that is far finer than a quantizer step says little, and so counts for little.
    weights = 1 / (design.sigmas**2 + 1 / 12)
    weights /= weights @ design.sigmas**2 or 1.0
    return Quantizer(
        channel=np.ascontiguousarray(design.channel),
        nis_weights=weights,
        seed=seed,
        innovation=np.zeros(design.rank),
        in_flight=np.zeros((design.delay_samples + 1, design.rank)),
        impulse_response=np.array(
            [product(design.channel, gain) for gain in delayed_gains(design)]
        ),
    )


@portable
def send(
    encoder: Encoder, coder_model: Any, measurement: Floats, sample: int, may_send: bool
) -> tuple[int, int, int, float]:
    """One sample. Returns what `write_packet` does, and the NIS."""
    outcome, nis = measure(encoder, measurement, sample, may_send)
    if outcome <= NOTHING_DUE:
        return outcome, 0, 0, nis
    size, bits, redundant = write_packet(encoder, coder_model, sample)
    return size, bits, redundant, nis


@kernel
def measure(
    encoder: Encoder, measurement: Floats, sample: int, may_send: bool
) -> tuple[int, float]:
    """1 if the measurement was quantized, else why not; and the NIS.

    An observer that is on also takes a measurement with no values, and then only predicts.
    """
    for value in measurement:
        if not math.isfinite(value):
            return NOT_FINITE, math.nan
    quantizer, estimator, observer = encoder.quantizer, encoder.estimator, encoder.observer
    state = measurement
    if observer.is_on:
        drop_stale_state(observer, estimator.estimate)
        observe(observer, measurement)
        state = observer.state
    sent, nis = may_send and is_due(encoder.layout.interval, sample), math.nan
    if sent:
        is_small = _find_innovation(quantizer, estimator, state, sample) < EVENT_THRESHOLD**2
        # Only an event-triggered design has a heartbeat that lies ahead.
        sent = not is_small or sample >= encoder.next_heartbeat[0]
    if sent:
        nis = _quantize(quantizer, estimator, sample)
        encoder.next_heartbeat[0] = sample + encoder.layout.heartbeat
    _predict(quantizer, estimator, observer, sample, sent)
    return int(sent), nis


@portable
def write_packet(encoder: Encoder, coder_model: Any, sample: int) -> tuple[int, int, int]:
    """Write what was last quantized. Returns its size, its bits, and its redundant bits."""
    layout, estimator = encoder.layout, encoder.estimator
    number, body = first_packet_from(layout.interval, sample), encoder.packet[layout.header_bytes :]
    write_header(layout, encoder.packet, number)
    own = bits = length = write_codeword(coder_model, estimator.symbols, estimator.dither, body)
    if layout.repeats:
        bits = _append_redundancy(encoder, body, number, own)
        length = write_bits(body, bits, 1, 1)
    return layout.header_bytes + ((length + 7) >> 3), bits, bits - own


@kernel
def coast(
    quantizer: Quantizer, estimator: Estimator, observer: Observer, first: int, samples: int
) -> None:
    """Predict on, with the input that the controller is expected to apply."""
    ring = len(quantizer.in_flight)
    passed_over = max(0, samples - LONGEST_COAST) // ring * ring
    for sample in range(first + passed_over, first + samples):
        _predict(quantizer, estimator, observer, sample, False)
    if samples and observer.is_on:
        mark_gap(observer, estimator.estimate)


def restart(encoder: Encoder, dc_gain: Floats) -> None:
    """Forget all that was sent, and start again from the set-point's equilibrium."""
    reset_to_equilibrium(encoder.estimator, dc_gain)
    encoder.quantizer.in_flight.fill(0.0)
    forget_disturbances(encoder.observer)
    encoder.history["number"] = -len(encoder.history)


@portable
def needs_sync(number: int, announced: int, learns: bool) -> bool:
    """Whether the header alone would leave a controller that expects `announced` unsure."""
    return announced == UNANNOUNCED or not 0 <= number - announced < (1 if learns else WINDOW // 2)


@portable
def is_fresh(sample: int, newest: int, delay: int) -> bool:
    """In real time, a measurement too old for the delay is kept out of both estimators."""
    return sample >= newest - delay


@kernel
def _append_redundancy(encoder: Encoder, body: Bytes, number: int, bits: int) -> int:
    """Append earlier codewords, as far back as their numbers run without a gap."""
    slot = number % len(encoder.history)
    encoder.history[slot]["number"], encoder.history[slot]["bits"] = number, bits
    append_bits(encoder.codewords[slot], 0, body, bits)
    for earlier in range(number - 1, number - len(encoder.history), -1):
        slot = earlier % len(encoder.history)
        if encoder.history[slot]["number"] != earlier:
            break
        bits = append_bits(body, bits, encoder.codewords[slot], encoder.history[slot]["bits"])
    return bits


@portable
def _find_innovation(
    quantizer: Quantizer, estimator: Estimator, state: Floats, sample: int
) -> float:
    """C·(x − x̂), less the corrections in flight. Returns its squared length.

    x̂ is a copy of the controller's estimate. A second recursion for the sensor's own would differ
    from that by an error which obeys A, so round-off alone would wreck an unstable plant.
    """
    error, ring, length = estimator.scratch, len(quantizer.in_flight), 0.0
    for index in range(len(error)):
        error[index] = state[index] - estimator.estimate[index]
    for component in range(len(quantizer.innovation)):
        innovation = row_times(quantizer.channel, component, error)
        for age in range(1, ring):
            innovation -= row_times(
                quantizer.impulse_response[age],
                component,
                quantizer.in_flight[(sample - age) % ring],
            )
        quantizer.innovation[component] = innovation
        length += innovation**2
    return length


@portable
def _quantize(quantizer: Quantizer, estimator: Estimator, sample: int) -> float:
    """q = round(innovation + δ). Returns the NIS."""
    draw_dither(estimator.dither, quantizer.seed, sample)
    nis = 0.0
    for component in range(len(estimator.dither)):
        nis += quantizer.nis_weights[component] * quantizer.innovation[component] ** 2
    add_consensus_term(estimator, 1.0, quantizer.innovation)
    for component in range(len(estimator.dither)):
        dithered = quantizer.innovation[component] + estimator.dither[component] + 0.5
        if not abs(dithered) < _LARGEST:
            dithered = math.copysign(_LARGEST, dithered)
        estimator.symbols[component] = math.floor(dithered)
    return nis


@portable
def _predict(
    quantizer: Quantizer, estimator: Estimator, observer: Observer, sample: int, sent: bool
) -> None:
    """Do as the controller will with the packet that is due, and go on to the next sample."""
    ring, newest, due = len(quantizer.in_flight), 0, 0
    if ring > 1:
        newest, due = sample % ring, (sample + 1) % ring
        for component in range(len(quantizer.innovation)):
            quantizer.in_flight[newest, component] = 0.0
    if sent:
        subtract_dither(estimator, quantizer.in_flight[newest])
        add_consensus_term(estimator, -1.0, quantizer.in_flight[newest])
    if sent or ring > 1:
        correct(estimator, quantizer.in_flight[due], estimator.estimate)
    control_and_predict(estimator, sample)
    if observer.is_on:
        predict_state(observer, estimator.control, estimator.scratch)
