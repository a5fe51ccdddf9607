"""The sensor's pump: from each plain measurement to its packet, in compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_common.net import pumping
from lqglink_common.net.client import Client
from lqglink_common.net.pumping import NOTHING, SOURCE_SIDE, HeldFrame, Ports
from lqglink_common.net.sockets import Socket
from lqglink_common.records.format import columns_of, row_dtype
from lqglink_common.wire.plain_values import NO_SAMPLE, read_values
from lqglink_sensor.encoder import coast
from lqglink_sensor.sending import UNANNOUNCED, Sending, is_fresh, needs_sync, send
from lqglink_sensor.sensor import TwoWaySensor


@kernel
def _next_sample(ports: Ports, measurement: Floats) -> int:
    """NO_SAMPLE for a frame that is no plain measurement."""
    size = pumping.receive_frame(ports, ports.source)
    if size == NOTHING or not pumping.is_last_frame(ports):
        return NO_SAMPLE
    return read_values(ports.inbox[:size], measurement, ports.outbox)


@kernel
def _pump(
    ports: Ports,
    rows: NDArray[np.void],
    measurements: Floats,  # a ring of two: the one in hand, and one that waits behind it
    end: Sending,
    coder_model: Any,
    learns: bool,
    realtime: bool,
    expected: int,
    announced: int,
    elapsed: float,
    until: float,
) -> tuple[int, int, bool]:
    """The rows made, the packet that the controller now expects, and whether a frame is left."""
    began, has_frame, following = pumping.clock(ports), False, NO_SAMPLE
    for done in range(len(rows)):
        row, measurement = rows[done], measurements[done & 1]
        if not has_frame:
            if pumping.await_side(ports) != SOURCE_SIDE or pumping.sink_has_message(ports):
                return done, announced, False
            following = _next_sample(ports, measurement)
        sample = following
        if sample < expected or needs_sync(sample, announced, learns):
            return done, announced, True
        has_frame = realtime and pumping.has_backlog(ports)
        following = _next_sample(ports, measurements[~done & 1]) if has_frame else NO_SAMPLE
        seconds, may_send = pumping.clock(ports) - began, is_fresh(sample, following, 0)
        coast(end.encoder, end.link, end.observer, expected, sample - expected)
        size, bits, _, row["innovation"] = send(end, coder_model, measurement, sample, may_send)
        expected, sent = sample + 1, may_send and pumping.send_frame(ports, end.packet, size)
        row["sample"], row["time"] = sample, elapsed + seconds
        row["bits"], row["bytes"] = bits * sent, size * sent
        if may_send:
            announced = expected if sent else UNANNOUNCED
        if elapsed + seconds >= until:
            break
    return done + 1, announced, has_frame


class SensorPump:
    def __init__(self, sensor: TwoWaySensor, plant: Client, link: Socket, model: Model) -> None:
        self._sensor, self._plant = sensor, plant
        self._ports = pumping.new_ports(plant.socket, link)
        self._rows = np.zeros(pumping.ROWS, row_dtype(columns_of("sensor", model, True)))
        fixed = self._ports, self._rows, np.zeros((2, model.outputs)), sensor.end
        coder = sensor.coder.model, sensor.coder.keeps_state
        self._pump = bind(_pump, *fixed, *coder, then=(True, 0, 0, 0.0, 0.0))

    def turn(self, realtime: bool, elapsed: float, until: float) -> NDArray[np.void]:
        """The rows of the samples served. A frame that ended the turn goes back to the client."""
        sensor = self._sensor
        done, announced, has_frame = self._pump(
            realtime, sensor.sample, sensor.announced, elapsed, until
        )
        if done:
            sensor.catch_up(int(self._rows["sample"][done - 1]) + 1, announced)
        if has_frame:
            self._plant.unread = HeldFrame(self._ports)
        return self._rows[:done]
