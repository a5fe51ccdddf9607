"""The sensor's lane: from each expected measurement to its packet, in compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats
from lqglink_common.coders.registry import write_codeword
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_common.kalman import LinkFilter
from lqglink_common.net.lane import (
    NOTHING,
    ROWS,
    Ports,
    await_source,
    clock,
    is_turn_over,
    read_values,
    receive,
    send,
)
from lqglink_common.records.format import columns_of, row_dtype
from lqglink_common.wire.packets import COUNTER_PERIOD, HEADER_BYTES
from lqglink_sensor.encoder import Encoder, Observer, sense
from lqglink_sensor.sender import Sender


@kernel
def _serve(
    ports: Ports,
    rows: NDArray[np.void],
    encoder: Encoder,
    link: LinkFilter,
    observer: Observer | None,
    measurement: Floats,
    coder_model: Any,
    first: int,
) -> tuple[int, int]:
    began = clock(ports)
    for done in range(len(rows)):
        row, sample = rows[done], first + done
        size = receive(ports, ports.inbox) if await_source(ports) else NOTHING
        if not read_values(ports, size, sample, measurement):
            return done, size
        row["sample"], row["time"] = sample, clock(ports)
        row["innovation"] = sense(encoder, link, observer, measurement, sample, True)
        ports.outbox[0] = sample % COUNTER_PERIOD
        bits = write_codeword(coder_model, link.symbols, link.dither, ports.outbox[HEADER_BYTES:])
        row["bits"], row["bytes"] = bits, HEADER_BYTES + (bits + 7) // 8
        if not send(ports, row["bytes"]):
            row["bits"] = row["bytes"] = 0
            break
        if is_turn_over(began, row["time"]):
            break
    return done + 1, NOTHING


class SensorLane:
    def __init__(self, ports: Ports, sender: Sender, model: Model) -> None:
        self._inbox, self._sender = ports.inbox, sender
        self._rows = np.zeros(ROWS, row_dtype(columns_of("sensor", model, True)))
        self._serve = bind(_serve, ports, self._rows, *sender.parts, sender.coder.model, then=(0,))

    def serve(self) -> tuple[NDArray[np.void], bytes | None]:
        """The rows of the samples served, and the frame from the plant that ended it, if any."""
        done, size = self._serve(self._sender.next_sample)
        self._sender.count_as_sent(done)
        return self._rows[:done], None if size == NOTHING else self._inbox[:size].tobytes()
