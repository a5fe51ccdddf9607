"""The two ends and a linear plant, joined into one compiled loop."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lqglink.results.costs import Blocks
from lqglink_common.arrays import Floats, Ints, copy
from lqglink_common.coders.registry import make_coder
from lqglink_common.compiled import bind, portable
from lqglink_common.design import Design
from lqglink_common.dither import is_dropped
from lqglink_common.errors import RunError
from lqglink_common.records.format import PacketFate
from lqglink_common.wire.packets import first_packet_from
from lqglink_controller.receiving import (
    UNKNOWN,
    Receiving,
    act,
    new_receiving,
    notice_loss,
    receive,
    synchronise,
)
from lqglink_plant.emulator import EmulatedNoise, LinearPlant, advance, new_plant
from lqglink_sensor.sending import Sending, new_sending, send

_BLOCK_VALUES = 2**16


class Trace(NamedTuple):
    draws: Floats
    states: Floats
    outputs: Floats  # no columns where the sensor sees the state
    inputs: Floats
    bits: Ints
    sizes: Ints
    fates: Ints
    innovations: Floats


@portable
def _run(
    plant: LinearPlant,
    sensor: Sending,
    sending_model: Any,
    controller: Receiving,
    receiving_model: Any,
    drop: float,
    trace: Trace,
    first_sample: int,
    first_row: int,
) -> int:
    """Fill the trace from `first_row` on, until it is full or the ends must resynchronise.

    Returns the row after the last one filled.
    """
    for row in range(first_row, len(trace.bits)):
        sample = first_sample + row
        size, bits, innovation = send(sensor, sending_model, plant.measurement, sample, True)
        if size > 0:
            if drop > 0 and is_dropped(controller.seed, drop, sample // sensor.interval):
                notice_loss(controller)
            elif receive(controller, receiving_model, sensor.packet, size, sample)[2] != bits:
                raise RunError("a codeword did not decode to its own length")
        trace.fates[row] = act(controller, sample)[0]
        trace.bits[row], trace.sizes[row], trace.innovations[row] = bits, max(size, 0), innovation
        copy(plant.state, trace.states[row])
        copy(plant.measurement, trace.outputs[row])
        copy(controller.link.control, trace.inputs[row])
        advance(plant, controller.link.control, trace.draws[row])
        if controller.now["expected"] == UNKNOWN:
            return row + 1
    return len(trace.bits)


class Loop:
    def __init__(self, design: Design, seed: int, drop: float, noise_scale: float) -> None:
        self._model = design.model
        self._noise = EmulatedNoise(design.model, seed)
        self._coders = sending, receiving = [
            make_coder(design.sigmas, design.coder) for _ in range(2)
        ]
        self._controller = new_receiving(design, seed, receiving, two_way=False)
        self._run = bind(
            _run,
            new_plant(design.model, self._noise, noise_scale),
            new_sending(design, seed, sending),
            sending.model,
            self._controller,
            receiving.model,
            float(drop),
            then=(self._new_trace(0), 0, 0),
            compiled=sending.compiled,
        )

    def blocks(self, steps: int) -> Iterator[Blocks]:
        """The rows that the three nodes would record, a block at a time."""
        length = _BLOCK_VALUES // (self._model.states + self._model.inputs)
        controller = self._controller
        for first in range(0, steps, length):
            trace, row = self._new_trace(min(length, steps - first)), 0
            while row < len(trace.bits):
                row = self._run(trace, first, row)
                if controller.now["expected"] == UNKNOWN:  # As in lockstep, this takes no time.
                    for coder in self._coders:
                        coder.reset()
                    synchronise(controller, first_packet_from(controller.interval, first + row))
            yield _as_blocks(trace, first)

    def _new_trace(self, rows: int) -> Trace:
        return Trace(
            draws=self._noise.draw(rows),
            states=np.empty((rows, self._model.states)),
            outputs=np.empty((rows, 0 if self._model.C is None else self._model.outputs)),
            inputs=np.empty((rows, self._model.inputs)),
            bits=np.empty(rows, np.int64),
            sizes=np.empty(rows, np.int64),
            fates=np.empty(rows, np.int64),
            innovations=np.empty(rows),
        )


def _as_blocks(trace: Trace, first: int) -> Blocks:
    sample = np.arange(first, first + len(trace.bits))
    used = trace.fates == PacketFate.USED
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
            "bytes": trace.sizes,
            "innovation": trace.innovations,
        },
        "controller": {
            "sample": sample,
            "bits": trace.bits * used,
            "bytes": trace.sizes * used,
            "status": trace.fates,
        },
    }
