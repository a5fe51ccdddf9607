"""The lines of a CSV file above its numbers: which has the titles, and which the units."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from lqglink.problems.csv_rows import SEPARATORS, Row, is_number, split_line
from lqglink.problems.units import is_time_title, name_key, parse_title, quantity_of
from lqglink_common.errors import InputError

MAX_HEAD_LINES, MAX_HEAD_CHARACTERS = 1000, 100_000

_PANDAS_INDEX = re.compile(r"(Unnamed: \d+(\.\d+)?|index)?")
# Where spaces divide titles, a unit stays with its name, and a name may have spaces too.
_GAPS = (
    r"(?<!\s)\s++(?![(\[])",
    r"(?<![/\s])(?<!\bin)\s++(?![(\[/°%]|in\s)",
    r"\s{2,}",
    r"(?<=[)\]])\s+",
)
_PROSE = {"and", "at", "for", "in", "is", "of", "over", "the", "then", "to", "vs", "with"}


class Heading(NamedTuple):
    titles: list[str]
    units: list[str]
    unused: list[Row]  # the other rows above the numbers
    size: int  # in rows


def is_index_title(title: str) -> bool:
    """What pandas writes above its row numbers."""
    return bool(_PANDAS_INDEX.fullmatch(title))


def find_heading(rows: Sequence[Row], separator: str, names: Collection[str]) -> Heading:
    """Of several rows that could be the titles, the one with most of these names is."""
    finder = _TitleFinder(separator, names)
    head = finder.head(rows)
    body = [row for row in rows[len(head) :] if not row.is_comment] or rows[-1:]
    widths = _widths(body, separator)
    found = [
        (finder.merit(cells, row), not row.is_comment, index, cells)
        for index, row in enumerate(head)
        if (cells := finder.titles(row, widths))
    ]
    if not found:
        return Heading([], [], head, len(head))
    *_, at, titles = max(found)
    for index in range(at + 1, len(head)):
        for units in finder.splits(head[index]):
            if min(2, len(titles)) <= len(units) <= len(titles) and finder.are_units(units, titles):
                unused = [row for other, row in enumerate(head) if other not in (at, index)]
                return Heading(titles, [_unbracketed(unit) for unit in units], unused, len(head))
    return Heading(titles, [], head[:at] + head[at + 1 :], len(head))


class _TitleFinder:
    def __init__(self, separator: str, names: Collection[str]) -> None:
        self._separator = separator
        self._names = [*names, *(parse_title(name).name or name for name in names)]
        self._keys = set(map(name_key, self._names))

    def head(self, rows: Sequence[Row]) -> list[Row]:
        """The rows above the first of data. A preamble may hold numbers if titles follow it."""
        first, has_titles, size = None, False, 0
        for index, row in enumerate(rows):
            size += len(row.text)
            if index >= MAX_HEAD_LINES or size > MAX_HEAD_CHARACTERS:
                if first is not None:
                    break
                raise InputError(
                    f"the rows of numbers must begin within the first {MAX_HEAD_LINES:,} lines "
                    f"and {MAX_HEAD_CHARACTERS:,} characters"
                )
            numbers = sum(map(is_number, row.cells))
            if row.is_comment:
                if has_titles and numbers > 1:  # It may be data with a label such as "#1".
                    return list(rows[:index])
                if any(len(cells) > 1 and is_time_title(cells[0]) for cells in self.splits(row)):
                    first = None
            elif _is_data(row):
                first = index if first is None else first
                if has_titles or (numbers > 1 and is_number(row.cells[0])):
                    break
            elif len(row.cells) > 1 and any(map(self._is_known, row.cells)):
                first, has_titles = None, True
        return list(rows[:first])

    def titles(self, row: Row, widths: range) -> list[str]:
        """The row as a title for each column, or nothing if it cannot be that."""
        if not row.is_comment:
            if _is_data(row):
                return []
            cells = next(self.splits(row))
            if len(cells) in widths or self._ends_blank(row, widths):
                return cells
            if len(cells) > widths[-1] and self._known(cells) > (self._separator == " "):
                return next((each for each in self.splits(row) if self._fit(each, widths)), cells)
        fitting = (cells for cells in self.splits(row) if len(cells) in widths)
        return next((cells for cells in fitting if not self._is_prose(cells, row)), [])

    def splits(self, row: Row) -> Iterator[list[str]]:
        """`numpy.savetxt` writes a header as it is given, with any separator."""
        if not row.is_comment and (self._separator != " " or '"' in row.text or not row.cells[0]):
            yield row.cells
        is_spaced = self._separator == " " and not row.is_comment
        by_gaps = [re.split(gap, row.bare_text) for gap in _GAPS]
        yield from by_gaps[:is_spaced]
        for separator in SEPARATORS:
            if separator != " " and separator in row.bare_text:
                yield split_line(row.bare_text, separator)
        yield from by_gaps

    def merit(self, cells: list[str], row: Row) -> tuple[bool, int, int]:
        """One known name is no evidence, since a remark may have it too."""
        known = self._known(cells)
        is_like_rows = row.is_comment or self._separator in row.text
        is_evidence = known > 1 or (is_like_rows and is_time_title(cells[0]))
        is_evidence = is_evidence and not _PROSE.intersection(cells)
        return not self.are_units(cells), known * is_evidence, sum(map(_has_unit, cells))

    def are_units(self, cells: list[str], titles: Sequence[str] = ()) -> bool:
        """Under titles that are beyond doubt, a first unit vouches for others that are unknown."""
        filled = [cell for cell in cells if cell and cell != "-"]
        if not filled or any(name_key(cell) in self._keys | {"t", "time"} for cell in filled):
            return False
        known = [bool(quantity_of(_unbracketed(cell))) or cell[0] in "([" for cell in filled]
        return 2 * sum(known) > len(known) or (known[0] and self._known(titles) > 1)

    def _ends_blank(self, row: Row, widths: range) -> bool:
        return self._separator != " " and row.text.count(self._separator) + 1 == widths[0]

    def _fit(self, cells: list[str], widths: range) -> bool:
        return len(cells) in widths and all(map(self._is_known, cells))

    def _known(self, cells: Sequence[str]) -> int:
        return sum(map(self._is_known, cells))

    def _is_known(self, cell: str) -> bool:
        name = name_key(parse_title(cell, self._names).name)
        return is_time_title(cell) or (bool(name) and name in self._keys)

    def _is_prose(self, cells: list[str], row: Row) -> bool:
        """A remark such as "position and angle" may have as many words as there are columns."""
        unknown = (parse_title(cell).name or cell for cell in cells if not self._is_known(cell))
        if _PROSE.intersection(" ".join(unknown).casefold().split()):
            return True
        is_divided = any(mark in row.bare_text for mark in SEPARATORS if mark != " ")
        return not (
            any(map(is_time_title, cells if is_divided else cells[:1]))
            or all(self._is_known(cell) or _has_unit(cell) for cell in cells[1:])
            or self.are_units(cells)
        )


def _widths(body: Sequence[Row], separator: str) -> range:
    """How many titles these rows may have, given that their last cells may be blank."""
    least = max((len(row.cells) for row in body), default=0)
    most = body[0].text.count(separator) + 1 if body and separator != " " else least
    return range(least, max(least, most) + 1)


def _is_data(row: Row) -> bool:
    """A row with a slip in it must not pass for titles."""
    first, cells = row.cells[0], row.cells
    if not (re.match(r"[-+]?[.,]?[0-9]", first) or any(map(is_number, cells))):
        return False
    # pandas numbers the columns that have no names, after those of the index.
    numbered = [cell for cell in cells if not is_index_title(cell)][is_time_title(first) :]
    return is_number(first) or numbered != [str(column) for column in range(len(numbered))]


def _has_unit(cell: str) -> bool:
    title = parse_title(cell)
    return bool(title.unit) and not title.is_doubtful


def _unbracketed(unit: str) -> str:
    unit = unit[1:-1].strip() if unit[:1] + unit[-1:] in ("()", "[]") else unit
    return unit.removeprefix("in ")
