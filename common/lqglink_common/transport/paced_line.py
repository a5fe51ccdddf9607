"""A serial line between two pseudo-terminals, which ignore their own baud rate.

It runs as a script, with the seconds that a byte takes, so it imports the standard library alone.
It prints the two paths, and ends with its standard input.
"""

import os
import re
import select
import sys
from collections import deque
from contextlib import suppress
from time import perf_counter


class _Direction:
    def __init__(self, sink: int, byte_seconds: float) -> None:
        self.under_way: deque[tuple[float, bytes]] = deque()
        self._sink, self._byte_seconds, self._free_at = sink, byte_seconds, 0.0

    def take(self, content: bytes) -> None:
        """A frame is of no use before its closing zero, so it is passed on whole."""
        for piece in re.findall(rb"[^\0]*\0|[^\0]+", content):
            self._free_at = max(self._free_at, perf_counter()) + len(piece) * self._byte_seconds
            self.under_way.append((self._free_at, piece))

    def deliver(self) -> None:
        while self.under_way and self.under_way[0][0] <= perf_counter():
            with suppress(BlockingIOError):  # As on a real line, what is not read is lost.
                os.write(self._sink, self.under_way.popleft()[1])


def _carry(byte_seconds: float) -> None:
    import tty

    (left, left_port), (right, right_port) = os.openpty(), os.openpty()
    for descriptor, port in ((left, left_port), (right, right_port)):
        tty.setraw(port)
        os.set_blocking(descriptor, False)
    print(os.ttyname(left_port), os.ttyname(right_port), flush=True)
    directions = {left: _Direction(right, byte_seconds), right: _Direction(left, byte_seconds)}
    if byte_seconds and sys.platform == "linux":
        with suppress(OSError):  # A wire waits for no other process.
            os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    while True:
        dues = [each.under_way[0][0] for each in directions.values() if each.under_way]
        patience = max(0.0, min(dues) - perf_counter()) if dues else None
        for source in select.select([0, left, right], [], [], patience)[0]:
            if source == 0:
                return
            directions[source].take(os.read(source, 4096))
        for direction in directions.values():
            direction.deliver()


if __name__ == "__main__":
    _carry(float(sys.argv[1]))
