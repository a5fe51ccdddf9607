"""MATLAB's version 7.3 and Octave's -hdf5, which both store by column."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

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

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
# Any other class is an object, and what looks like its numbers is only where to find it.
_PLAIN_CLASSES = {"", "double", "single", "logical", "char", "cell", "struct", *_INTEGERS}
_OCTAVE_KINDS = ("scalar", "matrix", "bool", "string")


@contextmanager
def open_hdf5(path: Path) -> Iterator[Workspace]:
    with h5py.File(path, "r") as file:
        workspace = Workspace(_scope(file))
        for name in workspace.loose:
            node = _member(file, name)
            if _class_of(node) not in _PLAIN_CLASSES:
                workspace.objects[name] = _class_of(node)
            elif _octave_type(node) == "scalar struct":
                workspace.structs[name] = _scope(_member(node, "value"))
            elif isinstance(node, h5py.Group) and not _octave_type(node):
                workspace.structs[name] = _scope(node)
        if "#subsystem#" in file and not workspace.objects:
            workspace.objects[""] = ""
        yield workspace


def _scope(group: Any) -> Scope:
    return {name: partial(_load, group, name) for name in group if not name.startswith("#")}


def _member(group: Any, name: str) -> Any:
    """None for a link, which could lead into another file."""
    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _class_of(node: Any) -> str:
    name = "" if node is None else node.attrs.get("MATLAB_class", "")
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


def _octave_type(node: Any) -> str:
    if node is None or "OCTAVE_NEW_FORMAT" not in node.attrs:
        return ""
    return bytes(_content("type", _member(node, "type"))).rstrip(b"\0").decode()


def _load(group: Any, name: str) -> Value:
    node = _member(group, name)
    if node is None:
        return Other("a link")
    return _octave_value(name, node) if _octave_type(node) else _value(name, node, True)


def _value(name: str, node: Any, may_be_cells: bool = False) -> Value:
    kind = _class_of(node)
    if kind not in _PLAIN_CLASSES:
        return an_object(kind)
    if node.attrs.get("MATLAB_empty"):
        if kind == "struct" and _content(name, node).all():  # It has no fields.
            return STRUCT
        return [] if kind == "char" else np.zeros((0, 0))
    if "MATLAB_sparse" in node.attrs:
        return _sparse(name, node)
    if isinstance(node, h5py.Group):
        return STRUCT
    if kind == "char":
        rows = np.atleast_2d(_content(name, node).T).astype("<u2")
        return [row.tobytes().decode("utf-16-le", "replace") for row in rows]
    refuse_if_large(name, node.shape)
    if kind == "cell" and may_be_cells:
        return texts_in(_value(name, node.file[cell]) for cell in _content(name, node).flat)
    return CELLS if h5py.check_ref_dtype(node.dtype) else _content(name, node).T


def _sparse(name: str, node: Any) -> Value:
    starts = _content(name, _member(node, "jc")).astype(np.int64).ravel()
    shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
    rows, values = np.zeros((2, 0), np.int64)
    if "data" in node:
        rows, values = (_content(name, _member(node, part)).ravel() for part in ("ir", "data"))
    columns = np.searchsorted(starts, np.arange(len(values))[: starts[-1]], side="right") - 1
    return (
        np.zeros((0, 0))
        if 0 in shape
        else dense(name, shape, rows[: len(columns)], columns, values[: len(columns)])
    )


def _octave_value(name: str, node: Any) -> Value:
    kind, value = _octave_type(node), _member(node, "value")
    if not isinstance(value, h5py.Dataset) or not kind.endswith(_OCTAVE_KINDS):
        return Other(f"a {kind} in Octave's HDF5, which `save -v7` would make readable")
    if "OCTAVE_EMPTY_MATRIX" in node.attrs:
        return np.zeros((0, 0))
    if kind.endswith("string"):
        return [row.tobytes().decode(errors="replace") for row in _content(name, value).T]
    refuse_if_large(name, value.shape)
    return _content(name, value).T


def _content(name: str, dataset: Any) -> NDArray[Any]:
    if dataset.nbytes > MAX_BYTES:
        raise too_large(name)
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{name} lies in another file")
    content = np.asarray(dataset[()])
    is_complex = content.dtype.names == ("real", "imag")
    return content["real"] + 1j * content["imag"] if is_complex else content
