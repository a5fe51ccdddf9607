"""A user's set-point as a schedule: from numbers, or from a CSV file."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lqglink.problems.csv_table import read_table
from lqglink.problems.schedule_columns import ScheduleColumns
from lqglink.problems.sources import naming
from lqglink_common.arrays import Floats
from lqglink_common.design import Design
from lqglink_common.errors import InputError
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.reference_tracking import (
    Schedule,
    check_holdable,
    checked_set_point,
    set_point_origin,
    tracked_names,
)

log = logging.getLogger("lqglink")

MAX_ROWS = 100_000
FROM_INPUT = "-"  # in place of a set-point

_EARLY = 1e-3  # samples, so that 0.07 s is sample 7 at 100 Hz


def schedule_of(design: Design, set_point: Any) -> Schedule:
    """From a constant, the path of a CSV, or rows of a time and then values.

    They are in the device's units, and the schedule is in deviations from the operating point.
    """
    if set_point is None:
        return ()
    names = tracked_names(design)
    if isinstance(set_point, str) and set_point == FROM_INPUT:
        raise InputError(
            "only the commands sensor, controller and run read set-points from standard input; "
            "the other nodes of such a loop need no --set-point"
        )
    if isinstance(set_point, str | PathLike):
        with naming(set_point):
            return _changes(design, _deviations(design, _read(Path(set_point), design)))
    try:
        table = np.array(set_point, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"a set-point holds numbers, not {set_point!r:.200}") from None
    if table.ndim != 2:
        return _changes(design, np.hstack([[[0.0]], checked_set_point(design, set_point)]))
    if table.shape[1] != 1 + len(names):
        raise InputError(f"each row of a set-point has {_columns(names)}")
    return _changes(design, _deviations(design, table))


def _deviations(design: Design, table: Floats) -> Floats:
    return table - [0.0, *set_point_origin(design.model)]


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
    try:
        table = read_table(path, MAX_ROWS, names)
    except OSError as error:
        hint = "a set-point is numbers with commas between them, or a CSV file"
        raise InputError(f"cannot be read ({error.strerror}); {hint}") from None
    _tell(path, table.notices)  # They may explain a refusal.
    columns = ScheduleColumns(table, design.model, names)
    order, lines, widths = columns.order, table.lines, table.widths
    for row in np.flatnonzero((widths <= max(order)) | (widths > columns.widest))[:1]:
        raise InputError(
            f"line {lines[row]} must have {_columns(names)}, but has {widths[row]} "
            f"cell{'s' * int(widths[row] > 1)}"
        )
    columns.check()
    numbers = table.numbers(order)
    for row, column in np.argwhere(np.isnan(numbers))[:1]:
        cell = table.columns[order[column]].cells[row]
        what = f"{cell!r:.40}, which is not a plain number" if cell else "a blank cell"
        raise InputError(f"line {lines[row]} has {what}, in column {order[column] + 1}")
    _tell(path, columns.notices)
    return numbers


def _tell(path: Path, notices: list[str]) -> None:
    for notice in notices:
        log.warning("%s: %s", path, notice)


def _columns(names: list[str]) -> str:
    return f"a time and then {', '.join(names)}"
