"""A serial cable between two pseudo-terminals. It carries bytes only when a test tells it to."""

import os
import select
import time
import tty
from contextlib import suppress
from pathlib import Path

from support import PATIENCE


class Cable:
    """Joins the ports `near` and `far` in the working folder. It counts what the ends wrote."""

    def __init__(self):
        self.near, self.far = (f"serial://{Path(end).absolute()}" for end in ("near", "far"))
        self.written, self._ports = 0, {}

    def __enter__(self):
        self.plug("near"), self.plug("far")
        return self

    def __exit__(self, *_):
        for end in list(self._ports):
            self.unplug(end)

    def plug(self, end):
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        Path(end).symlink_to(os.ttyname(theirs))
        self._ports[end] = ours, theirs

    def unplug(self, end):
        Path(end).unlink()
        for descriptor in self._ports.pop(end):
            os.close(descriptor)

    def write_to(self, end, content):
        os.write(self._ports[end][0], content)

    def carry_until(self, condition):
        deadline = time.perf_counter() + PATIENCE
        while not condition():
            assert time.perf_counter() < deadline, "gave up carrying bytes"
            self._carry(0.02)

    def carry_to_the_end_of(self, *processes):
        self.carry_until(lambda: all(each.popen.poll() is not None for each in processes))
        while self._carry(0):
            pass

    def _carry(self, seconds):
        near, far = (self._ports[end][0] for end in ("near", "far"))
        ready = select.select([near, far], [], [], seconds)[0]
        for port in ready:
            self.written += len(content := os.read(port, 4096))
            with suppress(BlockingIOError):
                os.write(far if port == near else near, content)
        return ready
