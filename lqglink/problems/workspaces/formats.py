"""Telling a workspace's format, and opening it. The .npz reader is short enough to be here."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from lqglink.problems.workspaces.matlab import open_matlab
from lqglink.problems.workspaces.octave_text import OCTAVE_MARK, open_octave_text
from lqglink.problems.workspaces.variables import MAX_BYTES, Value, Workspace, too_large
from lqglink_common.errors import InputError
from lqglink_common.files import first_bytes

_START_BYTES = 256


def is_workspace(path: Path) -> bool:
    if path.suffix.lower() in (".mat", ".npz"):
        return True
    return path.is_file() and first_bytes(path, _START_BYTES).startswith(OCTAVE_MARK)


@contextmanager
def open_workspace(path: Path) -> Iterator[Workspace]:
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if start.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise InputError("Octave's -binary and -zip files cannot be read; use save -v7")
    kind = ".npz" if path.suffix.lower() == ".npz" else "MATLAB"
    try:
        with warnings.catch_warnings(action="ignore"), _opener(path, start)(path) as workspace:
            yield workspace
    except InputError:
        raise
    except Exception as error:  # The libraries raise nearly anything on a damaged file.
        raise InputError(f"not a readable {kind} file ({error}); save it again") from None


def _opener(path: Path, start: bytes) -> Callable[[Path], AbstractContextManager[Workspace]]:
    if path.suffix.lower() == ".npz":
        return open_npz
    if start.startswith((b"# ", b"% ")):
        return open_octave_text
    import h5py

    from lqglink.problems.workspaces.hdf5 import open_hdf5

    return open_hdf5 if h5py.is_hdf5(path) else open_matlab


@contextmanager
def open_npz(path: Path) -> Iterator[Workspace]:
    with zipfile.ZipFile(path) as archive:
        names = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        yield Workspace({name: partial(_load, archive, name, each) for name, each in names.items()})


def _load(archive: zipfile.ZipFile, name: str, member: zipfile.ZipInfo) -> Value:
    if member.file_size > MAX_BYTES:
        raise too_large(name)
    try:
        array = np.lib.format.read_array(archive.open(member), allow_pickle=False)
    except ValueError as error:
        raise InputError(
            f"{name} is not a plain array, and pickled objects are never loaded ({error})"
        ) from None
    return array.astype(str).ravel().tolist() if array.dtype.kind in "US" else array
