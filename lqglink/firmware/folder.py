"""The firmware folder: `library` under a prefix, with its templates filled in.

Writing it keeps the files that a user has added or changed.
"""

import hashlib
import json
import os
import re
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lqglink.firmware.data import Data
from lqglink.firmware.link_rules import link_rules, observer_rules
from lqglink.firmware.vectors import vectors_of
from lqglink_common.design import Design
from lqglink_common.design_file import fingerprint
from lqglink_common.errors import InputError, printable
from lqglink_common.files import replacing
from lqglink_common.reference_tracking import tracked_labels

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

MANIFEST = ".lqglink-files.json"  # the digest of each file as it was written

_FORMAT = "lqglink-firmware"
_PRIVATE = 0o600


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", prefix):
        raise InputError(
            f"a prefix is a letter and then up to 31 letters, digits or underscores, not {prefix!r}"
        )
    words = set(
        re.findall(r"\w+", "".join(p.read_text("utf-8") for p in _LIBRARY.glob("src/*.[ch]")))
    )
    clashes = len({_renamed(word, prefix) for word in words}) < len(words)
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
        "tracked": tracked_labels(design.model),
        "rules": link_rules(design) | observer_rules(design),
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


def write_folder(folder: Path, files: dict[str, bytes]) -> list[str]:
    """All of them or none. Returns notices of what was kept or removed."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the firmware")
    before = _manifest(folder)
    wanted = {name: _digest(content) for name, content in files.items()}
    found = {name: _digest_of(folder / name) for name in wanted | before}
    changed = [name for name in wanted if found[name] not in (None, wanted[name], before.get(name))]
    if lost := [name for name in changed if before.get(name) != wanted[name]]:
        cause = "has been changed" if lost[0] in before else "was not written by lqglink"
        raise InputError(
            f"{folder / lost[0]} {cause}, and would be overwritten; move it away, or choose "
            "another folder"
        )
    notices = [f"Kept your changes to {folder / name}." for name in changed]
    # The manifest goes first where there is none, so that a second try knows a half-written folder.
    _write_manifest(folder, wanted | before)
    for name, content in files.items():
        if found[name] != wanted[name] and name not in changed:
            _write(folder / name, content)
        elif name.endswith(SECRET_ENDING):
            (folder / name).chmod(_PRIVATE)
    for name in sorted(before.keys() - wanted.keys()):
        if found[name] == before[name]:
            (folder / name).unlink()
            if name.endswith(SECRET_ENDING):
                notices.append(f"Removed the earlier secret, {folder / name}.")
        elif found[name]:
            notices.append(f"Kept {folder / name}, which was changed and is no longer needed.")
    _write_manifest(folder, wanted)
    return notices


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


def _write(path: Path, content: bytes) -> None:
    mode = _PRIVATE if path.name.endswith(SECRET_ENDING) else 0o666
    with replacing(path) as draft:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
        with os.fdopen(os.open(draft, flags, mode), "wb") as file:
            file.write(content)


def _write_manifest(folder: Path, digests: dict[str, str]) -> None:
    text = json.dumps({"format": _FORMAT, "files": digests}, indent=1) + "\n"
    _write(folder / MANIFEST, text.encode())


def _manifest(folder: Path) -> dict[str, str]:
    """Only its entries for files inside the folder."""
    path = folder / MANIFEST
    if not os.path.lexists(path):
        return {}
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        document, root = json.loads(path.read_bytes()), folder.resolve()
        if document["format"] == _FORMAT:
            entries = document["files"].items()
            return {name: sum for name, sum in entries if root in (root / name).resolve().parents}
    raise InputError(
        f"{path} is not lqglink's list of files; move it away, or choose another folder"
    )


def _digest_of(path: Path) -> str | None:
    """None where there is nothing. Anything but a readable, plain file matches no digest."""
    if not os.path.lexists(path):
        return None
    with suppress(OSError):
        if path.is_file() and not path.is_symlink():
            return _digest(path.read_bytes())
    return "unknown"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
