"""The sensor's pump: from each expected measurement to its packet, in compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_common.net import pumping
from lqglink_common.net.client import Client
from lqglink_common.net.pumping import NOTHING, HeldFrame, Ports
from lqglink_common.net.sockets import Socket
from lqglink_common.records.format import columns_of, row_dtype
from lqglink_common.wire.plain_values import read_values
from lqglink_sensor.sending import Sending, send
from lqglink_sensor.sensor import TwoWaySensor


@kernel
def _pump(
    ports: Ports,
    rows: NDArray[np.void],
    measurement: Floats,
    end: Sending,
    coder_model: Any,
    first: int,
    elapsed: float,
    until: float,
) -> tuple[int, bool]:
    """The samples served, and whether a frame is left for the node."""
    began = pumping.clock(ports)
    for done in range(len(rows)):
        row, sample = rows[done], first + done
        size = pumping.receive_frame(ports) if pumping.await_source(ports) else NOTHING
        if size == NOTHING:
            return done, False
        is_plain = pumping.is_last_frame(ports) and not pumping.has_backlog(ports)
        if not (is_plain and read_values(ports.inbox[:size], sample, measurement, ports.outbox)):
            return done, True
        seconds = pumping.clock(ports) - began
        size, bits, _, row["innovation"] = send(end, coder_model, measurement, sample, True)
        sent = pumping.send_frame(ports, end.packet, size)
        row["sample"], row["time"] = sample, elapsed + seconds
        row["bits"], row["bytes"] = bits * sent, size * sent
        if not sent or elapsed + seconds >= until:
            break
    return done + 1, False


class SensorPump:
    def __init__(self, sensor: TwoWaySensor, plant: Client, link: Socket, model: Model) -> None:
        self._sensor, self._plant = sensor, plant
        self._ports = pumping.new_ports(plant.socket, link)
        self._rows = np.zeros(pumping.ROWS, row_dtype(columns_of("sensor", model, True)))
        fixed = self._ports, self._rows, np.zeros(model.outputs), sensor.end, sensor.coder.model
        self._pump = bind(_pump, *fixed, then=(0, 0.0, 0.0))

    def turn(self, elapsed: float, until: float) -> NDArray[np.void]:
        """The rows of the samples served. A frame that ended the turn goes back to the client."""
        done, has_frame = self._pump(self._sensor.sample, elapsed, until)
        self._sensor.count_as_sent(done)
        if has_frame:
            self._plant.unread = HeldFrame(self._ports)
        return self._rows[:done]
