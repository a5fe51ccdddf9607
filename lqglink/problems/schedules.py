"""A user's set-point as a schedule: from numbers, or from a CSV as spreadsheets save it."""

import csv
import io
import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lqglink.problems.problem import bare_name
from lqglink.problems.problem_file import read_text
from lqglink.problems.sources import naming
from lqglink_common.arrays import Floats
from lqglink_common.design import Design
from lqglink_common.errors import InputError
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.reference_tracking import (
    Schedule,
    check_holdable,
    checked_set_point,
    tracked_names,
)

MAX_ROWS = 100_000

_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d++)([eE][-+]?\d++)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_OTHER_TIMES = re.compile(
    r"(?<![a-z])(ms|[µμu]s|msec|millis\w*|min|minutes|h|hours)(?![a-z])", re.I
)
_UNIT = re.compile(r"[(\[](.+)[)\]]")
_EARLY = 1e-3  # samples, so that 0.07 s is sample 7 at 100 Hz

_Row = tuple[int, list[str]]  # its line, and its cells


def schedule_of(design: Design, set_point: Any) -> Schedule:
    """From a constant, the path of a CSV, or rows of a time and then values."""
    if set_point is None:
        return ()
    names = tracked_names(design)
    if isinstance(set_point, str | PathLike):
        with naming(set_point):
            return _changes(design, _read(Path(set_point), design))
    try:
        table = np.array(set_point, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"a set-point holds numbers, not {set_point!r:.200}") from None
    if table.ndim != 2:
        table = np.hstack([[[0.0]], checked_set_point(design, set_point)])
    if table.shape[1] != 1 + len(names):
        raise InputError(f"each row of a set-point has {_columns(names)}")
    return _changes(design, table)


def _changes(design: Design, table: Floats) -> Schedule:
    """Rows that change nothing are left out, so that equal schedules compare equal."""
    if not 0 < len(table) <= MAX_ROWS:
        raise InputError(f"a set-point has from 1 to {MAX_ROWS:,} rows of numbers")
    times, values, dt = table[:, 0], table[:, 1:], design.model.dt or 1.0
    if not (times >= 0).all() or times.max() > MAX_SAMPLE * dt:
        raise InputError(f"a set-point's times must be from 0 to {MAX_SAMPLE * dt:.3g}")
    for row in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise InputError(f"the time {times[row + 1]:g} comes after {times[row]:g}; sort the rows")
    check_holdable(design, values)
    rows = np.column_stack([np.ceil(times / dt - _EARLY), values]) + 0.0
    rows = rows[np.diff(rows[:, 0], append=np.inf) > 0]
    return rows[np.diff(rows[:, 1:], axis=0, prepend=0).any(axis=1)].tolist()


def _read(path: Path, design: Design) -> Floats:
    names = tracked_names(design)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError("save the sheet as CSV")
    try:
        text = read_text(path, []).replace("\u2212", "-")
    except OSError as error:
        hint = "a set-point is numbers with commas between them, or a CSV file"
        raise InputError(f"cannot be read ({error.strerror}); {hint}") from None
    if text.count("\n") > 2 * MAX_ROWS:
        raise InputError(f"a set-point has at most {MAX_ROWS:,} rows")
    last_line = text.rstrip().rpartition("\n")[2]
    delimiter = next((mark for mark in ";\t," if mark in last_line), " ")
    rows = _rows(text, delimiter)
    first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    titles = rows[first - 1][1] if first else []
    order, numbers = _order(titles, design), []
    widest = len(titles) if _has_every_name(titles, names) else len(order)
    for line, cells in rows[first:]:
        if not max(order) < len(cells) <= widest:
            raise InputError(f"line {line} must have {_columns(names)}, but has {len(cells)} cells")
        for cell in (cells[column] for column in order):
            if not _NUMBER.fullmatch(cell):
                raise InputError(f"line {line} has {cell!r:.40}, which is not a plain number")
            numbers.append(cell)
    _check_commas(numbers, delimiter)
    return np.reshape([float(cell.replace(",", ".")) for cell in numbers], (-1, len(order)))


def _rows(text: str, delimiter: str) -> list[_Row]:
    reader, rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), []
    try:
        for row in reader:
            filled = [index for index, cell in enumerate(row) if cell.strip()]
            if filled:
                rows.append((reader.line_num, [cell.strip() for cell in row[: filled[-1] + 1]]))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV ({error})") from None
    return rows


def _is_data(cells: list[str]) -> bool:
    """A row with a slip in it must not pass for a title."""
    return bool(_NUMBER.match(cells[0])) or any(map(_NUMBER.fullmatch, cells))


def _check_commas(numbers: list[str], delimiter: str) -> None:
    commas = [cell for cell in numbers if "," in cell]
    has_points = any("." in cell for cell in numbers)
    if commas and (has_points or (delimiter != ";" and all(map(_THOUSANDS.fullmatch, commas)))):
        raise InputError(
            f"the comma in {commas[0]!r} may mark decimals or thousands; save the numbers with "
            "one decimal mark, and none between thousands"
        )


def _order(titles: list[str], design: Design) -> list[int]:
    """The time's column and then the states'. A title must not say that a column is another."""
    names, model = tracked_names(design), design.model
    order = list(range(1 + len(names)))
    given = list(map(bare_name, titles))
    if _has_every_name(titles, names):
        order[1:] = [given.index(bare_name(name)) for name in names]
        others = [column for column in range(len(titles)) if column not in order[1:]]
        times = [column for column in others if given[column] in ("t", "time")] or others
        if len(times) > 1:
            raise InputError('give the column of times the title "time"')
        order[0] = times[0]
    elif len(titles) != len(order):
        return order
    time = titles[order[0]]
    if model.dt and (_OTHER_TIMES.search(time) or bare_name(time) in ("sample", "samples", "k")):
        raise InputError(f"the times must be in seconds, and their title is {time!r:.40}")
    states = set(map(bare_name, model.state_names))
    for column, name in zip(order, ["time", *names], strict=True):
        units = {
            found[1].casefold() for found in map(_UNIT.search, (titles[column], name)) if found
        }
        if len(units) > 1 or given[column] in states - {bare_name(name)}:
            raise InputError(
                f"column {column + 1} is for {name}, but its title is {titles[column]!r:.40}"
            )
    return order


def _has_every_name(titles: list[str], names: list[str]) -> bool:
    given, wanted = list(map(bare_name, titles)), set(map(bare_name, names))
    return len(wanted) == len(names) < len(given) and all(given.count(n) == 1 for n in wanted)


def _columns(names: list[str]) -> str:
    return f"a time and then {', '.join(names)}"
