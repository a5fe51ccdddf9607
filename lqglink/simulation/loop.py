"""The two ends and a linear plant, joined into one compiled loop."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink.results.replay import Blocks
from lqglink.simulation.channel import (
    LOST,
    NO_PACKET,
    Channel,
    new_channel,
    pass_input,
    pass_packet,
)
from lqglink_common.arrays import Floats, copy
from lqglink_common.coders.registry import make_coder
from lqglink_common.compiled import bind, portable
from lqglink_common.covariances import usable_age
from lqglink_common.design import Design
from lqglink_common.errors import RunError
from lqglink_common.loss_model import loss_model
from lqglink_common.packets import PacketFate, first_packet_from
from lqglink_common.reference_tracking import Schedule
from lqglink_controller.decoder import (
    EXPECTED,
    UNKNOWN,
    Decoder,
    act,
    new_decoder,
    notice_loss,
    receive,
    synchronise,
)
from lqglink_plant.linear_plant import (
    AS_MODELLED,
    EmulatedNoise,
    LinearPlant,
    PlantMismatch,
    advance,
    new_plant,
)
from lqglink_sensor.encoder import Encoder, new_encoder, send
from lqglink_sensor.observer import ALL_REJECTIONS

_BLOCK_VALUES = 2**16
_PACKET = ("bits", "repeat_bits", "bytes")


class Trace(NamedTuple):
    draws: Floats
    states: Floats
    outputs: Floats  # no columns where the sensor sees the state
    disturbances: Floats  # no columns where the model has none
    inputs: Floats
    innovations: Floats
    sent: NDArray[np.int32]  # a row for each of _PACKET
    heard: NDArray[np.int32]  # the same, and the fate of the packet that arrived
    fates: NDArray[np.uint8]


@portable
def _run(
    plant: LinearPlant,
    sensor: Encoder,
    encoder_model: Any,
    channel: Channel,
    controller: Decoder,
    decoder_model: Any,
    trace: Trace,
    first_sample: int,
    first_row: int,
) -> int:
    """Fill the trace from `first_row` on, until it is full or the ends must resynchronise.

    Returns the row after the last one filled.
    """
    sent, heard = trace.sent, trace.heard
    for row in range(first_row, len(trace.fates)):
        sample = first_sample + row
        size, bits, redundant, trace.innovations[row] = send(
            sensor, encoder_model, plant.measurement, sample, True
        )
        sent[0, row], sent[1, row], sent[2, row] = bits, redundant, max(size, NO_PACKET)
        size = pass_packet(channel, sensor.packet, max(size, NO_PACKET), sample)
        if size == LOST:
            notice_loss(
                controller, first_packet_from(sensor.layout.interval, sample - channel.late)
            )
        elif size != NO_PACKET:
            fate, _, read, redundant = receive(
                controller, decoder_model, sensor.packet, size, sample
            )
            if read != bits and not channel.late:
                raise RunError("a codeword did not decode to its own length")
            heard[0, row], heard[1, row], heard[2, row], heard[3, row] = read, redundant, size, fate
        trace.fates[row] = act(controller, sample)[0]
        pass_input(channel, controller.estimator.control, trace.inputs[row], sample)
        copy(plant.state, trace.states[row])
        copy(plant.measurement, trace.outputs[row])
        copy(plant.disturbance, trace.disturbances[row])
        advance(plant, trace.inputs[row], trace.draws[row])
        if controller.progress[EXPECTED] == UNKNOWN:
            return row + 1
    return len(trace.fates)


class Loop:
    def __init__(
        self,
        design: Design,
        seed: int,
        drop: float,
        mismatch: PlantMismatch = AS_MODELLED,
        schedule: Schedule = (),
        late: int = 0,
        burst_ms: float | None = None,
    ) -> None:
        """Each packet comes `late` samples after the design's delay. Outages are as long as the
        design's, unless `burst_ms` is given."""
        loss = loss_model(drop, design.burst_ms if burst_ms is None else burst_ms, design.model.dt)
        self._model, self._late = design.model, late
        self._noise = EmulatedNoise(design.model, seed)
        self._coders = at_sensor, at_controller = [
            make_coder(design.code_sigmas, design.coder) for _ in range(2)
        ]
        self._sensor = sensor = new_encoder(design, seed, at_sensor, schedule)
        most_late = usable_age(design) if late else 0
        self._controller = new_decoder(design, seed, at_controller, schedule, False, most_late)
        self._run = bind(
            _run,
            new_plant(design.model, self._noise, mismatch),
            sensor,
            at_sensor.model,
            new_channel(design, seed, loss, late, len(sensor.packet)),
            self._controller,
            at_controller.model,
            then=(self._new_trace(0), 0, 0),
            compiled=at_sensor.compiled,
        )

    @property
    def rejected_readings(self) -> int:
        return int(self._sensor.observer.history[ALL_REJECTIONS])

    def blocks(self, steps: int) -> Iterator[Blocks]:
        """The rows that the three nodes would record, a block at a time."""
        length = _BLOCK_VALUES // (self._model.states + self._model.inputs)
        controller, interval = self._controller, self._controller.layout.interval
        for first in range(0, steps, length):
            trace, row = self._new_trace(min(length, steps - first)), 0
            while row < len(trace.fates):
                row = self._run(trace, first, row)
                if controller.progress[EXPECTED] == UNKNOWN:  # The return channel takes no time.
                    for coder in self._coders:
                        coder.reset()
                    synchronise(controller, first_packet_from(interval, first + row))
            sample = np.arange(first, first + len(trace.fates))
            yield {
                "plant": {
                    "sample": sample,
                    "state": trace.states,
                    "output": trace.outputs,
                    "load": trace.disturbances,
                    "input": trace.inputs,
                },
                "sensor": {"sample": sample, "innovation": trace.innovations}
                | dict(zip(_PACKET, trace.sent, strict=True)),
                "controller": self._controller_rows(trace, sample),
            }

    def _controller_rows(self, trace: Trace, sample: NDArray[np.int64]) -> dict[str, NDArray[Any]]:
        *packet, fate = trace.heard
        rows: dict[str, NDArray[Any]] = {"sample": sample, "status": trace.fates}
        if not self._late:
            return rows | dict(zip(_PACKET, packet, strict=True))
        # A late packet has a row of its own, ahead of that of the sample in which it came.
        came = np.flatnonzero((fate >= PacketFate.LATE) & (sample >= self._late))
        late = {"sample": sample[came] - self._late, "status": fate[came]}
        for name, values in zip(_PACKET, packet, strict=True):
            rows[name], late[name] = 0 * values, values[came] * (fate[came] == PacketFate.LATE)
        return {name: np.insert(rows[name], came, late[name]) for name in rows}

    def _new_trace(self, rows: int) -> Trace:
        return Trace(
            draws=self._noise.draw(rows),
            states=np.empty((rows, self._model.states)),
            outputs=np.empty((rows, 0 if self._model.C is None else self._model.outputs)),
            disturbances=np.empty((rows, 0 if self._model.load is None else self._model.inputs)),
            inputs=np.empty((rows, self._model.inputs)),
            innovations=np.empty(rows),
            sent=np.empty((len(_PACKET), rows), np.int32),
            heard=np.zeros((len(_PACKET) + 1, rows), np.int32),
            fates=np.empty(rows, np.uint8),
        )
