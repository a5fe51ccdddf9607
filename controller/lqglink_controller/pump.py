"""The controller's pump: from each expected packet to its input, in compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_common.net import pumping
from lqglink_common.net.pumping import NOTHING, HeldFrame, Ports
from lqglink_common.net.server import Server
from lqglink_common.net.sockets import Socket
from lqglink_common.records.format import columns_of, row_dtype
from lqglink_common.wire.packets import is_packet, read_header
from lqglink_common.wire.plain_values import NO_AGE, same_bytes, write_values
from lqglink_controller.controller import TwoWayController
from lqglink_controller.receiving import Receiving, act, receive

# What ended a turn. A rejection stands for itself.
_NO_MESSAGE, _STRANGER, _ODD_FRAME = 0, 1, 2


@kernel
def _pump(
    ports: Ports,
    rows: NDArray[np.void],
    end: Receiving,
    coder_model: Any,
    routing_id: Bytes,
    connection: int,
    sends_age: bool,
    first: int,
    elapsed: float,
    until: float,
) -> tuple[int, int]:
    """The samples served, and what ended the turn."""
    began = pumping.clock(ports)
    for done in range(len(rows)):
        row, sample = rows[done], first + done
        size = pumping.receive_frame(ports) if pumping.await_source(ports) else NOTHING
        if size == NOTHING:
            return done, _NO_MESSAGE
        if not same_bytes(ports.inbox[:size], routing_id):
            return done, _STRANGER
        size, packet = pumping.receive_frame(ports), ports.inbox
        is_plain = pumping.is_last_frame(ports) and pumping.connection_of_frame(ports) == connection
        is_next = (
            0 < size < len(packet)
            and is_packet(packet)
            and read_header(end.layout, packet, sample) == sample
        )
        if not (is_plain and is_next):
            return done, _ODD_FRAME
        fate, _, row["bits"], _ = receive(end, coder_model, packet, size, sample)
        row["bytes"] = size
        if fate < 0:
            return done, fate
        row["status"], age = act(end, sample)
        size = write_values(ports.outbox, sample, end.link.control, age if sends_age else NO_AGE)
        pumping.send_frame(ports, ports.outbox, size)
        seconds = pumping.clock(ports) - began
        row["sample"], row["time"] = sample, elapsed + seconds
        if elapsed + seconds >= until:
            break
    return done + 1, _NO_MESSAGE


class ControllerPump:
    def __init__(
        self, controller: TwoWayController, link: Server, plant: Socket, model: Model
    ) -> None:
        self._controller, self._link = controller, link
        self._ports = pumping.new_ports(link.socket, plant)
        self._rows = np.zeros(pumping.ROWS, row_dtype(columns_of("controller", model, True)))
        fixed = self._ports, self._rows, controller.end, controller.coder.model
        self._pump = bind(_pump, *fixed, then=(np.frombuffer(b"", np.uint8), 0, True, 0, 0.0, 0.0))

    def turn(self, sends_age: bool, elapsed: float, until: float) -> tuple[NDArray[np.void], int]:
        """The rows of the samples served, and the rejection that ended the turn, if one did.

        Any other message that ended it goes back to the server.
        """
        seat, link = self._link.seats["sensor"], self._link
        routing_id = np.frombuffer(seat.routing_id, np.uint8)
        done, ending = self._pump(
            routing_id, seat.connection, sends_age, self._controller.sample, elapsed, until
        )
        self._controller.count_as_acted(done)
        if ending == _STRANGER:
            link.unread = HeldFrame(self._ports).bytes, None
        elif ending == _ODD_FRAME:
            link.unread = seat.routing_id, HeldFrame(self._ports)
        return self._rows[:done], min(ending, 0)
