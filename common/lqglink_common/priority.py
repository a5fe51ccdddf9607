"""Real-time scheduling, so that other work on the machine does not delay a sample."""

import os
import sys
import threading
import zlib
from contextlib import suppress
from pathlib import Path
from time import process_time

# A loop that cannot keep up never sleeps, and with priority it would starve the whole machine.
# Where the three nodes fill one core, the plant has a little under half of it.
_MOST_LOAD = 0.4
_LOAD_WINDOW = 2.0  # seconds
# The nodes take turns, and waking another core for each turn doubles a sample's latency. That
# matters only in a loop faster than this.
_SHORT_SAMPLE = 0.005  # seconds


class Priority:
    def __init__(self) -> None:
        self._held = False
        self._cores: set[int] = set()  # those that the process was allowed
        self._window_start = 0.0, 0.0

    def claim(self, run: str, dt: float, now: float) -> bool:
        """False where the system does not allow it. A policy that the user has set stays.

        The nodes of a fast run that share a machine all keep to one core, chosen by the run's name.
        """
        if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
            self._cores = os.sched_getaffinity(0)
            core = sorted(self._cores)[zlib.crc32(run.encode()) % len(self._cores)]
            self._held = _schedule(os.SCHED_RR, 1, {core} if dt < _SHORT_SAMPLE else self._cores)
            self._window_start = now, process_time()
        return self._held

    def yields_to_overload(self, now: float) -> bool:
        """Give the priority up if the process has been too busy. True when that happens."""
        began, used = self._window_start
        if not self._held or now - began < _LOAD_WINDOW:
            return False
        self._window_start = now, process_time()
        if process_time() - used < _MOST_LOAD * (now - began):
            return False
        self.release()
        return True

    def release(self) -> None:
        if self._held:
            _schedule(os.SCHED_OTHER, 0, self._cores)
        self._held = False


def _schedule(policy: int, level: int, cores: set[int]) -> bool:
    """The policy is for every thread, since any may hold Python's lock.

    The cores are for those that carry each message: the main one, and ZeroMQ's.
    """
    try:
        for task in Path("/proc/self/task").iterdir():
            with suppress(ProcessLookupError, FileNotFoundError):  # It has just ended.
                thread = int(task.name)
                os.sched_setscheduler(thread, policy, os.sched_param(level))
                is_main = thread == threading.main_thread().native_id
                if is_main or (task / "comm").read_bytes().startswith(b"ZMQ"):
                    os.sched_setaffinity(thread, cores)
    except OSError:
        return False
    return True
