"""What the commands print. Results go to standard output, and all else to standard error."""

import json
import logging
import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table

from lqglink.results import wording
from lqglink.results.result import Result
from lqglink_common.text import printable

# With markup off, a user's text stays text.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "yellow" if record.levelno >= logging.WARNING else "dim")


def say(text: str, style: str = "") -> None:
    err.print(printable(text), style=style, soft_wrap=True)


def print_json(content: dict[str, Any]) -> None:
    sys.stdout.write(json.dumps(_finite(content)) + "\n")


def print_lines(title: str, lines: Iterable[wording.Line]) -> None:
    out.print(printable(title), style="bold", soft_wrap=True)
    lines = list(lines)
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        _print_wrapped(text, f"  {label:{width}}  ")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: range) -> None:
    table = Table(box=None, padding=(0, 0, 0, 2))
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index in numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    out.print(table)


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
        wording.title(result), [("Verdict", result.verdict), *wording.result_lines(result), *paths]
    )
    if rows := wording.traffic_rows(result):
        out.print()
        print_table(wording.TRAFFIC_HEADINGS, rows, numeric=range(1, 3))
        if remark := wording.traffic_remark(result):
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
