"""What the Python ends do with a design, for the firmware's self-test to do again."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lqglink.firmware.data import Data
from lqglink_common.arrays import Floats
from lqglink_common.coders.base import Codeword
from lqglink_common.coders.prefix_codes import MAX_MAGNITUDE
from lqglink_common.design import Design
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
from lqglink_common.reference_tracking import checked_set_point
from lqglink_common.serial_timing import LINE_CRC_BYTES, checksum_bytes
from lqglink_controller.controller import Controller
from lqglink_plant.emulators import LinearEmulator
from lqglink_sensor.encoder import EVENT_THRESHOLD
from lqglink_sensor.sensor import Sensor, TwoWaySensor

_STEPS, _LOST_STEPS = 24, (6, 15)
_SEEDS = range(0x1234_5678_9ABC_DEF0, 0x1234_5678_9ABC_DEF8)
_FLOAT_ERROR = 256 * float(np.finfo(np.float32).eps)  # of a sum, as a share of its terms
_OUTLIERS = (40, -70_000, 2**33 + 1, MAX_MAGNITUDE, -MAX_MAGNITUDE)

# The self-test has these too.
_SECRET, _SENSOR_NONCE = bytes(range(32)), b"\xa1" * NONCE_BYTES


class Word(NamedTuple):
    sample: int
    symbols: list[int]
    codeword: Codeword


class Step(NamedTuple):
    measurement: Floats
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
    held = data.matrices["equilibrium_state"].values.sum(axis=1) / data.real.type(64)
    with suppress(InputError):
        return checked_set_point(design, held)[0]
    return np.zeros(len(held))


def _clear_steps(steps: list[Step]) -> int:
    return [*(step.is_clear for step in steps), False].index(False)


def _closed_loop(
    design: Design, data: Data, seed: int, spacing: int, set_point: Floats | None
) -> list[Step]:
    sensor, controller = TwoWaySensor(design, seed), Controller(design, seed)
    plant, steps = LinearEmulator(design.model, seed), []
    # The sensor's own filter predicts without the plant's help, and its round-off grows so.
    power = np.linalg.matrix_power(design.model.A, spacing * data.sizes["OBSERVES"])
    for step in range(_STEPS):
        measurement = plant.read().astype(data.real).astype(np.float64)
        if not np.isfinite(measurement).all():
            break
        packet, arrives = sensor.step(measurement, set_point), step not in _LOST_STEPS
        u = controller.step([packet] * arrives, set_point)
        steps.append(
            Step(
                measurement,
                packet or b"",
                arrives,
                u,
                _is_clear(sensor, abs(power) @ abs(plant.state)),
            )
        )
        sensor.skip(spacing - 1)
        plant.apply(u)
        for _ in range(spacing - 1):
            plant.apply(controller.step())
    return steps


def _is_clear(sensor: TwoWaySensor, state: Floats) -> bool:
    quantizer, estimator = sensor.end.quantizer, sensor.end.estimator
    state = np.pad(state, (0, len(estimator.estimate) - len(state)))
    error = _FLOAT_ERROR * (1 + abs(quantizer.channel) @ (abs(state) + abs(estimator.estimate)))
    dithered = quantizer.innovation + estimator.dither + 0.5
    is_event_clear = abs(np.linalg.norm(quantizer.innovation) - EVENT_THRESHOLD) > error.sum()
    return bool(is_event_clear and (abs(dithered - np.round(dithered)) > error).all())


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
    if packet := Sensor(design, seed).step(np.zeros(design.model.outputs)):
        said.append(sensor.packet_frame(packet))
    return b"".join(map(frame_for_line, heard)), b"\0" + b"".join(map(frame_for_line, said))
