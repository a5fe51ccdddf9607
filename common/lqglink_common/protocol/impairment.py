"""A worse link than the real one: seeded loss and a fixed delay, applied as messages arrive."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from lqglink_common.compiled import bind
from lqglink_common.design import Design
from lqglink_common.dither import is_dropped, is_in_outage
from lqglink_common.errors import InputError
from lqglink_common.loss_model import loss_model
from lqglink_common.packets import Sync, header_span, layout_of, read_header
from lqglink_common.protocol.link import NumberedPacket

MAX_LATENCY_MS = 60_000


def check_impairment(drop: float, latency_ms: float) -> None:
    if not 0 <= drop < 1:
        raise InputError(f"drop is a probability, from 0 to below 1, not {drop}")
    if not 0 <= latency_ms <= MAX_LATENCY_MS:
        raise InputError(f"latency must be from 0 to {MAX_LATENCY_MS} ms, not {latency_ms}")


class Impairment:
    """It loses the share `drop` of the packets, in outages if the design allows for those.

    A sync is delayed like the packets, to keep their order, but never lost.
    """

    def __init__(self, design: Design, seed: int, drop: float, latency_ms: float) -> None:
        check_impairment(drop, latency_ms)
        self._loss = loss = loss_model(drop, design.burst_ms, design.model.dt)
        if loss.memory:
            self._is_lost = bind(is_in_outage, seed, *loss, np.full(2, -1), then=(0,))
        else:
            self._is_lost = bind(is_dropped, seed, loss.share, then=(0,))
        self._layout, self._number = layout_of(design), 0  # of the newest packet
        self._latency = latency_ms / 1000
        self._packets = 0
        self._in_flight: deque[tuple[float, bytes | Sync | None]] = deque()

    @property
    def next_arrival(self) -> float:
        return self._in_flight[0][0] if self._in_flight else math.inf

    def send(self, message: bytes | Sync, now: float) -> None:
        lost = False
        if isinstance(message, Sync):
            self._number = message.packet
        else:
            lost = self._is_lost(self._sample_of(message) if self._loss.memory else self._packets)
            self._packets += 1
        self._in_flight.append((now + self._latency, None if lost else message))

    def arrivals(self, now: float) -> Iterator[bytes | Sync | None]:
        """The messages due by now, with None in the place of each lost one."""
        while self.next_arrival <= now:
            yield self._in_flight.popleft()[1]

    def clear(self) -> None:
        self._in_flight.clear()

    def _sample_of(self, packet: bytes) -> int:
        if isinstance(packet, NumberedPacket):
            self._number = packet.number
        elif len(packet) >= self._layout.header_bytes:
            near = self._number + header_span(self._layout) // 4  # It may be a heartbeat ahead.
            self._number = read_header(self._layout, packet, near)
        return self._number * self._layout.interval
