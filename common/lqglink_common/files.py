"""Writing a file without losing one that is there."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lqglink_common.errors import InputError


def check_replaceable(path: Path, is_ours: Callable[[Path], bool], kind: str) -> None:
    """Refuse to write over a file that holds anything but `kind`, such as "a design file"."""
    if path.is_file() and path.stat().st_size and not is_ours(path):
        raise InputError(f"{path} exists and is not {kind}; choose another name")


def first_bytes(path: Path, count: int) -> bytes:
    """Nothing, for a file that cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(count)
    return b""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` once the block has finished."""
    # A device or pipe, such as /dev/stdout, must be written to and not replaced.
    in_place = path.exists() and not path.is_file()
    target = path if in_place else path.resolve()
    draft = target if in_place else target.with_name(f".{os.getpid()}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if not in_place:
            draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if not in_place:
            with suppress(OSError):
                draft.unlink()
