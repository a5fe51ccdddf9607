"""A table from a CSV file, as people, spreadsheets, loggers, pandas and NumPy write them.

What the columns mean is for the caller to judge, and so are blank cells and text.
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from lqglink.problems.csv_rows import Row, is_number, split_rows
from lqglink.problems.csv_titles import Heading, find_heading, is_index_title
from lqglink.problems.problem_file import read_text
from lqglink.problems.units import is_time_title, mentions_unit
from lqglink_common.arrays import Floats, Ints
from lqglink_common.errors import InputError

MAX_CELLS = 20_000_000

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NOT_IN_NUMBERS = re.compile(r"[^-+.0-9eE]")
_MOST_QUOTED_LINES = 3


@dataclass(frozen=True)
class Column:
    title: str  # as it is written, or blank; `parse_title` finds a unit in it
    unit: str  # from a row of units, or blank
    cells: Sequence[str]

    @property
    def is_empty(self) -> bool:
        return not self.title and not any(self.cells)

    @property
    def is_index(self) -> bool:
        """Whether it holds the row numbers that pandas adds."""
        numbers = map(str, range(len(self.cells)))
        return is_index_title(self.title) and set(self.cells) == set(numbers)


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: Ints  # each row's line in the file, from 1
    widths: Ints  # each row's cells, up to the last that is not blank
    separator: str
    notices: list[str]  # what was assumed or passed over

    def numbers(self, columns: Sequence[int]) -> Floats:
        """These columns side by side, with NaN for each cell that is blank or not a number."""
        chosen = [self.columns[column].cells for column in columns]
        if any("," in "".join(cells) for cells in chosen):
            self._check_commas([cell for cells in chosen for cell in cells if is_number(cell)])
            chosen = [[cell.replace(",", ".") for cell in cells] for cells in chosen]
        return np.column_stack([_floats(cells) for cells in chosen])

    def _check_commas(self, numbers: list[str]) -> None:
        commas = [cell for cell in numbers if "," in cell]
        may_be_thousands = self.separator != ";" and all(map(_THOUSANDS.fullmatch, commas))
        if commas and (may_be_thousands or "." in "".join(numbers)):
            raise InputError(
                f"the comma in {commas[0]!r:.40} may mark decimals or thousands; save the numbers "
                "with one decimal mark, and none between thousands"
            )


def read_table(path: Path, max_rows: int, names: Collection[str] = ()) -> Table:
    """`names` are titles that the caller expects, which tells the titles from remarks near them."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError("save the sheet as CSV")
    notices: list[str] = []
    text = read_text(path, notices)
    too_long = InputError(f"the file may have at most {max_rows:,} rows")
    if text.count("\n") > 2 * max_rows + 1000:  # Some programs leave every other line blank.
        raise too_long
    rows, separator = split_rows(text)
    heading = find_heading(rows, separator, names)
    body, comments = _without_comments(rows[heading.size :], heading)
    if not body:
        raise InputError("the file has no rows of numbers")
    notices += _passed_over(heading, comments)
    if not heading.titles:
        body = _without_default_titles(body, notices)
    if len(body) > max_rows:
        raise too_long
    widths = np.array([len(row.cells) for row in body])
    if len(body) * max(widths.max(), len(heading.titles)) > MAX_CELLS:
        raise InputError(f"the file may have at most {MAX_CELLS:,} cells")
    across = zip_longest(heading.titles, heading.units, *(row.cells for row in body), fillvalue="")
    columns = [Column(" ".join(cells[0].split()), cells[1], cells[2:]) for cells in across]
    return Table(columns, np.array([row.line for row in body]), widths, separator, notices)


def _floats(cells: Sequence[str]) -> Floats:
    if not _NOT_IN_NUMBERS.search("".join(cells)):  # It is only quicker.
        with suppress(ValueError):
            return np.array(cells, np.float64)
    return np.array([float(cell) if is_number(cell) else np.nan for cell in cells])


def _without_comments(rows: list[Row], heading: Heading) -> tuple[list[Row], list[Row]]:
    """In a first column of text, "#1" is a label and begins no comment."""
    plain = (row for row in rows if not row.is_comment)
    has_labels = (
        heading.titles
        and not is_time_title(heading.titles[0])
        and not all(is_number(row.cells[0]) for row in [*plain] or rows)
    )
    body: list[Row] = []
    comments: list[Row] = []
    for row in rows:
        is_data = not row.is_comment or (has_labels and sum(map(is_number, row.cells)) > 1)
        (body if is_data else comments).append(row)
    return body, comments


def _passed_over(heading: Heading, comments: list[Row]) -> list[str]:
    """A comment needs no notice, unless it may be the titles or it speaks of a unit."""
    rows = [
        row
        for row in heading.unused
        if row.bare_text and (not (row.is_comment and heading.titles) or mentions_unit(row.text))
    ]
    rows += [row for row in comments if mentions_unit(row.bare_text[:200])]
    if len(rows) > _MOST_QUOTED_LINES:
        rows.sort(key=lambda row: (not mentions_unit(row.bare_text[:200]), -row.line))
    notices = [
        f"Line {row.line} is not understood as titles, units or numbers, and is ignored: "
        f"{row.text.strip()!r:.80}."
        for row in sorted(rows[:_MOST_QUOTED_LINES])
    ]
    if more := rows[_MOST_QUOTED_LINES:]:
        notices.append(f"Other such lines are ignored too: {len(more):,} of them.")
    return notices


def _without_default_titles(body: list[Row], notices: list[str]) -> list[Row]:
    """pandas titles the columns of an array 0, 1, 2, which is a good first row of numbers too."""
    first, rest = body[0], body[1:]
    if not rest or first.cells != [str(column) for column in range(len(first.cells))]:
        return body
    columns = zip_longest(*(row.cells for row in rest), fillvalue="")
    # pandas gives all of a column's numbers a decimal mark, or none of them.
    are_whole = [{cell.lstrip("-").isdigit() for cell in cells if cell} for cells in columns]
    if {True, False} in are_whole:
        return body
    start = f"Line {first.line}, {first.text.strip()!r:.40},"
    has_point_zero = any(cell.endswith((".0", ",0")) for row in rest for cell in row.cells)
    if has_point_zero and {True} not in are_whole:
        notices.append(
            f"{start} is taken for the titles that pandas writes by default, and is skipped. If "
            "it is a row of numbers, put a row of titles above it."
        )
        return rest
    notices.append(
        f"{start} is read as a row of numbers, but it may be the titles that pandas writes by "
        "default. If it is, delete it. If not, put a row of titles above it."
    )
    return body
