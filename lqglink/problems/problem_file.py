"""Problem files: their keys, TOML and JSON in any editor's encoding, and a template to write."""

import codecs
import inspect
import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lqglink.problems.problem import RIG_KEYS, Problem, problem_fields
from lqglink_common.errors import InputError, unknown_name

MAX_BYTES = 32 * 2**20
_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_COMMENT = re.compile(rf"{_STRING}|(?://|#).*+|/\*(?s:.*?)(?:\*/|\Z)")
_TRAILING_COMMA = re.compile(rf"{_STRING}|,(?=\s*+[\]}}])")
_OTHER_FORMATS = (".csv", ".lqr", ".m", ".npy", ".py", ".slx", ".xlsx", ".yaml", ".yml")

KEYS = tuple(inspect.signature(Problem).parameters)
_SPELLINGS = {key.lower(): key for key in KEYS} | {"ts": "dt", "d": "D"}
_SAVED_OUTPUT_NAMES = ("OutputName", "output_labels")  # as in MATLAB and in python-control

# Each key's comment, and what to show, commented out, where the example does not use it.
_TEMPLATE = {
    "name": ("The title of summaries and reports. Default: the file's name.", None),
    "description": ("Free text, shown in reports.", None),
    "time": ('"discrete": x[t+1] = A x + B u + w. "continuous": dx/dt = A x + B u + w.', None),
    "dt": ("The sample time in seconds.", None),
    "A": ('The dynamics, row by row. A string such as "[0 1; -2 -3]" works too.', None),
    "B": ("One row for each state, one column for each input.", None),
    "W": (
        "The covariance of w, or its intensity in continuous time. For W, Q, R, X0 and V,\n"
        "# a number is a multiple of the identity and a flat list is a diagonal.",
        None,
    ),
    "Q": ("The cost of a sample is x'Qx + u'Ru.", None),
    "R": ("The weight on the inputs.", None),
    "N": ("Optional: a cross weight, shaped like B, which adds 2x'Nu to the cost.", 0.0),
    "G": ("Optional: the noise enters as G w.", 1.0),
    "E": ("Optional: an invertible matrix on the left, as in E dx/dt = A x + B u + w.", 1.0),
    "X0": ("Optional: the covariance of the first state.", 0.0),
    "C": ("Optional: the sensor sees y = Cx + v in place of the whole state.", 1.0),
    "V": ("The covariance or intensity of v. C takes effect when V is given.", 1e-4),
    "state_names": ("Optional: labels for plots, one for each state.", None),
    "input_names": ("Optional: labels for plots, one for each input.", None),
    "output_names": ("Optional: labels for plots and for track, one for each row of C.", None),
    "track": (
        "Optional: what --set-point commands: states by name or number from 0, outputs by name.",
        [0],
    ),
    "load": (
        "Optional: how fast an unknown load at the input changes, as a variance per sample, or\n"
        "# an intensity in continuous time. The loop then has no steady offset.",
        0.01,
    ),
    "input_min": (
        "Optional: the least input, which both ends then know of. It counts from operating_input.",
        -1.0,
    ),
    "input_max": ("Optional: the greatest input, also from operating_input.", 1.0),
    "operating_point": (
        "Optional: what the device reads where x is zero. Set-points are then in its units.",
        0.0,
    ),
    "operating_input": ("Optional: the device's input where u is zero.", 0.0),
    "outlier_gate": (
        "Optional: reject a reading that is this many standard deviations from its prediction.",
        6.0,
    ),
    "projection": (
        "The device reads states that this model leaves out, and x is this times its reading.",
        None,
    ),
    "full_state_names": ("What the device reads, one name for each column of projection.", None),
}


def key_for(spelling: str) -> str | None:
    return _SPELLINGS.get(spelling.strip().lower())


def typed_keys(spellings: Iterable[str]) -> dict[str, str]:
    """Map each key to its spelling in a file that a person typed, where all must be keys."""
    found: dict[str, str] = {}
    for spelling in spellings:
        key = key_for(spelling)
        if key is None:
            raise unknown_name("key", spelling, KEYS)
        if key in found:
            raise InputError(f"{key} is given twice, as {found[key]!r} and {spelling!r}")
        found[key] = spelling
    return found


def saved_keys(spellings: Iterable[str], is_capital: bool | None = None) -> dict[str, str]:
    """The same for a saved workspace, where other variables lie among ours.

    There `r`, `w` and `x0` are likely a reference, a noise record and a first state. So a
    lower-case matrix counts only where the plant itself is spelt `a` and `b`. A `load` is
    likely a torque, so the keys of a rig never count.
    """
    spellings = sorted(spellings, key=lambda spelling: spelling not in KEYS)
    is_capital = "A" in spellings if is_capital is None else is_capital
    found: dict[str, str] = {}
    for spelling in spellings:
        key = "output_names" if spelling in _SAVED_OUTPUT_NAMES else key_for(spelling)
        is_unrelated = key in RIG_KEYS or (
            key and key[0].isupper() and spelling.islower() and is_capital
        )
        if key and not is_unrelated:
            found.setdefault(key, spelling)
    return found


def read_text_file(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The keys of a problem, and notices of what was assumed."""
    if path.suffix.lower() in _OTHER_FORMATS and path.exists():
        raise InputError("a problem must be a TOML, JSON, .mat or .npz file")
    notices: list[str] = []
    table = _parse(read_text(path, notices), path.suffix.lower())
    if not isinstance(table, dict):
        raise InputError("expected keys such as A and B at the top level")
    if len(table) == 1:  # Everything under one heading, such as [plant].
        ((heading, inner),) = table.items()
        if isinstance(inner, dict) and key_for(heading) is None:
            table = inner
    return {key: table[spelling] for key, spelling in typed_keys(table).items()}, notices


def read_text(path: Path, notices: list[str]) -> str:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"a text file may have at most {MAX_BYTES // 2**20} MB")
    # JSON's detection, by byte-order mark or by the pattern of zero bytes, suits TOML as well.
    encoding = json.detect_encoding(content)
    try:
        text = codecs.decode(content, encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding != "utf-8":
            raise InputError(
                f"line {line} is not {encoding} text; save the file as UTF-8"
            ) from None
        # No number has such a letter, so a wrong guess can only garble a name.
        text = re.sub("[\udc80-\udcff]", _as_windows_1252, content.decode(errors="surrogateescape"))
        notices.append(
            f"Line {line} has bytes that are not UTF-8, and are read as Windows-1252. If a name "
            "comes out wrong, save the file as UTF-8."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _as_windows_1252(found: re.Match[str]) -> str:
    return found[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _parse(text: str, suffix: str) -> Any:
    if not text.strip():
        raise InputError("the file is empty")
    is_json = text.lstrip().startswith(("{", "//", "/*")) or suffix == ".json"
    try:
        return (
            json.loads(_strict(text), object_pairs_hook=_unique) if is_json else tomllib.loads(text)
        )
    except InputError:
        raise
    except RecursionError:
        raise InputError("the lists are nested too deeply") from None
    except ValueError as error:
        hint = "" if is_json else '. Write a matrix as [[0, 1], [-2, -3]] or as "[0 1; -2 -3]"'
        if re.search("[=:] *[“”„‘’]", text):
            hint = '. Its quotation marks are curly; type plain ones (")'
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}{hint}") from None


def _strict(text: str) -> str:
    """JSON with blanks for its comments and trailing commas, so that an error keeps its place."""

    def blanked(found: re.Match[str]) -> str:
        return found[0] if found[0][0] == '"' else re.sub(".", " ", found[0])

    return _TRAILING_COMMA.sub(blanked, _COMMENT.sub(blanked, text))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{key} is given twice")
        table[key] = value
    return table


def problem_text(fields: dict[str, Any], heading: str) -> str:
    fields, entries = {"time": "discrete"} | problem_fields(fields), [f"# {heading}"]
    for key, (comment, unused) in _TEMPLATE.items():
        if fields.get(key) is not None:
            entries.append(f"# {comment}\n{key} = {_toml(fields[key])}")
        elif unused is not None:
            entries.append(f"# {comment}\n# {key} = {_toml(unused)}")
    return "\n\n".join(entries) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return "[\n" + "".join(f"    {_toml(row)},\n" for row in value) + "]"
    # TOML has JSON's escapes, but no surrogate pairs, and wants DEL escaped too.
    text = json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist)
    return text.replace("\x7f", "\\u007f")
