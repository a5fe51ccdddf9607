"""The controller's pump: from each plain packet or tick to its input, in compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_common.net import pumping
from lqglink_common.net.client import Client
from lqglink_common.net.pumping import NEITHER, NOTHING, SOURCE_SIDE, HeldFrame, Ports
from lqglink_common.net.server import Server
from lqglink_common.records.format import PacketFate, columns_of, row_dtype
from lqglink_common.wire.packets import is_packet, read_header
from lqglink_common.wire.plain_values import (
    NO_AGE,
    NO_SAMPLE,
    read_values,
    same_bytes,
    write_values,
)
from lqglink_controller.controller import TwoWayController
from lqglink_controller.receiving import UNKNOWN, Receiving, act, receive

# What ended a turn. A rejection stands for itself.
_NO_MESSAGE, _STRANGER, _ODD_FRAME, _FROM_THE_PLANT = 0, 1, 2, 3
_TOO_LATE = PacketFate.TOO_LATE
# Farther from the next sample than this, only the node's clock can tell which packet is meant.
_NEAR = 8


@kernel
def _hear_sensor(
    ports: Ports,
    row: np.void,
    end: Receiving,
    coder_model: Any,
    routing_id: Bytes,
    connection: int,
) -> tuple[int, int]:
    """The sample of a packet that was decoded, or NO_SAMPLE and what ends the turn."""
    size, packet = pumping.receive_frame(ports, ports.source), ports.inbox
    if size == NOTHING:
        return NO_SAMPLE, _NO_MESSAGE
    if not same_bytes(packet[:size], routing_id):
        return NO_SAMPLE, _STRANGER
    size, present = pumping.receive_frame(ports, ports.source), end.now["sample"]
    is_plain = pumping.is_last_frame(ports) and pumping.connection_of_frame(ports) == connection
    is_near = (
        0 < size < len(packet)
        and is_packet(packet)
        and abs(read_header(end.layout, packet, present) - present) <= _NEAR
    )
    if not (is_plain and is_near):
        return NO_SAMPLE, _ODD_FRAME
    fate, sample, bits, _ = receive(end, coder_model, packet, size, present)
    if fate < 0:
        return NO_SAMPLE, fate
    if fate != _TOO_LATE:
        row["bits"], row["bytes"] = bits, size
    row["status"] = fate
    return sample, _NO_MESSAGE


@kernel
def _hear_tick(ports: Ports, end: Receiving) -> tuple[int, int]:
    size, no_values = pumping.receive_frame(ports, ports.sink), end.correction[:0]
    if size == NOTHING:
        return NO_SAMPLE, _NO_MESSAGE
    if not pumping.is_last_frame(ports):
        return NO_SAMPLE, _FROM_THE_PLANT
    return read_values(ports.inbox[:size], no_values, ports.outbox), _FROM_THE_PLANT


@kernel
def _pump(
    ports: Ports,
    rows: NDArray[np.void],
    end: Receiving,
    coder_model: Any,
    routing_id: Bytes,
    connection: int,
    sends_age: bool,
    elapsed: float,
    until: float,
) -> tuple[int, int]:
    """The rows made, and what ended the turn."""
    began, seconds, done = pumping.clock(ports), 0.0, 0
    while done < len(rows) and elapsed + seconds < until and end.now["expected"] != UNKNOWN:
        row, side = rows[done], pumping.await_side(ports)
        row["bits"] = row["bytes"] = 0
        if side == NEITHER:
            break
        if side == SOURCE_SIDE:
            sample, ending = _hear_sensor(ports, row, end, coder_model, routing_id, connection)
        else:
            sample, ending = _hear_tick(ports, end)
        if sample == NO_SAMPLE:
            return done, ending
        is_new = sample >= end.now["sample"]
        if is_new:
            row["status"], age = act(end, sample)
            age = age if sends_age else NO_AGE
            size = write_values(ports.outbox, sample, end.link.control, age)
            pumping.send_frame(ports, ports.outbox, size)
        seconds = pumping.clock(ports) - began
        row["sample"], row["time"] = sample, elapsed + seconds
        done += is_new or side == SOURCE_SIDE
    return done, _NO_MESSAGE


class ControllerPump:
    def __init__(
        self, controller: TwoWayController, link: Server, plant: Client, model: Model
    ) -> None:
        self._controller, self._link, self._plant = controller, link, plant
        self._ports = pumping.new_ports(link.socket, plant.socket)
        self._rows = np.zeros(pumping.ROWS, row_dtype(columns_of("controller", model, True)))
        fixed = self._ports, self._rows, controller.end, controller.coder.model
        self._pump = bind(_pump, *fixed, then=(np.frombuffer(b"", np.uint8), 0, True, 0.0, 0.0))

    @property
    def has_left_the_link_a_frame(self) -> bool:
        return self._link.unread is not None

    def turn(self, sends_age: bool, elapsed: float, until: float) -> tuple[NDArray[np.void], int]:
        """The rows of the samples served, and the rejection that ended the turn, if one did.

        Any other message that ended it goes back to the server or the client.
        """
        seat, link = self._link.seats["sensor"], self._link
        routing_id = np.frombuffer(seat.routing_id, np.uint8)
        done, ending = self._pump(routing_id, seat.connection, sends_age, elapsed, until)
        self._controller.catch_up()
        if ending == _STRANGER:
            link.unread = HeldFrame(self._ports).bytes, None
        elif ending == _ODD_FRAME:
            link.unread = seat.routing_id, HeldFrame(self._ports)
        elif ending == _FROM_THE_PLANT:
            self._plant.unread = HeldFrame(self._ports)
        return self._rows[:done], min(ending, 0)
