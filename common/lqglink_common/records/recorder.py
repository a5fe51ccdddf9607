"""Writing one node's record as the run goes on."""

import json
import logging
import math
import os
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from itertools import count
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lqglink_common.design import Design
from lqglink_common.design_file import to_document
from lqglink_common.errors import InputError, RunError
from lqglink_common.records import format
from lqglink_common.reference_tracking import Values

log = logging.getLogger("lqglink")

# A flood of one kind of event must not fill the disk or the terminal.
_MOST_EVENTS = 1000
_MOST_LOGGED = 20
_MOST_WAITING = 240  # blocks, which is a minute of a node's
_CLOSING_SECONDS = 10


def check_folder(folder: Path) -> None:
    """Refuse, before any work is done, a folder that records cannot go into."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"cannot write records to {folder}: {error.strerror}") from None
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write records to {folder}: {existing} is not a writable folder")


def check_unused_folder(folder: Path) -> None:
    check_folder(folder)
    if any(folder.glob(f"*{format.SUFFIX}")):
        raise InputError(f"{folder} holds an earlier run; choose another folder for --out")


class Recorder:
    """Unless `may_wait` is set, a thread does the writing, so that no disk holds up a loop."""

    def __init__(self, role: str, current_sample: Callable[[], int] = lambda: 0) -> None:
        self.may_wait = False
        self.path: Path | None = None
        self.error: str | None = None
        self.rows = bytearray()  # Nodes append `pack_row(...)` to this, which is the quickest way.
        self.pack_row: Callable[..., bytes]
        self._role, self._current_sample = role, current_sample
        self._counts: Counter[str] = Counter()
        self._events: Counter[str] = Counter()
        self._entries: list[bytes] = []
        self._realtime = self._is_open = False
        self._queue: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write_queued, daemon=True)
        self._file: FileIO | None = None
        self._size = 0  # of what has been written whole

    def begin(self, folder: Path, design: Design, info: format.RunInfo) -> None:
        columns = format.columns_of(self._role, design.model, info.state_known, info.has_device)
        self.pack_row, self._dtype = format.row_struct(columns).pack, format.row_dtype(columns)
        self._folder, self._stem = folder, f"{self._role}-{info.run}"
        self._realtime, self._is_open = info.realtime, True
        self._header = format.SIGNATURE + format.pack_entry(
            "header",
            version=format.VERSION,
            role=self._role,
            started=time.time(),
            columns=columns,
            design=json.dumps(to_document(design)),
            info=vars(info),
        )
        self.may_wait |= info.simulated
        if not self.may_wait:
            self._writer.start()

    def count(self, kind: str, amount: int = 1) -> None:
        self._counts[kind] += amount

    def event(
        self, kind: str, text: str, level: int = logging.INFO, sample: int | None = None
    ) -> None:
        self._events[kind] += 1
        if self._events[kind] <= _MOST_LOGGED:
            log.log(level, text)
        if self._events[kind] <= _MOST_EVENTS:
            sample = self._current_sample() if sample is None else sample
            self._entries.append(format.pack_entry("event", kind=kind, text=text, sample=sample))

    def warn_once(self, kind: str, text: str) -> None:
        if not self.has_logged(kind):
            self.event(kind, text, logging.WARNING)

    def has_logged(self, kind: str) -> bool:
        return self._events[kind] > 0

    def timings(self, **figures: float | None) -> None:
        self._entries.append(format.pack_entry("start_check", figures=figures))

    def set_point(self, sample: int, values: Values) -> None:
        self._entries.append(format.pack_entry("set_point", sample=sample, values=values))

    def add_block(self, columns: dict[str, NDArray[np.generic]]) -> None:
        self.rows += format.rows_of(self._dtype, columns).tobytes()

    def flush(self, traffic: dict[str, int]) -> None:
        if self.error and not self._realtime:
            raise RunError(self.error)
        self._hand_over(traffic, _MOST_WAITING)

    def close(self, ending: str, error: str | None, traffic: dict[str, int]) -> None:
        if not self._is_open:
            return
        self._hand_over(traffic, math.inf)
        self._put(format.pack_entry("end", ending=ending, error=error))
        self._put(None)
        self._is_open = False
        if not self.may_wait:
            self._writer.join(_CLOSING_SECONDS)
            if self._writer.is_alive():
                self._fail(f"the disk has not taken the rest within {_CLOSING_SECONDS} s")

    def _hand_over(self, traffic: dict[str, int], most_waiting: float) -> None:
        if not self._is_open:
            return
        entries, self._entries = self._entries, []
        entries.append(format.pack_entry("rows", data=self.rows))
        entries.append(format.pack_entry("status", counts=dict(self._counts), traffic=traffic))
        self.rows.clear()
        if self._queue.qsize() < most_waiting:
            self._put(b"".join(entries))
        else:
            self._fail("the disk has not kept up for a minute")

    def _put(self, block: bytes | None) -> None:
        (self._write if self.may_wait else self._queue.put)(block)

    def _write_queued(self) -> None:
        while (block := self._queue.get()) is not None:
            self._write(block)
        self._write(None)

    def _write(self, block: bytes | None) -> None:
        """None closes the file. After a failure the next block tries again, in case of new room."""
        if block is None:
            if self._file is not None:
                self._file.close()
            return
        block = block if self._size else self._header + block
        try:
            self._file = file = self._file or self._create()
            file.seek(self._size)
            remaining = memoryview(block)
            while remaining:
                remaining = remaining[file.write(remaining) :]
            self._size += len(block)
        except OSError as error:
            self._fail(f"cannot write {self.path or self._folder}: {error.strerror}")
            if self._file is not None:
                with suppress(OSError):
                    self._file.truncate(self._size)

    def _create(self) -> FileIO:
        self._folder.mkdir(parents=True, exist_ok=True)
        for start in count(1):
            with suppress(FileExistsError):
                path = self._folder / f"{self._stem}-{start}{format.SUFFIX}"
                file, self.path = FileIO(path, "x"), path
                break
        return file

    def _fail(self, cause: str) -> None:
        self.count("unrecorded_blocks")
        if self.error is None:
            self.error = f"the {self._role}'s record is incomplete: {cause}"
            if self._realtime:
                log.warning("%s. The loop goes on.", self.error)
