"""The files of a firmware folder: `library` under a prefix, with its templates filled in."""

import re
import textwrap
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lqglink.firmware.data import Data
from lqglink.firmware.vectors import vectors_of
from lqglink_common.design import Design
from lqglink_common.design_file import fingerprint
from lqglink_common.errors import InputError
from lqglink_common.text import printable

DEFAULT_PREFIX = "lqglink"
SECRET_ENDING = "_secret.h"

_WIDTH = 92
_LIBRARY = Path(__file__).parent / "library"
_TEMPLATE, _PART = ".jinja", ".part"  # A part is only included by templates.
_NAME = re.compile(r"\b(lqglink|LQGLINK)(?=_|\.h\b)")
# PREFIX.h would hide a header of such a name, and CMake keeps the last few for itself.
_TAKEN = (
    "assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal stdarg "
    "stdbool stddef stdint stdio stdlib string strings tgmath time wchar wctype alloca endian "
    "features unistd arduino binary eeprom new print stream all clean help install test"
)


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", prefix):
        raise InputError(
            f"a prefix is a letter and then up to 31 letters, digits or underscores, not {prefix!r}"
        )
    words = set(
        re.findall(r"\w+", "".join(p.read_text("utf-8") for p in _LIBRARY.glob("src/*.[ch]")))
    )
    clashes = any(word != (name := _renamed(word, prefix)) and name in words for word in words)
    if clashes or prefix.lower() in _TAKEN.split() or f"{prefix}.h".endswith(SECRET_ENDING):
        raise InputError(f"the name {prefix!r} is taken in C, Arduino or CMake; choose another")


def firmware_files(
    design: Design, data: Data, prefix: str = DEFAULT_PREFIX, secret: bytes | None = None
) -> dict[str, bytes]:
    import jinja2

    check_prefix(prefix)
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: _source(name, prefix)),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "comment": _comment,
        "prose": _prose,
        "integers": _integers,
        "reals": lambda values: _reals(np.asarray(values, data.real)),
        "hexadecimal": lambda content: _braced(f"0x{byte:02X}" for byte in content or b"\0"),
    }
    facts = {
        "model": design.model,
        "data": data,
        "vectors": vectors_of(design, data),
        "fingerprint": fingerprint(design),
        "terms": b"".join(data.terms),
        "prefix": prefix,
        "secret": secret,
        "version": version("lqglink"),
    }
    files = {}
    for path in sorted(filter(Path.is_file, _LIBRARY.rglob("*"))):
        source = path.relative_to(_LIBRARY).as_posix()
        name = _renamed(source, prefix).removesuffix(_TEMPLATE)
        if path.suffix == _PART or (secret is None and path.stem.endswith(SECRET_ENDING)):
            continue
        is_template = path.suffix == _TEMPLATE
        text = (
            environment.get_template(source).render(facts)
            if is_template
            else _source(source, prefix)
        )
        files[name] = text.encode()
    return files


def _source(name: str, prefix: str) -> str:
    return _renamed((_LIBRARY / name).read_text("utf-8"), prefix)


def _renamed(text: str, prefix: str) -> str:
    return _NAME.sub(lambda found: prefix if found[0].islower() else prefix.upper(), text)


def _comment(text: str) -> str:
    """For inside /* */. It can end no comment, start none, make no trigraph and join no lines."""
    return '"' + re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", printable(text)) + '"'


def _prose(text: str) -> str:
    """For Markdown, where it stays plain text."""
    return re.sub(r"[!-'*+/:<-@[-`{-~]", r"\\\g<0>", printable(text))


def _integers(values: Iterable[Any]) -> str:
    return _braced(map(str, values))


def _reals(values: Any) -> str:
    """The shortest digits that give the same number again."""
    if values.ndim > 1:
        rows = "".join(f"{_reals(row)},\n" for row in values)
        return "{\n" + textwrap.indent(rows, "    ") + "}"
    suffix = "f" * (values.dtype == np.float32)
    return _braced(f"{value!s}{suffix}" for value in values)


def _braced(items: Iterable[str]) -> str:
    text = ", ".join(items)
    if len(text) <= _WIDTH:
        return f"{{{text}}}"
    lines = re.findall(rf"(.{{1,{_WIDTH}}},) ", f"{text}, ")
    return "{\n" + "".join(f"    {line}\n" for line in lines) + "}"
