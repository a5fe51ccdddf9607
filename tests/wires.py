"""A cable or a radio between two pseudo-terminals. It carries bytes only when a test says."""

import os
import re
import select
import time
import tty
from contextlib import suppress
from pathlib import Path

from lqglink_common.transport.memory import Channel, Tap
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


class Radio(Cable):
    """A modem on each port. `figures` are those of the Channel between them."""

    def __init__(self, **figures):
        super().__init__()
        self.channel = channel = Channel("air", time.perf_counter, **figures)
        self.near, self.far = (f"{end}?baud={channel.baud}" for end in (self.near, self.far))
        self._taps = {"near": Tap(channel, "near", False), "far": Tap(channel, "far", True)}

    def _carry(self, seconds):
        due = min(tap.next_arrival for tap in self._taps.values()) - time.perf_counter()
        ends = {self._ports[end][0]: end for end in self._taps}
        ready = select.select(ends, [], [], min(max(due, 0), seconds))[0]
        for port in ready:
            for frame in re.findall(rb"\0?[^\0]+\0", os.read(port, 4096)):
                self._taps[ends[port]].write(frame)
        for end, tap in self._taps.items():
            for content, _ in iter(tap.read, None):
                self.write_to(end, content)
        return ready
