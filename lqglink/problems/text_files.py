"""TOML and JSON problem files, in whichever encoding an editor saved them."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from lqglink.problems.keys import key_for, typed_keys
from lqglink_common.errors import InputError

MAX_BYTES = 32 * 2**20
_OTHER_FORMATS = (".csv", ".lqr", ".m", ".npy", ".py", ".slx", ".xlsx", ".yaml", ".yml")


def read_text_file(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"a problem file may have at most {MAX_BYTES // 2**20} MB")
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError("a problem must be a TOML, JSON, .mat or .npz file")
    table = _parse(_decode(content), path.suffix.lower())
    if not isinstance(table, dict):
        raise InputError("expected keys such as A and B at the top level")
    if len(table) == 1:  # Everything under one heading, such as [plant].
        ((heading, inner),) = table.items()
        if isinstance(inner, dict) and key_for(heading) is None:
            table = inner
    return {key: table[spelling] for key, spelling in typed_keys(table).items()}


def _decode(content: bytes) -> str:
    # JSON's detection, by byte-order mark or by the pattern of zero bytes, suits TOML as well.
    encoding = json.detect_encoding(content)
    try:
        text = codecs.decode(content, encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not {encoding} text; save the file as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse(text: str, suffix: str) -> Any:
    if not text.strip():
        raise InputError("the file is empty")
    is_json = text.lstrip().startswith("{") or suffix == ".json"
    try:
        return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except RecursionError:
        raise InputError("the lists are nested too deeply") from None
    except ValueError as error:
        hint = "" if is_json else '. Write a matrix as [[0, 1], [-2, -3]] or as "[0 1; -2 -3]"'
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}{hint}") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{key} is given twice")
        table[key] = value
    return table
