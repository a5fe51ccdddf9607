"""Real-time scheduling priority, so that other work on the machine does not delay a sample."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from time import perf_counter, process_time

# A loop that cannot keep up never sleeps, and with priority it would starve the whole machine.
# Where the three nodes fill one core, the plant has a little under half of it.
_MOST_LOAD = 0.4
_LOAD_WINDOW = 2.0  # seconds


class Priority:
    def __init__(self) -> None:
        self._held = False
        self._window_start = 0.0, 0.0

    def claim(self) -> bool:
        """False where the system does not allow it. A policy that the user has set stays."""
        if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
            self._held = _schedule_threads(os.SCHED_RR, 1)
            self._window_start = perf_counter(), process_time()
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
            _schedule_threads(os.SCHED_OTHER, 0)
        self._held = False


def _schedule_threads(policy: int, level: int) -> bool:
    """Every thread, since ZeroMQ's own carry each message."""
    try:
        for thread in Path("/proc/self/task").iterdir():
            with suppress(ProcessLookupError):  # It has just ended.
                os.sched_setscheduler(int(thread.name), policy, os.sched_param(level))
    except OSError:
        return False
    return True
