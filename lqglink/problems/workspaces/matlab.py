"""MATLAB's files up to version 7.

SciPy decodes each value, but this finds them: `loadmat` reads a struct whole, logs and all, and
`whosmat` fails on a file that holds an object.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from lqglink.problems.sizes import refuse_if_large
from lqglink.problems.workspaces.variables import (
    CELLS,
    MAX_BYTES,
    STRUCT,
    Value,
    Workspace,
    an_object,
    texts_in,
    too_large,
)

_HEADER_BYTES, _CHUNK = 128, 2**20
_BYTES, _MATRIX, _COMPRESSED = 1, 14, 15  # types of element
_CELL, _STRUCT, _OBJECT, _CHAR, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 16, 17  # classes of matrix


class _Head(NamedTuple):
    kind: int
    shape: tuple[int, ...]
    name: str
    lead: bytes  # the elements before the name
    rest: int  # bytes after it


class _Stream:
    """The content of one variable, inflated as it is read."""

    def __init__(self, file: IO[bytes], order: str, start: int) -> None:
        self.order, self._file, self._inflater, self._taken = order, file, None, 0
        file.seek(start)
        if self.numbers(self.read(8))[0] == _COMPRESSED:
            self._inflater = zlib.decompressobj()
        else:
            file.seek(start)

    def read(self, size: int) -> bytes:
        content = b"" if self._inflater else self._file.read(size)
        while self._inflater and len(content) < size and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(2**14)
            more = self._inflater.decompress(packed, size - len(content))
            if not (more or packed):
                break
            content += more
        if len(content) < size:
            raise EOFError("it is cut short")
        self._taken += size
        return content

    def numbers(self, content: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(content) // 4}I", content)

    def element(self) -> tuple[bytes, bytes]:
        """Its content, and all of it."""
        tag = self.read(8)
        kind, size = self.numbers(tag)
        if kind >> 16:  # A small one lies within its tag.
            return tag[4 : 4 + (kind >> 16)], tag
        if size > MAX_BYTES:
            raise ValueError("a variable's header is too long")
        content = self.read(size + -size % 8)
        return content[:size], tag + content

    def text(self) -> str:
        return self.element()[0].decode(errors="replace")

    def skip(self, size: int) -> None:
        for done in range(0, size, _CHUNK):
            self.read(min(_CHUNK, size - done))

    def skip_matrix(self) -> None:
        """By its parts, since Octave overstates the size of a short text and of what holds one."""
        head, count = self.head(), 0
        if head.kind == _CHAR:
            kind, size = self.numbers(self.read(8))
            self.skip(0 if kind >> 16 else size + -size % 8)
        elif head.kind in (_CELL, _STRUCT):
            count = math.prod(head.shape) * (len(self.field_names()) if head.kind == _STRUCT else 1)
        else:
            self.skip(head.rest)
        for _ in range(count):
            self.skip_matrix()

    def head(self) -> _Head:
        kind, size = self.numbers(self.read(8))
        end = self._taken + size
        if kind != _MATRIX:
            raise ValueError("a variable is no matrix")
        if size == 0:
            return _Head(0, (0, 0), "", b"", 0)
        flags, lead = self.element()
        kind = self.numbers(flags)[0] & 0xFF
        shape, more = (b"", b"") if kind == _OPAQUE else self.element()
        name = self.text()
        return _Head(kind, self.numbers(shape), name, lead + more, end - self._taken)

    def class_name(self, head: _Head) -> str:
        if head.kind == _OPAQUE:
            self.text()  # the system of types
        return self.text()

    def field_names(self) -> list[str]:
        (width,), names = self.numbers(self.element()[0]), self.element()[0]
        padded = (names[start : start + width] for start in range(0, len(names), width or 1))
        return [name.partition(b"\0")[0].decode(errors="replace") for name in padded]


@contextmanager
def open_matlab(path: Path) -> Iterator[Workspace]:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        yield _version_4(path) if 0 in header[:4] else _index(file, header, path.stat().st_size)


def _index(file: IO[bytes], header: bytes, size: int) -> Workspace:
    if (order := {b"IM": "<", b"MI": ">"}.get(header[126:])) is None:
        raise ValueError("it has no MATLAB header")
    workspace, start = Workspace(), _HEADER_BYTES
    while start < size:
        reopen = partial(_Stream, file, order, start)
        head = (stream := reopen()).head()
        if head.name:  # The one without holds the insides of objects.
            workspace.loose[head.name] = partial(_load, header, head.name, reopen)
        if head.kind in (_OBJECT, _OPAQUE):
            workspace.objects[head.name] = stream.class_name(head)
        elif head.kind == _STRUCT and math.prod(head.shape) == 1 and head.name:
            workspace.structs[head.name] = {
                name: partial(_load, header, name, partial(_at_field, reopen, place))
                for place, name in enumerate(stream.field_names())
            }
        file.seek(start + 4)
        start += 8 + stream.numbers(file.read(4))[0]
    if start > size:
        raise EOFError("it is cut short")
    return workspace


def _at_field(reopen: Callable[[], _Stream], place: int) -> _Stream:
    stream = reopen()
    stream.head()
    stream.field_names()
    for _ in range(place):
        stream.skip_matrix()
    return stream


def _load(header: bytes, name: str, reopen: Callable[[], _Stream]) -> Value:
    return _value(header, name, reopen(), may_be_cells=True)


def _value(header: bytes, name: str, stream: _Stream, may_be_cells: bool = False) -> Value:
    from scipy.io import loadmat

    head = stream.head()
    if head.kind in (_OBJECT, _OPAQUE, _FUNCTION):
        return an_object("function_handle" if head.kind == _FUNCTION else stream.class_name(head))
    if 0 in head.shape:
        stream.read(min(head.rest, MAX_BYTES))
        return [] if head.kind == _CHAR else np.zeros((0, 0))
    if head.kind == _STRUCT or (head.kind == _CELL and not may_be_cells):
        return STRUCT if head.kind == _STRUCT else CELLS
    if head.kind != _CHAR:
        refuse_if_large(name, head.shape)
    if head.rest > MAX_BYTES or math.prod(head.shape) > MAX_BYTES:
        raise too_large(name)
    if head.kind == _CELL:
        return texts_in(_value(header, name, stream) for _ in range(math.prod(head.shape)))
    body = head.lead + struct.pack(f"{stream.order}I4s", 1 << 16 | _BYTES, b"x")
    body += stream.element()[1] if head.kind == _CHAR else stream.read(head.rest)
    tag = struct.pack(f"{stream.order}2I", _MATRIX, len(body))
    return _plain(loadmat(io.BytesIO(header + tag + body))["x"])


def _version_4(path: Path) -> Workspace:
    from scipy.io import loadmat, whosmat

    def load(name: str, shape: tuple[int, ...]) -> Value:
        refuse_if_large(name, shape)
        return _plain(loadmat(path, variable_names=[name])[name])

    return Workspace({name: partial(load, name, shape) for name, shape, _ in whosmat(path)})


def _plain(value: Any) -> Value:
    if hasattr(value, "check_format"):
        value.check_format()  # SciPy trusts a sparse matrix's indices.
    if hasattr(value, "toarray"):
        return np.asarray(value.toarray())
    return value.ravel().tolist() if value.dtype.kind == "U" else value
