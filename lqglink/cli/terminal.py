"""Terminal output. Results go to standard output; progress and all else, to standard error."""

import json
import logging
import math
import os
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any

from rich import progress
from rich.console import Console
from rich.table import Table

from lqglink.results import summary
from lqglink.results.result import Result
from lqglink_common.errors import printable
from lqglink_common.node import Status

# With markup off, a user's text stays text.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)

_WIDEST = 10_000  # characters, for a table that is not to fold
_LOG_PERIOD = 10.0  # between lines where standard error is no terminal


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "yellow" if record.levelno >= logging.WARNING else "dim")


def say(text: str, style: str = "") -> None:
    err.print(printable(text), style=style, soft_wrap=True)


def print_json(content: dict[str, Any]) -> None:
    sys.stdout.write(json.dumps(_finite(content)) + "\n")


def print_lines(title: str, lines: Iterable[summary.Line]) -> None:
    out.print(printable(title), style="bold", soft_wrap=True)
    lines = list(lines)
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        _print_wrapped(text, f"  {label:{width}}  ")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: range) -> None:
    """Text folds to fit a terminal. A number never does, since it would read as two."""
    table = Table(box=None, padding=(0, 0, 0, 2))
    cells = [[printable(cell) for cell in row] for row in rows]
    for index, heading in enumerate(headings):
        if index in numeric:
            parts = [*heading.split(), *(row[index] for row in cells if index < len(row))]
            width = max(map(len, parts))
            table.add_column(heading, justify="right", min_width=width, max_width=max(width, 10))
        else:
            table.add_column(heading, overflow="fold")
    for row in cells:
        table.add_row(*row)
    unbounded = out.options.update_width(_WIDEST)
    if not out.is_terminal or len(numeric) == len(headings):
        table.width = out.measure(table, options=unbounded).maximum
    out.print(table, crop=False)


def print_notices(notices: Iterable[str]) -> None:
    for notice in notices:
        _print_wrapped(notice, style="yellow")


def print_result(result: Result, as_json: bool, **files: str) -> None:
    """`files` are paths to name at the end, each under its JSON key."""
    if as_json:
        print_json(result.as_dict() | files)
        return
    paths = [(key.capitalize(), path) for key, path in files.items()]
    print_lines(
        summary.title(result), [("Verdict", result.verdict), *summary.result_lines(result), *paths]
    )
    if rows := summary.traffic_rows(result):
        out.print()
        print_table(summary.TRAFFIC_HEADINGS, rows, numeric=range(1, 3))
        if remark := summary.traffic_remark(result):
            _print_wrapped(remark, "  ")
    print_notices(result.notices)


def _print_wrapped(text: str, lead: str = "", style: str = "") -> None:
    """Lines break on a terminal only, and never within a path or an option."""
    width = max(20, out.width - len(lead)) if out.is_terminal else sys.maxsize
    lines = textwrap.wrap(printable(text), width, break_long_words=False, break_on_hyphens=False)
    out.print(lead + f"\n{' ' * len(lead)}".join(lines), style=style, soft_wrap=True)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
def status_line(reads_input: bool = False) -> Iterator[Callable[[Status], None]]:
    """One line, redrawn in place. It is plain text, since a node draws it between two samples."""
    if reads_input and os.isatty(0):  # It would wipe out what the user is typing.
        say("Type a set-point and press Enter.", "dim")
        yield lambda status: None
        return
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
