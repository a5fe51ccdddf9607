"""The text that Octave's `save` writes by default, whatever the file is called.

Each variable is `# name:`, `# type:`, more such lines, and then its numbers or its own variables.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from lqglink.problems.sizes import refuse_if_large
from lqglink.problems.workspaces.variables import (
    CELLS,
    MAX_BYTES,
    STRUCT,
    Other,
    Scope,
    Value,
    Workspace,
    an_object,
    dense,
    texts_in,
    too_large,
)

OCTAVE_MARK = b"# Created by Octave"

_LONGEST_LINE = 2**16  # bytes at one go
_HEADING = re.compile(rb"[#%] (\w+): (.*?)\r?\n?")
_PARENTS = ("scalar struct", "struct", "class", "cell", "function handle")


@dataclass
class _Entry:
    name: str
    kind: str = ""
    sizes: dict[str, str] = field(default_factory=dict)
    shape: tuple[int, ...] = (1, 1)
    lines: list[str] = field(default_factory=list)  # of a string
    start: int = 0  # of its numbers
    end: int = 0
    children: list["_Entry"] = field(default_factory=list)


@contextmanager
def open_octave_text(path: Path) -> Iterator[Workspace]:
    with path.open("rb") as file:
        workspace, entries = Workspace(), _entries(file)
        for entry in map(partial(_with_children, entries), entries):
            workspace.loose[entry.name] = partial(_value, file, entry)
            if entry.kind == "class":
                workspace.objects[entry.name] = entry.sizes["classname"]
            elif entry.kind == "scalar struct":
                fields: Scope = {
                    child.name: partial(_value, file, child) for child in entry.children
                }
                workspace.structs[entry.name] = fields
        yield workspace


def _entries(file: IO[bytes]) -> Iterator[_Entry]:
    """Parents and children alike, in the file's order."""
    entry = _Entry("")
    while line := file.readline(_LONGEST_LINE):
        heading = _HEADING.fullmatch(line)
        key, text = (
            (part.decode(errors="replace") for part in heading.groups()) if heading else ("", "")
        )
        if key == "name":
            yield from [entry] * bool(entry.name)
            entry = _Entry(text)
        elif key == "type":
            entry.kind = text.removeprefix("global ")
        elif key == "length" and entry.kind.endswith("string"):
            entry.lines.append(file.read(min(int(text), MAX_BYTES)).decode(errors="replace"))
        elif key == "ndims":
            entry.shape = tuple(map(int, file.readline(_LONGEST_LINE).split()))
        elif key == "columns":
            entry.shape = int(entry.sizes["rows"]), int(text)
        if key:
            entry.sizes[key] = text
        entry.end = file.tell()
        entry.start = entry.end if line.startswith((b"#", b"%")) else entry.start
    yield from [entry] * bool(entry.name)


def _with_children(entries: Iterator[_Entry], entry: _Entry) -> _Entry:
    if entry.kind in _PARENTS:
        count = math.prod(entry.shape) if entry.kind == "cell" else entry.sizes.get("length", 0)
        for _ in range(int(count)):
            if (child := next(entries, None)) is None:
                raise EOFError("it is cut short")
            entry.children.append(_with_children(entries, child))
    return entry


def _value(file: IO[bytes], entry: _Entry) -> Value:
    name, kind = entry.name, entry.kind
    if kind.endswith("string"):
        return entry.lines if any(entry.lines) else []
    if kind == "cell":
        cells = (CELLS if each.kind == "cell" else _value(file, each) for each in entry.children)
        return texts_in(cells)
    if kind in _PARENTS:
        return (
            STRUCT
            if "struct" in kind
            else an_object(entry.sizes.get("classname", "function_handle"))
        )
    if kind == "permutation matrix" or not kind.endswith(("scalar", "matrix", "bool", "range")):
        return Other(f"a {kind}")
    refuse_if_large(name, entry.shape)
    if entry.end - entry.start > 2 * MAX_BYTES:
        raise too_large(name)
    file.seek(entry.start)
    content = file.read(entry.end - entry.start).decode()
    if not content.endswith("\n") and content.strip():
        raise EOFError("it is cut short")
    numbers = np.array([_number(word) for word in content.split()])
    if kind.endswith("range"):
        first, last, step = numbers[:3].tolist()
        refuse_if_large(name, (count := max(0, math.floor((last - first) / step + 1e-9) + 1),))
        return (first + step * np.arange(count))[None]
    if kind.startswith("sparse"):
        triples = numbers.reshape(int(entry.sizes["nnz"]), 3)
        rows, columns = triples[:, :2].real.astype(np.int64).T - 1
        return dense(name, entry.shape, rows, columns, triples[:, 2])
    if "diagonal" in kind:
        places = np.arange(min(entry.shape))
        return dense(name, entry.shape, places, places, numbers.reshape(len(places)))
    return numbers.reshape(entry.shape, order="F" if "ndims" in entry.sizes else "C")


def _number(word: str) -> complex | float:
    parts = [float("nan" if part == "NA" else part) for part in word.strip("()").split(",")]
    return complex(*parts) if len(parts) == 2 else parts[0]
