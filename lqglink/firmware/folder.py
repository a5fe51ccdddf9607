"""Writing a firmware folder, where a user may have added files or changed ours."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from lqglink.firmware.sources import SECRET_ENDING
from lqglink_common.errors import InputError
from lqglink_common.files import replacing

MANIFEST = ".lqglink-files.json"  # the digest of each file as it was written

_FORMAT = "lqglink-firmware"
_PRIVATE = 0o600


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
