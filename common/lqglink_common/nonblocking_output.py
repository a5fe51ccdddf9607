"""Output that never holds up a loop, whatever becomes of the terminal or pipe behind it.

It also runs as a script, so at the top it imports the standard library alone.
"""

import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_MOST_WAITING = 2**20  # bytes
_DRAIN_SECONDS = 2.0


class BackgroundWriter:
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
    """Within the block, all output goes to standard error through a BackgroundWriter.

    It works on the descriptors, so that it holds for a driver's own libraries and for child
    processes too, and keeps what they print out of the JSON. The writer is in a process of its own,
    which needs no lock of ours, and still passes on the last words of a library that crashes.
    """
    from lqglink_common.processes import own_process_group

    _flush()
    source, sink = os.pipe()
    command = [sys.executable, "-I", "-S", __file__]
    relay = subprocess.Popen(command, stdin=source, stdout=subprocess.PIPE, **own_process_group())
    if sys.platform != "win32":
        relay.wait()
    originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    for descriptor in originals:
        os.dup2(sink, descriptor)
    os.close(source)
    os.close(sink)
    stdout, sys.stdout = sys.stdout, sys.stderr
    try:
        yield
    finally:
        sys.stdout = stdout
        _flush()
        for descriptor, original in originals.items():
            os.dup2(original, descriptor)
            os.close(original)
        # It ends by itself, once the terminal and any process that a driver started allow.
        with suppress(subprocess.TimeoutExpired):
            relay.communicate(timeout=_DRAIN_SECONDS)


def _relay() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A service manager sends it to us as well.
    if sys.platform != "win32" and os.fork():  # No child is left for the node to reap.
        return
    writer = BackgroundWriter(2)
    while content := os.read(0, 2**16):
        writer.put(content)
    if writer.dropped:
        writer.put(b"\nSome output was dropped while nothing read it.\n", essential=True)
    writer.close()


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()


if __name__ == "__main__":
    _relay()
