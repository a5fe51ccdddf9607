"""What a process needs from the system, where Windows differs. Windows itself is untested."""

import ctypes
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def own_process_group() -> dict[str, Any]:
    """Keywords for Popen, so that Ctrl-C at the terminal does not reach the child."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def move_stdin_aside() -> None:
    """`sys.stdin` gets a descriptor that no library knows of. Call this before a thread reads it.

    On Windows, a DLL that is loading may touch descriptor 0, and then waits for any read there.
    """
    sys.stdin = os.fdopen(os.dup(0))
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)


@contextmanager
def fine_timers() -> Iterator[None]:
    """Without this, Windows ends a wait only on a tick of 15.6 ms."""
    if sys.platform == "win32":
        timers = ctypes.WinDLL("winmm")
        timers.timeBeginPeriod(1)
        try:
            yield
        finally:
            timers.timeEndPeriod(1)
    else:
        yield
