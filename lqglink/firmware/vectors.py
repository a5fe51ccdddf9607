"""What the Python ends do with a design, for the firmware's self-test to do again."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lqglink.firmware.data import Data
from lqglink.firmware.device_units import FLOAT_EPSILON, reading_of, reading_resolution
from lqglink_common.arrays import Floats
from lqglink_common.coders.base import Codeword
from lqglink_common.coders.prefix_codes import MAX_MAGNITUDE
from lqglink_common.design import Design, Model
from lqglink_common.dither import draw_dither
from lqglink_common.errors import InputError
from lqglink_common.packets import MAX_SAMPLE, layout_of
from lqglink_common.protocol.frames import (
    CONTROLLER,
    NO_NONCE,
    NONCE_BYTES,
    SENSOR,
    Checksum,
    Hello,
    Kind,
    frame_for_line,
    pack_hello,
)
from lqglink_common.protocol.session import Session
from lqglink_common.reference_tracking import checked_set_point, equilibrium_gain, set_point_origin
from lqglink_common.serial_timing import LINE_CRC_BYTES, checksum_bytes
from lqglink_controller.controller import Controller
from lqglink_plant.emulators import LinearEmulator
from lqglink_sensor.encoder import EVENT_THRESHOLD
from lqglink_sensor.observer import Observer
from lqglink_sensor.sensor import Sensor, TwoWaySensor

_STEPS, _LOST_STEPS = 24, (6, 15)
_SEEDS = range(0x1234_5678_9ABC_DEF0, 0x1234_5678_9ABC_DEF8)
_FLOAT_ERROR = 256 * FLOAT_EPSILON  # of a sum, as a share of its terms
_ORIGIN_ROUNDINGS = 8  # how many roundings at the operating point may add up in a filter
_OUTLIERS = (40, -70_000, 2**33 + 1, MAX_MAGNITUDE, -MAX_MAGNITUDE)

# For a design with a gate. The last glitch gets through, since it is the third in a row.
_GLITCHES, _GLITCH_SIZE, _LARGEST_GLITCH = (3, 11, 19, 20, 21), 4, 1e12
_GAPS = {5: "NO_READING", 9: "NO_READING", 10: "NOT_A_NUMBER"}
_LONGEST_PREDICTION = 4  # steps, over those

# The self-test has these too.
_SECRET, _SENSOR_NONCE = bytes(range(32)), b"\xa1" * NONCE_BYTES


class Word(NamedTuple):
    sample: int
    symbols: list[int]
    codeword: Codeword


class Step(NamedTuple):
    measurement: Floats
    given_as: str  # one of the self-test's names
    packet: bytes
    arrives: bool
    input: Floats
    is_clear: bool  # so far from a rounding that float must give the same packet


class Vectors(NamedTuple):
    seed: int
    set_point: Floats | None
    spacing: int  # the samples from one step to the next
    steps: list[Step]
    clear_steps: int  # how many are clear, from the first on
    words: list[Word]
    heard: bytes  # by a sensor that joins and sends one packet
    said: bytes


def vectors_of(design: Design, data: Data) -> Vectors:
    # Far enough apart for most steps to come after the delay.
    spacing = design.stride * (1 + design.delay_samples // (_STEPS // 3 * design.stride))
    runs: dict[int, list[Step]] = {}
    set_point = _small_set_point(design, data)
    for seed in _SEEDS:
        runs[seed] = _closed_loop(design, data, seed, spacing, set_point)
        if _clear_steps(runs[seed]) == _STEPS:
            break
    seed = max(runs, key=lambda seed: _clear_steps(runs[seed]))
    steps, words = runs[seed], _words(design, data, seed)
    return Vectors(
        seed,
        set_point,
        spacing,
        steps,
        _clear_steps(steps),
        words,
        *_conversation(design, data, seed),
    )


def _small_set_point(design: Design, data: Data) -> Floats | None:
    if not design.model.track:
        return None
    origin = set_point_origin(design.model)
    size = max(1 / 64, abs(origin).max() / 1024)  # so that a float tells it from the origin
    held = data.matrices["equilibrium_state"].values.sum(axis=1) * data.real.type(size)
    with suppress(InputError):
        checked_set_point(design, origin + held)
        return origin + held
    return origin


def _clear_steps(steps: list[Step]) -> int:
    return [*(step.is_clear for step in steps), False].index(False)


def _closed_loop(
    design: Design, data: Data, seed: int, spacing: int, set_point: Floats | None
) -> list[Step]:
    sensor, controller = TwoWaySensor(design, seed), Controller(design, seed)
    model, observer = design.model, sensor.end.observer
    plant, steps, has_gate = LinearEmulator(model, seed), [], model.outlier_gate is not None
    offset = 0.0 if model.operating_input is None else model.operating_input
    # The sensor's own filter predicts without the plant's help, and its round-off grows so.
    predicted = spacing * (_LONGEST_PREDICTION if has_gate else data.sizes["OBSERVES"])
    power = abs(np.linalg.matrix_power(model.A, predicted))
    for step in range(_STEPS):
        glitch = _glitch(observer, step) if has_gate and step in _GLITCHES else 0.0
        measurement = reading_of(model, plant.read() + glitch).astype(data.real).astype(np.float64)
        if not np.isfinite(measurement).all():
            break
        given_as = _GAPS.get(step, "AS_READ") if has_gate else "AS_READ"
        widened, arrives = observer.widened.copy(), step not in _LOST_STEPS
        packet = sensor.step(measurement if given_as == "AS_READ" else None, set_point)
        u = controller.step([packet] * arrives, set_point)
        error = _state_error(design, observer, power @ abs(plant.state))
        is_clear = _is_clear(sensor, error) and _is_gate_clear(model, observer, widened, error)
        steps.append(Step(measurement, given_as, packet or b"", arrives, u, is_clear))
        sensor.skip(spacing - 1)
        plant.apply(u - offset)
        for _ in range(spacing - 1):
            plant.apply(controller.step() - offset)
    return steps


def _glitch(observer: Observer, step: int) -> Floats:
    """In one value, and past its limit at any age."""
    sizes = (_GLITCH_SIZE * observer.tables.limits.max(axis=0)).clip(max=_LARGEST_GLITCH)
    return (-1) ** step * sizes * np.eye(len(sizes))[step % len(sizes)]


def _state_error(design: Design, observer: Observer, state: Floats) -> Floats:
    """How far a float may be off in the sensor's own estimate, for a state of this size."""
    model, disturbances = design.model, (0, len(observer.state) - len(state))
    origin = FLOAT_EPSILON * abs(set_point_origin(model)) if model.track else np.zeros(0)
    roundings = abs(observer.tables.gains).max(axis=0) @ reading_resolution(model)
    roundings += np.pad(abs(equilibrium_gain(design)[: model.states]) @ origin, disturbances)
    sizes = np.pad(state, disturbances)
    if model.outlier_gate is not None:  # A glitch may have got through.
        sizes = np.maximum(sizes, abs(observer.state))
    return _FLOAT_ERROR * sizes + _ORIGIN_ROUNDINGS * roundings


def _is_clear(sensor: TwoWaySensor, state_error: Floats) -> bool:
    quantizer, estimator = sensor.end.quantizer, sensor.end.estimator
    state_error = state_error + _FLOAT_ERROR * abs(estimator.estimate)
    error = _FLOAT_ERROR + abs(quantizer.channel) @ state_error
    dithered = quantizer.innovation + estimator.dither + 0.5
    is_event_clear = abs(np.linalg.norm(quantizer.innovation) - EVENT_THRESHOLD) > error.sum()
    return bool(is_event_clear and (abs(dithered - np.round(dithered)) > error).all())


def _is_gate_clear(model: Model, observer: Observer, widened: Floats, state_error: Floats) -> bool:
    """Whether the last residual is clear of every limit that the gate may have compared it with."""
    if model.outlier_gate is None:
        return True
    limits, size = observer.tables.limits, abs(observer.residual)
    error = abs(observer.C) @ state_error + reading_resolution(model)
    return bool((abs(size - np.vstack([limits[0] / 2, np.maximum(limits, widened)])) > error).all())


def _words(design: Design, data: Data, seed: int) -> list[Word]:
    """Ordinary ones, and then each with an outlier."""
    random, dither, words = np.random.default_rng(0), np.zeros(data.coder.width), []
    for outlier in (None,) * 7 + _OUTLIERS:
        sample = int(random.integers(MAX_SAMPLE))
        draw_dither(dither, seed, sample)
        innovation = random.normal(0, design.sigmas if design.rank else [1.0])
        symbols = [int(each) for each in np.clip(innovation.round(), -(2**61), 2**61)]
        if outlier is not None:
            symbols[random.integers(len(symbols))] = outlier
        words.append(Word(sample, symbols, data.coder.encode(symbols, dither)))
    return words


def _conversation(design: Design, data: Data, seed: int) -> tuple[bytes, bytes]:
    checksum, theirs = (
        Checksum(checksum_bytes(LINE_CRC_BYTES, keyed=True), _SECRET),
        b"\xb2" * NONCE_BYTES,
    )
    session_checksum, layout = checksum.for_session(_SENSOR_NONCE, theirs), layout_of(design)
    sensor, controller = (Session(session_checksum, side, layout) for side in (SENSOR, CONTROLLER))

    def hello(side: int, own: bytes, other: bytes) -> bytes:
        return checksum.append(
            pack_hello(Hello(Kind.HELLO, own, other, *data.terms, seed, b"")), side
        )

    heard = [hello(CONTROLLER, theirs, _SENSOR_NONCE)]
    heard += [controller.control_frame(kind) for kind in (Kind.ALIVE, Kind.RESYNC)]
    said = [hello(SENSOR, _SENSOR_NONCE, other) for other in (NO_NONCE, theirs)]
    sensor.begin_epoch(0)
    said.append(sensor.control_frame(Kind.SYNC))
    at_rest = reading_of(design.model, np.zeros(design.model.outputs))
    if packet := Sensor(design, seed).step(at_rest):
        said.append(sensor.packet_frame(packet))
    return b"".join(map(frame_for_line, heard)), b"\0" + b"".join(map(frame_for_line, said))
