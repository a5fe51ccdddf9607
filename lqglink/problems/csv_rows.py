"""The text of a CSV file as rows of cells, with whichever separator it has."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, takewhile
from typing import NamedTuple

from lqglink_common.errors import InputError

SEPARATORS = ";\t|, "  # A line with two of them is most likely divided by the earlier.
MAX_COLUMNS = 2000

_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d++)([eE][-+]?\d++)?", re.ASCII)
# A spreadsheet's errors, such as #N/A, #DIV/0! and ####, are cells, and so is the unit %.
_HASH = r"#(?!N/?[AV]\b|[A-ZÄÖÜ/0]++[!?]|#{2,}+[,;\t|])"
_COMMENT = re.compile(rf'\s*+("?{_HASH}|%(?![,;\t|])|//)')
_NUMBERS_THEN_COMMENT = re.compile(rf"([-+\d.,;|eE\s]*+)(?<=\s)({_HASH}(?!\d).*)")
_EXCELS_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*', re.I)
_SAMPLED_LINES = 25


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]  # up to the last that is not blank
    is_comment: bool

    @property
    def bare_text(self) -> str:
        """Without the mark of a comment."""
        text = self.text.strip(" ")
        if text.startswith('"#'):  # A spreadsheet quotes a comment that has its separator in it.
            text = text.replace('"', "")
        return (text.lstrip("#%/") if self.is_comment else text).strip(" ")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def split_rows(text: str) -> tuple[list[Row], str]:
    """The rows that are not blank, and their separator."""
    lines = text.replace("\u2212", "-").split("\n")
    declared = ""
    if found := _EXCELS_SEPARATOR.fullmatch(lines[0]):
        declared, lines[0] = found[1], ""
    separator = _separator(lines, declared)
    rows = list(_rows(lines, separator))
    if separator == " " and rows and not rows[-1].text.startswith(" "):
        # pandas begins its titles with a space, for the blank title of its index.
        for row in takewhile(lambda row: row.text.startswith(" "), rows):
            if len(row.cells) == len(rows[-1].cells) - 1:
                row.cells.insert(0, "")
    return rows, separator


def split_line(line: str, separator: str) -> list[str]:
    try:
        return _trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))
    except csv.Error:  # Reading the rows will name the line.
        return []


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    rest, number = iter(lines), 0
    for line in rest:
        number += 1
        first = number
        is_comment = _COMMENT.match(line) is not None
        if "#" in line and not is_comment and (found := _NUMBERS_THEN_COMMENT.fullmatch(line)):
            line = found[1]
            yield Row(first, found[2], [found[2]], True)
        if '"' not in line:
            cells = _trimmed(line.split(None if separator == " " else separator))
        elif is_comment:
            cells = split_line(line, separator)
        else:
            # A quoted cell may go on in the next lines. One that never ends takes the extra line.
            onward = (f"{each}\n" for each in chain([line.strip(" ")], rest, [""]))
            reader = csv.reader(onward, delimiter=separator, skipinitialspace=True)
            try:
                cells = _trimmed(next(reader))
            except csv.Error as error:
                raise InputError(f"line {first} is not CSV ({error})") from None
            number += reader.line_num - 1
            if number > len(lines):
                raise InputError(f"line {first} has a quotation mark that is never closed")
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"line {first} has more than {MAX_COLUMNS:,} cells")
        if cells:
            yield Row(first, line, cells, is_comment)


def _trimmed(cells: list[str]) -> list[str]:
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str], declared: str) -> str:
    """Judged from the last lines, because titles and a preamble may have another."""
    filled = [line for line in lines if line.strip()]
    plain = [line for line in filled if not _COMMENT.match(line)]
    sample = [line[:10_000] for line in reversed(plain[-_SAMPLED_LINES:])]
    if declared and declared != '"' and any(declared in line for line in sample):
        return declared
    votes = Counter(filter(None, map(_separator_of_numbers, sample)))
    present = (mark for line in sample for mark in SEPARATORS if mark in line.strip())
    return votes.most_common(1)[0][0] if votes else next(present, ",")


def _separator_of_numbers(line: str) -> str | None:
    line = line.partition(" #")[0]
    words = line.split(" ")
    # "0,5 1,5" has decimal commas, but "0, 5" has not, and "0,1 000" may have thousands.
    if len(words) > 1 and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", w) for w in words):
        return None if "," in line and re.search(r" \d{3}\b", line) else " "
    for mark in SEPARATORS.replace("\t", "") if ",\t" in line else SEPARATORS:
        if sum(map(is_number, split_line(line, mark))) > 1:
            return mark
    return None
