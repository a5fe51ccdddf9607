"""NumPy's .npz files."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from lqglink.problems.workspaces.variables import MAX_BYTES, Value, Workspace, too_large
from lqglink_common.errors import InputError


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
