"""Noticing a driver call that does not return.

The driver stays on the main thread, as some libraries need. Another thread watches it, breaks into
a call that is overdue, and takes over if even that does not bring it back.
"""

import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from time import perf_counter
from typing import Any

# They may wait long for a device, so a request to stop breaks them too.
FIRST_CALLS = FIRST_READ, FIRST_APPLY = "first read", "first apply"

_LOOK_PERIOD = 0.025
_TAKEOVER_SECONDS = 0.2


class Hung(BaseException):
    """Raised inside the call. It is no Exception, so that a driver's own handlers let it pass."""


@dataclass(slots=True)
class _Call:
    name: str
    seconds: float


class HangAlarm:
    def __init__(
        self,
        on_stuck: Callable[[str], None],
        stop_requested: Callable[[], bool],
        on_close: ExitStack,
    ) -> None:
        """`on_stuck` is called on the watching thread with the cause, and must end the process."""
        self._on_stuck, self.stop_requested = on_stuck, stop_requested
        self._call: _Call | None = None
        self._overdue: _Call | None = None
        self._main_thread_may_go_on = threading.Lock()
        self._closed = threading.Event()
        if sys.platform != "win32":
            on_close.callback(
                signal.signal, signal.SIGUSR2, signal.signal(signal.SIGUSR2, self._break)
            )
        watcher = threading.Thread(target=self._watch, daemon=True)
        watcher.start()
        on_close.callback(watcher.join)
        on_close.callback(self._closed.set)

    def call(self, name: str, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        self._call = call = _Call(name, seconds)
        try:
            returned = function(*arguments)
        finally:
            self._call = None
            with self._main_thread_may_go_on:
                pass
        if self._overdue is call:  # The driver caught the alarm, or returned just as it rang.
            raise Hung(_cause(call))
        return returned

    def _break(self, _number: int, _frame: object) -> None:
        if self._call is not None and self._call is self._overdue:
            raise Hung(_cause(self._call))

    def _watch(self) -> None:
        watched, waited, looked_at = None, 0.0, perf_counter()
        while not self._closed.wait(_LOOK_PERIOD):
            call, now = self._call, perf_counter()
            # A time in which this thread did not run either was no fault of the driver's.
            waited = waited + min(now - looked_at, 2 * _LOOK_PERIOD) if call is watched else 0.0
            watched, looked_at = call, now
            if (
                call
                and call.name in FIRST_CALLS
                and waited > _TAKEOVER_SECONDS
                and self.stop_requested()
            ):
                call.seconds = min(call.seconds, waited)
            if call is None or waited < call.seconds:
                continue
            if self._overdue is not call:
                self._overdue = call
                if sys.platform != "win32":
                    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR2)
            elif waited > call.seconds + _TAKEOVER_SECONDS:
                with self._main_thread_may_go_on:
                    if self._call is call:
                        self._on_stuck(_cause(call))


def _cause(call: _Call) -> str:
    return f"the driver's {call.name} has not returned for {call.seconds:.3g} s"
