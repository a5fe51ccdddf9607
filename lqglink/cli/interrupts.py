"""Ctrl-C and SIGTERM, which end a command without a traceback wherever they strike."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED = 130


@contextmanager
def quiet_interrupts() -> Iterator[None]:
    """Within the block they raise KeyboardInterrupt, and whatever that becomes ends in status 130.

    An extension module that is loading turns it into an ImportError, and a callback from the
    compiler cannot pass it on at all.
    """
    struck = []

    def strike(number: int, _frame: object) -> None:
        struck.append(number)
        raise KeyboardInterrupt

    def on_unraisable(unraisable: Any) -> None:
        if struck:
            os._exit(INTERRUPTED)
        sys.__unraisablehook__(unraisable)

    sys.unraisablehook = on_unraisable
    try:
        with _handling(strike):
            yield
    except (Exception, KeyboardInterrupt):
        if not struck:
            raise
        sys.exit(INTERRUPTED)


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Within the block they only make the given function return True."""
    requests = []
    with _handling(lambda number, _: requests.append(number)):
        yield lambda: bool(requests)


@contextmanager
def _handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    previous = {
        number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
