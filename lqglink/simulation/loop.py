"""The three nodes' kernels joined into one compiled loop."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes, Floats, Ints, copy
from lqglink_common.coders.registry import make_coder, read_codeword, write_codeword
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Design
from lqglink_common.dither import draw_dither, is_dropped
from lqglink_common.errors import RunError
from lqglink_common.kalman import LinkFilter, new_filter
from lqglink_common.records.format import PacketFate
from lqglink_common.wire.packets import HEADER_BYTES
from lqglink_controller.control_law import act
from lqglink_plant.emulator import EmulatedNoise, LinearPlant, advance, new_plant
from lqglink_sensor.encoder import Encoder, Observer, new_encoder, new_observer, sense

_NOT_DUE, _USED, _MISSING = PacketFate.NOT_DUE, PacketFate.USED, PacketFate.MISSING
_BLOCK_VALUES = 2**16

Blocks = dict[str, dict[str, NDArray[Any]]]  # by role, then by column


class SimulatedLink(NamedTuple):
    interval: int  # 0 where no packet is ever due
    drop: float
    seed: int
    buffer: Bytes
    pause_at_loss: bool


class Trace(NamedTuple):
    draws: Floats
    states: Floats
    outputs: Floats  # no columns where the sensor sees the state
    inputs: Floats
    bits: Ints
    fates: Ints
    innovations: Floats


@kernel
def _run(
    plant: LinearPlant,
    encoder: Encoder,
    observer: Observer | None,
    sensor: LinkFilter,
    controller: LinkFilter,
    sending_model: Any,
    receiving_model: Any,
    link: SimulatedLink,
    trace: Trace,
    first_sample: int,
    first_row: int,
) -> int:
    """Fill the trace from `first_row` on, and return the row after the last one filled."""
    for row in range(first_row, len(trace.bits)):
        sample = first_sample + row
        due = link.interval > 0 and sample % link.interval == 0
        trace.innovations[row] = sense(encoder, sensor, observer, plant.measurement, sample, due)
        bits, fate = 0, _NOT_DUE
        if due:
            bits = write_codeword(sending_model, sensor.symbols, sensor.dither, link.buffer)
            if link.drop > 0 and is_dropped(link.seed, link.drop, sample // link.interval):
                fate = _MISSING
            else:
                draw_dither(controller.dither, link.seed, sample)
                at_hand = (bits + 7) & ~7
                read = read_codeword(
                    receiving_model, controller.symbols, controller.dither, link.buffer, at_hand
                )
                if read != bits:
                    raise RunError("a codeword did not decode to its own length")
                fate = _USED
        act(controller, 0, fate == _USED)
        trace.bits[row], trace.fates[row] = bits, fate
        copy(plant.state, trace.states[row])
        copy(plant.measurement, trace.outputs[row])
        copy(controller.control, trace.inputs[row])
        advance(plant, controller.control, trace.draws[row])
        if link.pause_at_loss and fate == _MISSING:
            return row + 1
    return len(trace.bits)


class Loop:
    def __init__(self, design: Design, seed: int, drop: float, noise_scale: float) -> None:
        self._model = design.model
        self._noise = EmulatedNoise(design.model, seed)
        self._coders = sending, receiving = [
            make_coder(design.sigmas, design.coder) for _ in range(2)
        ]
        self._run = bind(
            _run if sending.compiled else _run.py_func,  # type: ignore[attr-defined]
            new_plant(design.model, self._noise, noise_scale),
            new_encoder(design, seed),
            new_observer(design),
            new_filter(design, sending),
            new_filter(design, receiving),
            sending.model,
            receiving.model,
            SimulatedLink(
                design.packet_interval, float(drop), seed, sending.buffer, sending.keeps_state
            ),
            then=(self._new_trace(0), 0, 0),
        )

    def blocks(self, steps: int) -> Iterator[Blocks]:
        """The rows that the three nodes would record, a block at a time."""
        length = _BLOCK_VALUES // (self._model.states + self._model.inputs)
        for first in range(0, steps, length):
            trace, row = self._new_trace(min(length, steps - first)), 0
            while row < len(trace.bits):
                row = self._run(trace, first, row)
                if self._coders[0].keeps_state and trace.fates[row - 1] == _MISSING:
                    for coder in self._coders:  # as the nodes resynchronise
                        coder.reset()
            yield _as_blocks(trace, first)

    def _new_trace(self, rows: int) -> Trace:
        return Trace(
            draws=self._noise.draw(rows),
            states=np.empty((rows, self._model.states)),
            outputs=np.empty((rows, 0 if self._model.C is None else self._model.outputs)),
            inputs=np.empty((rows, self._model.inputs)),
            bits=np.empty(rows, np.int64),
            fates=np.empty(rows, np.int64),
            innovations=np.empty(rows),
        )


def _as_blocks(trace: Trace, first: int) -> Blocks:
    sample = np.arange(first, first + len(trace.bits))
    size = (HEADER_BYTES + ((trace.bits + 7) >> 3)) * (trace.bits > 0)
    used = trace.fates == _USED
    return {
        "plant": {
            "sample": sample,
            "status": np.zeros_like(used),
            "state": trace.states,
            "output": trace.outputs,
            "input": trace.inputs,
        },
        "sensor": {
            "sample": sample,
            "bits": trace.bits,
            "bytes": size,
            "innovation": trace.innovations,
        },
        "controller": {
            "sample": sample,
            "bits": trace.bits * used,
            "bytes": size * used,
            "status": trace.fates,
        },
    }
