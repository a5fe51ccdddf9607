"""Writing a run's columns as CSV, .npz or .mat."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lqglink.results.columns import Columns
from lqglink_common.errors import InputError
from lqglink_common.files import check_replaceable, first_bytes, replacing

_CSV_BLOCK = 20_000
_FIRST_NAMES = {".csv": (0, b"sample,"), ".npz": (30, b"sample.npy"), ".mat": (176, b"sample\0")}

Progress = Callable[[int, int], None]


def check_export_path(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: the name must end in {', '.join(_WRITERS)}")
    check_replaceable(path, _is_export, "an earlier export")


def _is_export(path: Path) -> bool:
    """Each format has the first column's name near its start, at a place of its own."""
    place, name = _FIRST_NAMES[path.suffix.lower()]
    return first_bytes(path, place + len(name))[place:] == name


def export_columns(columns: Columns, path: Path, progress: Progress) -> None:
    with replacing(path) as draft:
        _WRITERS[path.suffix.lower()](columns, draft, progress)


def _write_csv(columns: Columns, path: Path, progress: Progress) -> None:
    """Floats keep every digit, and one that is unknown leaves its cell empty."""
    total = len(columns["sample"])
    with path.open("w", encoding="ascii") as file:
        file.write(",".join(columns) + "\n")
        for start in range(0, total, _CSV_BLOCK):
            cells = (
                map(repr, values[start : start + _CSV_BLOCK].tolist())
                for values in columns.values()
            )
            file.write("\n".join(map(",".join, zip(*cells, strict=True))).replace("nan", "") + "\n")
            progress(min(start + _CSV_BLOCK, total), total)


def _write_npz(columns: Columns, path: Path, _progress: Progress) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **columns)


def _write_mat(columns: Columns, path: Path, _progress: Progress) -> None:
    from scipy.io import savemat

    # As doubles, because MATLAB rounds any arithmetic that involves an integer type.
    doubles = {name: values.astype(np.float64, copy=False) for name, values in columns.items()}
    with path.open("wb") as file:
        savemat(file, doubles, oned_as="column")


_WRITERS = {".csv": _write_csv, ".npz": _write_npz, ".mat": _write_mat}
