"""Set-points from standard input, one to a line.

Nothing here waits, or starts a thread. On Windows, a thread that is blocked on standard input
can hang the loading of a DLL.
"""

import logging
import os
import queue
import sys
from collections.abc import Callable

from lqglink.problems.matrices import number_list
from lqglink_common.design import Design
from lqglink_common.errors import InputError
from lqglink_common.protocol.set_point_messages import as_carried
from lqglink_common.reference_tracking import Values, checked_set_point

log = logging.getLogger("lqglink")

_CHUNK_BYTES = 2**16
_LONGEST_LINE = 2**14  # bytes
_MOST_AT_ONCE = 16  # lines, so that no flood holds up a sample


class SetPointLines:
    """Call it for the set-points that have come since. A bad line gets a message instead."""

    def __init__(self, design: Design, read: Callable[[], bytes]) -> None:
        self._design, self._read, self._begun = design, read, b""
        self._has_warned = False

    def __call__(self) -> list[Values]:
        if not (content := self._read()):
            return []
        *lines, begun = (self._begun + content.replace(b"\r", b"\n")).split(b"\n")
        self._begun, lines = begun[: _LONGEST_LINE + 1], list(filter(None, lines))
        if len(lines) > _MOST_AT_ONCE and not self._has_warned:
            self._has_warned = True
            log.warning("Set-points come faster than they can be sent, so the newest are taken.")
        return [values for line in lines[-_MOST_AT_ONCE:] if (values := self._parse(line))]

    def _parse(self, line: bytes) -> Values | None:
        text = line.decode("utf-8-sig", "replace").partition("#")[0].strip()
        try:
            if len(line) > _LONGEST_LINE:
                raise InputError(f"it has more than {_LONGEST_LINE:,} characters")
            if text:
                numbers = number_list("--set-point", text)
                return as_carried(checked_set_point(self._design, numbers)[0])
        except InputError as error:
            log.warning("A line is ignored: %.300s.", error)
        return None


class RelayedInput:
    """Call it for the bytes that another thread has put in since."""

    def __init__(self) -> None:
        self._chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.put = self._chunks.put

    def __call__(self) -> bytes:
        return b"".join(self._chunks.get() for _ in range(self._chunks.qsize()))


class StandardInput:
    """Call it for the bytes that are waiting. The end of the input ends its last line."""

    def __init__(self, descriptor: int = 0) -> None:
        self._descriptor, self._has_ended = descriptor, False

    def __call__(self) -> bytes:
        if self._has_ended:
            return b""
        try:
            content = _read_waiting(self._descriptor)
        except BlockingIOError:
            content = None
        except OSError:
            content = b""
        self._has_ended = content == b""
        return b"\n" if self._has_ended else content or b""


if sys.platform == "win32":
    import _winapi
    import msvcrt
    import stat

    _typed: list[str] = []

    def _read_waiting(descriptor: int) -> bytes | None:
        """None while nothing waits. There `select` takes only sockets."""
        if os.isatty(descriptor):
            return _typed_line()
        is_pipe = stat.S_ISFIFO(os.fstat(descriptor).st_mode)
        if is_pipe and not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(descriptor), 0)[-2]:
            return None
        return os.read(descriptor, _CHUNK_BYTES)

    def _typed_line() -> bytes | None:
        while msvcrt.kbhit():
            if (key := msvcrt.getwche()) == "\r":
                msvcrt.putwch("\n")
                line, _typed[:] = "".join(_typed), []
                return f"{line}\n".encode(errors="replace")
            _typed[:] = _typed[:-1] if key == "\b" else [*_typed, key]
        return None

else:
    import select

    def _read_waiting(descriptor: int) -> bytes | None:
        """None while nothing waits."""
        if not select.select([descriptor], [], [], 0)[0] or _is_in_background(descriptor):
            return None
        return os.read(descriptor, _CHUNK_BYTES)

    def _is_in_background(descriptor: int) -> bool:
        """Such a job would be suspended for reading its terminal, with the last input held."""
        try:
            return os.tcgetpgrp(descriptor) != os.getpgrp()
        except OSError:
            return False
