"""TOML and JSON problem files, in whichever encoding an editor saved them."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from lqglink.problems.keys import key_for, typed_keys
from lqglink_common.errors import InputError

MAX_BYTES = 32 * 2**20
_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_COMMENT = re.compile(rf"{_STRING}|(?://|#).*+|/\*(?s:.*?)(?:\*/|\Z)")
_TRAILING_COMMA = re.compile(rf"{_STRING}|,(?=\s*+[\]}}])")
_OTHER_FORMATS = (".csv", ".lqr", ".m", ".npy", ".py", ".slx", ".xlsx", ".yaml", ".yml")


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
