"""The controller's lane: from each expected packet to its input, in compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes
from lqglink_common.coders.bits import INVALID
from lqglink_common.coders.registry import read_codeword
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_common.dither import draw_dither
from lqglink_common.kalman import LinkFilter
from lqglink_common.net.lane import (
    NOTHING,
    ROWS,
    Ports,
    await_source,
    clock,
    is_turn_over,
    receive,
    same_bytes,
    send,
    write_values,
)
from lqglink_common.records.format import PacketFate, columns_of, row_dtype
from lqglink_common.wire.packets import COUNTER_PERIOD, HEADER_BYTES
from lqglink_controller.control_law import act
from lqglink_controller.receiver import Receiver

_USED = PacketFate.USED
_LONGEST_PEER = 256  # bytes in a ZeroMQ routing identity, and one more


@kernel
def _serve(
    ports: Ports,
    rows: NDArray[np.void],
    peer: Bytes,
    link: LinkFilter,
    coder_model: Any,
    seed: int,
    sensor: Bytes,
    first: int,
) -> tuple[int, int, int]:
    began, codeword = clock(ports), ports.inbox[HEADER_BYTES:]
    for done in range(len(rows)):
        row, sample = rows[done], first + done
        peer_size = receive(ports, peer) if await_source(ports) else NOTHING
        if peer_size != len(sensor) or not same_bytes(peer, sensor, peer_size):
            return done, peer_size, NOTHING
        size = receive(ports, ports.inbox)
        if not HEADER_BYTES < size < len(ports.inbox) or ports.inbox[0] != sample % COUNTER_PERIOD:
            return done, peer_size, size
        draw_dither(link.dither, seed, sample)
        at_hand = 8 * (size - HEADER_BYTES)
        bits = read_codeword(coder_model, link.symbols, link.dither, codeword, at_hand)
        if bits == INVALID:
            return done, peer_size, size
        act(link, 0, True)
        send(ports, write_values(ports.outbox, sample, link.control))
        row["sample"], row["time"], row["status"] = sample, clock(ports), _USED
        row["bits"], row["bytes"] = bits, size
        if is_turn_over(began, row["time"]):
            break
    return done + 1, NOTHING, NOTHING


class ControllerLane:
    def __init__(self, ports: Ports, receiver: Receiver, model: Model, seed: int) -> None:
        self._inbox, self._receiver = ports.inbox, receiver
        self._rows = np.zeros(ROWS, row_dtype(columns_of("controller", model, True)))
        self._peer = np.zeros(_LONGEST_PEER, np.uint8)
        fixed = ports, self._rows, self._peer, receiver.link, receiver.coder.model, seed
        self._serve = bind(_serve, *fixed, then=(np.frombuffer(b"", np.uint8), 0))

    def serve(self, sensor: bytes) -> tuple[NDArray[np.void], bytes | None, bytes | None]:
        """The rows of the samples served, and the peer and frame that ended it, as far as read."""
        receiver = self._receiver
        done, peer_size, size = self._serve(np.frombuffer(sensor, np.uint8), receiver.next_sample)
        receiver.count_as_used(done)
        peer = None if peer_size == NOTHING else self._peer[:peer_size].tobytes()
        frame = None if size == NOTHING else self._inbox[:size].tobytes()
        return self._rows[:done], peer, frame
