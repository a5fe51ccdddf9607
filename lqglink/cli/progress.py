"""Showing progress, and stopping early on request."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import perf_counter

from rich import progress

from lqglink.cli.terminal import err
from lqglink_common.node import Status

_LOG_PERIOD = 10.0  # between lines where standard error is no terminal


@contextmanager
def working(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar for the block, which calls the given function with the work done and the total."""
    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn(description, markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    log = _OccasionalLog()
    with progress.Progress(
        *columns, console=err, transient=True, disable=not err.is_terminal
    ) as bar:
        task = bar.add_task(description, total=None)

        def update(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if not err.is_terminal:
                log.write(f"{description}: {done:,} of {total:,}")

        yield update


@contextmanager
def status_line() -> Iterator[Callable[[Status], None]]:
    """One line, redrawn in place. It is plain text, since a node draws it between two samples."""
    log = _OccasionalLog()

    def update(status: Status) -> None:
        text = _status_text(status)
        if err.is_terminal:
            _write(f"{text[: err.width - 1]}\x1b[K\r")
        else:
            log.write(text)

    try:
        update({})
        yield update
    finally:
        if err.is_terminal:
            _write("\x1b[K")


class _OccasionalLog:
    def __init__(self) -> None:
        self._due = perf_counter() + _LOG_PERIOD

    def write(self, text: str) -> None:
        if perf_counter() >= self._due:
            self._due = perf_counter() + _LOG_PERIOD
            _write(f"{text}\n")


def _write(text: str) -> None:
    with suppress(OSError):  # A full disk under the log must not stop the loop either.
        sys.stderr.write(text)
        sys.stderr.flush()


def _status_text(status: Status) -> str:
    if not status.get("sample"):
        return "Waiting for the loop to close"
    total = f"/{status['steps']:,}" if status.get("steps") else ""
    parts = [f"sample {status['sample']:,}{total}"]
    if "bits_per_sample" in status:
        parts.append(f"{status['bits_per_sample']:.3f} bits")
    if not math.isnan(status.get("latency", math.nan)):
        parts.append(f"latency {1000 * status['latency']:.2f} ms")
    if "missed_deadlines" in status:
        parts.append(f"{status['missed_deadlines']:,} late")
    if status.get("missing_packets"):
        parts.append(f"{status['missing_packets']:,} missing")
    return " | ".join(parts)
