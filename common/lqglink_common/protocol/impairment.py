"""A worse link than the real one: seeded loss and a fixed delay, applied as messages arrive."""

import math
from collections import deque
from collections.abc import Iterator

from lqglink_common.compiled import bind
from lqglink_common.dither import is_dropped
from lqglink_common.errors import InputError
from lqglink_common.packets import Sync

MAX_LATENCY_MS = 60_000


def check_impairment(drop: float, latency_ms: float) -> None:
    if not 0 <= drop < 1:
        raise InputError(f"drop is a probability, from 0 to below 1, not {drop}")
    if not 0 <= latency_ms <= MAX_LATENCY_MS:
        raise InputError(f"latency must be from 0 to {MAX_LATENCY_MS} ms, not {latency_ms}")


class Impairment:
    """A sync is delayed like the packets, to keep their order, but never lost."""

    def __init__(self, seed: int, drop: float, latency_ms: float) -> None:
        check_impairment(drop, latency_ms)
        self._is_dropped = bind(is_dropped, seed, float(drop), then=(0,))
        self._latency = latency_ms / 1000
        self._packets = 0
        self._in_flight: deque[tuple[float, bytes | Sync | None]] = deque()

    @property
    def next_arrival(self) -> float:
        return self._in_flight[0][0] if self._in_flight else math.inf

    def send(self, message: bytes | Sync, now: float) -> None:
        lost = False
        if isinstance(message, bytes):
            lost = self._is_dropped(self._packets)
            self._packets += 1
        self._in_flight.append((now + self._latency, None if lost else message))

    def arrivals(self, now: float) -> Iterator[bytes | Sync | None]:
        """The messages due by now, with None in the place of each lost one."""
        while self.next_arrival <= now:
            yield self._in_flight.popleft()[1]

    def clear(self) -> None:
        self._in_flight.clear()
