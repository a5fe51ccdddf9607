"""Output that never holds up a loop, whatever becomes of the terminal or pipe behind it."""

import os
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_MOST_WAITING = 2**20  # bytes
_DRAIN_SECONDS = 0.5


class Outlet:
    """A thread writes to a copy of the descriptor. What piles up past a limit is dropped whole."""

    def __init__(self, descriptor: int) -> None:
        self.dropped = False
        self._descriptor = os.dup(descriptor)
        self._queue: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._accepted = self._written = 0
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    def put(self, content: bytes, essential: bool = False) -> None:
        if essential or self._accepted - self._written < _MOST_WAITING:
            self._accepted += len(content)
            self._queue.put(content)
        else:
            self.dropped = True

    def close(self) -> None:
        """This does wait, until all is written."""
        self._queue.put(None)
        self._writer.join()

    def _write(self) -> None:
        while (content := self._queue.get()) is not None:
            remaining = memoryview(content)
            with suppress(OSError):  # A closed pipe or a full disk must not stop the loop either.
                while remaining:
                    remaining = remaining[os.write(self._descriptor, remaining) :]
            self._written += len(content)
        os.close(self._descriptor)


@contextmanager
def unblocked_output() -> Iterator[None]:
    """Within the block, all output goes to standard error through an Outlet.

    It works on the descriptors, so that it holds for a driver's own libraries too, and keeps what
    they print out of the JSON.
    """
    _flush()
    outlet, originals = Outlet(2), {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    source, sink = os.pipe()
    for descriptor in originals:
        os.dup2(sink, descriptor)
    os.close(sink)
    stdout, sys.stdout = sys.stdout, sys.stderr
    drain = threading.Thread(target=_drain, args=(source, outlet), daemon=True)
    drain.start()
    try:
        yield
    finally:
        sys.stdout = stdout
        _flush()
        for descriptor, original in originals.items():
            os.dup2(original, descriptor)
            os.close(original)
        drain.join(_DRAIN_SECONDS)  # A process that a driver started may keep the pipe open.
        if outlet.dropped:
            outlet.put(b"\nSome output was dropped while nothing read it.\n", essential=True)
        outlet.close()


def _drain(source: int, outlet: Outlet) -> None:
    while content := os.read(source, 2**16):
        outlet.put(content)
    os.close(source)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
