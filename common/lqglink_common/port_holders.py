"""Naming the programs that have a port open.

Only Linux tells, and only of the processes that this user may look into. Elsewhere none is found.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from lqglink_common.errors import printable

_PROCESSES = Path("/proc")
_TCP_LISTENING = "0A"


def is_pseudo_terminal(path: str) -> bool:
    return os.path.realpath(path).startswith("/dev/pts/")


def holders_of_device(path: str) -> str:
    """Other than this process. The maker of a pseudo-terminal often keeps it open, unread."""
    device, is_pseudo = os.path.realpath(path), is_pseudo_terminal(path)

    def holds(files: set[str]) -> bool:
        return device in files and not (is_pseudo and any(f.endswith("/ptmx") for f in files))

    return _processes_that(holds)


def holders_of_socket(protocol: str, port: int) -> str:
    """`protocol` is tcp or udp."""
    sockets = set()
    for table in (protocol, f"{protocol}6"):
        with suppress(OSError):
            for line in (_PROCESSES / "net" / table).read_text().splitlines()[1:]:
                _, local, _, state, *_, inode = line.split()[:10]
                if local.endswith(f":{port:04X}") and (
                    protocol == "udp" or state == _TCP_LISTENING
                ):
                    sockets.add(f"socket:[{inode}]")
    return _processes_that(lambda files: bool(files & sockets))


def another_program(holders: str) -> str:
    return f"another program ({holders})" if holders else "another program"


def _processes_that(holds: Callable[[set[str]], bool]) -> str:
    found = []
    for process in _PROCESSES.glob("[0-9]*"):
        with suppress(OSError):
            if int(process.name) != os.getpid() and holds(_files_of(process)):
                name = (process / "comm").read_text(errors="replace").strip()
                found.append(f"{printable(name)}, process {process.name}")
    return "; ".join(found)


def _files_of(process: Path) -> set[str]:
    files = set()
    for descriptor in (process / "fd").iterdir():
        with suppress(FileNotFoundError):  # It has just been closed.
            files.add(str(descriptor.readlink()))
    return files
