"""Matrices as people type them in MATLAB, and as NumPy prints them. They are parsed, never run."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from lqglink.problems.sizes import ragged, refuse_if_large
from lqglink_common.arrays import Floats
from lqglink_common.design import MAX_STATES
from lqglink_common.errors import InputError

MAX_CHARACTERS, MAX_NESTING = 4_000_000, 20

_MOST_WORK = 100 * MAX_STATES**2  # entries made, all told
_TOKEN = re.compile(
    r"""(?P<gap>[^\S\n]*+)(?:
        (?P<number>(?:\d++(?:_\d++)*+(?:\.(?![*/^'])\d*+)?|\.\d++)(?:[eE][-+]?\d++)?(?!\w))
        |(?P<other>\w++(?:\.\w\w++)*+|\.[*/^'T]|\*\*|[\S\n]|\Z))""",
    re.VERBOSE,
)
_CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf, "nan": math.nan}
_TRANSPOSES = ("'", ".'", ".T", "’")

_Parsed = TypeVar("_Parsed")

WRAPPED_WIDTH = 55  # NumPy breaks a row only after a line at least this long.

# Where MATLAB's `...` continues a line, NumPy's stands before more numbers, or between rows.
_LEFT_OUT = re.compile(
    r"\.\.\.,?[ \t]*+[-+]?\.?\d[-+.,\de \t\]]{0,200}+$|\],?[ \t]*+\n[ \t]*+\.\.\.,?$", re.MULTILINE
)
_DECIMAL_COMMA = re.compile(
    r"\A[-+]?\d++,\d++([eE][-+]?\d++)?\Z|\d,\d++[ \t]++[-+]?\d|\d[ \t]++[-+]?\d++,\d"
)
_THOUSANDS = re.compile(
    r"(?<![\d.])(?<![eE][-+])\d{1,3}([ ,'’]0\d\d|[\u00a0\u2009\u202f]\d{3})(?!\d)"
)
_COMMON_FACTOR = re.compile(r"([\d.eE+-]++)[ \t]*+\*[ \t]*+\n([^\[\]]*+)")  # as MATLAB shows one


class _Token(NamedTuple):
    text: str  # empty at the end
    is_number: bool
    follows_gap: bool
    column: int


def parse_matrix(key: str, text: str) -> Floats:
    """A single row comes back flat, like a list."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{key} is longer than the limit of {MAX_CHARACTERS:,} characters")
    text = tidied(key, text)
    with np.errstate(all="ignore"):
        value = _Parser(key, text).whole()
    is_flat = len(value) == 1 or (value.shape[1] == 1 and text.endswith("]'"))
    return value.ravel() if is_flat else value


class _Parser:
    """Every value is a matrix. Directly within brackets a gap starts a new entry, as in MATLAB."""

    def __init__(self, key: str, text: str) -> None:
        self._key, self._place, self._depth, self._work = key, 0, 0, 0
        self._tokens, line_start = [], 0
        for found in _TOKEN.finditer(text):
            word = found["number"] or found["other"]
            column = found.end("gap") - line_start
            self._tokens.append(_Token(word, bool(found["number"]), bool(found["gap"]), column))
            line_start = found.end() if word == "\n" else line_start
            if len(self._tokens) > 4 * MAX_STATES**2:
                raise self._too_large()
        self._is_numpy = is_numpy(text)

    def whole(self) -> Floats:
        return self._rows("")

    @property
    def _next(self) -> _Token:
        return self._tokens[self._place]

    def _take(self, *texts: str) -> str | None:
        if (text := self._next.text) not in texts:
            return None
        self._place += 1
        return text

    def _expect(self, text: str) -> None:
        if self._take(text) is None:
            raise self._unexpected()

    def _rows(self, closer: str, is_inner: bool = False) -> Floats:
        """What lies between brackets. `is_inner` marks one list among several."""
        rows: list[list[Floats]] = [[]]
        widths, count, all_lists, all_plain = [], 0, True, True  # A row ended by ; has no width.
        while self._next.text != closer:
            if (mark := self._next).text in (";", "\n", ","):
                if rows[-1] and mark.text != ",":
                    widths.append(mark.column if mark.text == "\n" else 0)
                    rows.append([])
                self._place += 1
                continue
            start = self._place + (mark.text in ("+", "-"))
            value = self._list_in_list(count) if mark.text == "[" and closer else None
            rows[-1].append(self._sum(spaced=True) if value is None else value)
            count, all_lists = count + 1, all_lists and value is not None
            all_plain &= self._place == start + 1 and self._tokens[start].text not in ("pi", "π")
            if value is None and not (
                self._next.follows_gap or self._next.text in (closer, *";\n,")
            ):
                raise self._unexpected()
        if not closer and count > 1 and not all_plain:
            raise InputError(f"{self._key} mixes a list with arithmetic; put the list in brackets")
        rows = [row for row in rows if row]
        return self._joined(self._as_meant(rows, widths[: len(rows) - 1], all_lists, is_inner))

    def _as_meant(
        self, rows: list[list[Floats]], widths: list[int], all_lists: bool, is_inner: bool
    ) -> list[list[Floats]]:
        """In NumPy each inner list is a row, and a new line only wraps one."""
        entries = [entry for row in rows for entry in row]
        are_blocks = not all(widths) and len(entries) > len(rows)
        if all_lists and not are_blocks and all(len(entry) == 1 for entry in entries):
            return [[entry] for entry in entries]
        if not widths or not all(widths):
            return rows
        is_cut = min(widths) >= WRAPPED_WIDTH and len(rows[-1]) < len(rows[0])
        return [entries] if is_inner or is_cut or self._is_numpy else rows

    def _list_in_list(self, earlier: int) -> Floats | None:
        """An entry that is nothing but a list, or else None with nothing taken."""
        end, depth = self._place, 0
        while depth := depth + (self._tokens[end].text == "[") - (self._tokens[end].text == "]"):
            if not self._tokens[end].text:
                return None
            end += 1
        if (after := self._tokens[end + 1].text) not in ("]", "[", ",", ";", "\n"):
            return None
        return self._nested(lambda: self._bracketed(earlier > 0 or after != "]"))

    def _bracketed(self, is_inner: bool = False) -> Floats:
        self._expect("[")
        value = self._rows("]", is_inner)
        self._expect("]")
        return value

    def _joined(self, rows: list[list[Floats]]) -> Floats:
        widths = [sum(entry.shape[1] for entry in row) for row in rows]
        self._spend(sum(len(row[0]) for row in rows), max(widths, default=0))
        for number, (row, width) in enumerate(zip(rows, widths, strict=True), start=1):
            if len({len(entry) for entry in row}) > 1:
                raise InputError(
                    f"{self._key} is ragged: row {number} has blocks of unlike heights"
                )
            if width != widths[0]:
                raise ragged(self._key, number, width, widths[0])
        return np.vstack([np.hstack(row) for row in rows]) if rows else np.zeros((1, 0))

    def _sum(self, spaced: bool = False) -> Floats:
        total = self._product()
        while (sign := self._next).text in ("+", "-"):
            if spaced and sign.follows_gap and not self._tokens[self._place + 1].follows_gap:
                break  # [1 -2] has two entries.
            self._place += 1
            total = self._each(np.add if sign.text == "+" else np.subtract, total, self._product())
        return total

    def _product(self) -> Floats:
        total = self._signed()
        while sign := self._take("*", "@", "/", ".*", "./"):
            other = self._signed()
            if sign in ("*", "@") and total.size > 1 < other.size:
                total = self._matrix_product(total, other, sign)
            elif sign == "/" and other.size > 1:
                raise InputError(f"{self._key} divides by a matrix; write the result out")
            else:
                total = self._each(np.divide if "/" in sign else np.multiply, total, other)
        return total

    def _matrix_product(self, left: Floats, right: Floats, sign: str) -> Floats:
        if sign == "*" and self._is_numpy:
            return self._each(np.multiply, left, right)
        if left.shape[1] != len(right):
            raise self._misfit(left, right)
        self._spend(len(left), right.shape[1])
        return left @ right

    def _signed(self, is_exponent: bool = False) -> Floats:
        if sign := self._take("+", "-"):
            value = self._nested(lambda: self._signed(is_exponent))
            return -value if sign == "-" else value
        value = self._atom()
        while not is_exponent and (sign := self._take("^", ".^", "**", *_TRANSPOSES)):
            if sign in _TRANSPOSES:
                value = value.T
                continue
            exponent = self._nested(lambda: self._signed(is_exponent=sign != "**"))
            if sign == "^" and max(value.size, exponent.size) > 1:
                raise InputError(f"{self._key} has ^ on a matrix; use .^ for each entry")
            value = self._each(np.power, value, exponent)
        return value

    def _atom(self) -> Floats:
        token = self._next
        name = re.sub(r"^(np|numpy|math)\.", "", token.text)
        if token.text == "[":
            return self._nested(self._bracketed)
        if self._take("("):
            value = self._nested(self._arguments)
            return value[0] if len(value) == 1 else self._joined([value])
        if token.is_number or name.lower() in _CONSTANTS:
            self._place += 1
            return np.array([[float(name) if token.is_number else _CONSTANTS[name.lower()]]])
        if name not in ("eye", "identity", "zeros", "ones", "diag", "sqrt", "array"):
            raise self._unexpected()
        self._place += 1
        self._expect("(")
        return self._called(name, self._nested(self._arguments), is_numpy=name != token.text)

    def _arguments(self) -> list[Floats]:
        arguments = [self._sum()]
        while self._take(",") and self._next.text != ")":
            arguments.append(self._sum())
        self._expect(")")
        return arguments

    def _called(self, name: str, arguments: list[Floats], is_numpy: bool) -> Floats:
        first = arguments[0]
        if name in ("diag", "sqrt", "array"):
            if len(arguments) > 1 or (name == "diag" and 1 not in first.shape):
                raise InputError(f"{self._key} gives {name} more than one list, such as [4 1]")
            self._spend(*(first.size,) * 2 if name == "diag" else first.shape)
            return (
                np.diagflat(first)
                if name == "diag"
                else np.sqrt(first)
                if name == "sqrt"
                else first
            )
        sizes = np.concatenate([each.ravel() for each in arguments]).tolist()
        if len(sizes) not in (1, 2) or not all(size >= 1 and size.is_integer() for size in sizes):
            raise InputError(f"{self._key} must give {name} one or two whole numbers above 0")
        is_flat = is_numpy and len(sizes) == 1 and name in ("zeros", "ones")
        shape = 1 if is_flat else int(sizes[0]), int(sizes[-1])
        self._spend(*shape)
        return (
            np.full(shape, float(name == "ones")) if name in ("zeros", "ones") else np.eye(*shape)
        )

    def _each(self, operation: np.ufunc, left: Floats, right: Floats) -> Floats:
        if left.shape != right.shape and 1 not in (left.size, right.size):
            raise self._misfit(left, right)
        self._spend(*max(left, right, key=np.size).shape)
        return np.asarray(operation(left, right))

    def _nested(self, parse: Callable[[], _Parsed]) -> _Parsed:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(f"{self._key} is nested more deeply than the limit of {MAX_NESTING}")
        value = parse()
        self._depth -= 1
        return value

    def _spend(self, rows: int, columns: int) -> None:
        refuse_if_large(self._key, (rows, columns))
        self._work += rows * columns
        if self._work > _MOST_WORK:
            raise self._too_large()

    def _too_large(self) -> InputError:
        return InputError(f"{self._key} is too large; the limit is {MAX_STATES} states")

    def _misfit(self, *pair: Floats) -> InputError:
        shapes = " and ".join("×".join(map(str, each.shape)) for each in pair)
        return InputError(f"{self._key} combines matrices that do not fit: {shapes}")

    def _unexpected(self) -> InputError:
        if not (text := self._next.text).strip():
            return InputError(f"{self._key} ends too early, or lacks a closing bracket")
        return InputError(f"{self._key} holds {text!r:.40}, which is not a number")


def is_numpy(text: str) -> bool:
    return bool(re.search(r"\b(np\.|numpy\.|array\()", text))


def may_be_thousands(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(r"\s*\d{1,3}(\s\d{3})+(\.\d*)?\s*", text))


def may_be_wrapped(text: object) -> bool:
    """Whether rows of equal length may be one long list, which only the size wanted can settle."""
    return isinstance(text, str) and ";" not in text and text.strip().find("\n") >= WRAPPED_WIDTH


def tidied(key: str, text: str) -> str:
    """Without comments and continuations, and with whatever could be misread refused."""
    text = re.sub(r"[%#].*", "", text).replace("−", "-")
    text = re.sub(r"(?<![\w)\].])–", "-", text)
    if ";" not in text and _LEFT_OUT.search(text):
        raise InputError(f"{key} has `...` where NumPy left entries out; print it with .tolist()")
    text = re.sub(r"\.\.\..*+(\n|\Z)", " ", text).strip().removesuffix(";").strip()
    if _DECIMAL_COMMA.search(text):
        raise InputError(
            f"{key} is {text!r:.40}, where a comma may be a decimal mark; write decimals with a "
            "point, and a list as [1, 2]"
        )
    if ";" not in text and (found := _THOUSANDS.search(text)):
        raise InputError(
            f"{key} has {found[0]!r}, which looks like one number with a mark between thousands; "
            "leave the mark out"
        )
    repeated = r"\]\s*+[*+]|[*+]\s*+\[" if is_numpy(text) else r"\[[^\s,;\[\]]++\]\s*+\*\s*+\d"
    if re.search(repeated, text):
        raise InputError(f"{key} may repeat or join lists as Python does; write the entries out")
    found = _COMMON_FACTOR.fullmatch(text)
    return f"{found[1]} * [{found[2]}]" if found else text
