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
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES
from lqglink_common.records import format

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
    """A thread does the writing, so a slow or full disk never holds up a node's loop."""

    def __init__(self, role: str, current_sample: Callable[[], int] = lambda: 0) -> None:
        self.path: Path | None = None
        self.error: str | None = None
        self.rows = bytearray()  # Nodes append `pack_row(...)` to this, which is the quickest way.
        self.pack_row: Callable[..., bytes]
        self._role, self._current_sample = role, current_sample
        self._counts: Counter[str] = Counter()
        self._events: Counter[str] = Counter()
        self._entries: list[bytes] = []
        self._realtime = self._may_wait = False
        self._writer: threading.Thread | None = None

    def begin(self, folder: Path, design: Design, info: format.RunInfo) -> None:
        columns = format.columns_of(self._role, design.model, info.state_known, info.has_device)
        self.pack_row, self._dtype = format.row_struct(columns).pack, format.row_dtype(columns)
        self._realtime, self._may_wait = info.realtime, info.simulated
        header = format.pack_entry(
            "header",
            version=format.VERSION,
            role=self._role,
            started=time.time(),
            columns=columns,
            design=json.dumps(to_document(design)),
            info=vars(info),
        )
        self._queue: queue.Queue[bytes | None] = queue.Queue(2 if self._may_wait else 0)
        arguments = folder, f"{self._role}-{info.run}", format.SIGNATURE + header
        self._writer = threading.Thread(target=self._write, args=arguments, daemon=True)
        self._writer.start()

    def count(self, kind: str, amount: int = 1) -> None:
        self._counts[kind] += amount

    def reject(self, frame: bytes) -> None:
        self.count("oversized" if len(frame) > MAX_MESSAGE_BYTES else "malformed")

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
        if not self._events[kind]:
            self.event(kind, text, logging.WARNING)

    def timings(self, **figures: float | None) -> None:
        self._entries.append(format.pack_entry("start_check", figures=figures))

    def add_block(self, columns: dict[str, NDArray[np.generic]]) -> None:
        self.rows += format.rows_of(self._dtype, columns).tobytes()

    def flush(self, traffic: dict[str, int]) -> None:
        if self.error and not self._realtime:
            raise RunError(self.error)
        self._hand_over(traffic, _MOST_WAITING)

    def close(self, ending: str, error: str | None, traffic: dict[str, int]) -> None:
        if self._writer is not None:
            self._hand_over(traffic, math.inf)
            self._queue.put(format.pack_entry("end", ending=ending, error=error))
            self._queue.put(None)
            self._writer.join(None if self._may_wait else _CLOSING_SECONDS)
            if self._writer.is_alive():
                self._fail(f"the disk has not taken the rest within {_CLOSING_SECONDS} s")
            self._writer = None

    def _hand_over(self, traffic: dict[str, int], most_waiting: float) -> None:
        if self._writer is None:
            return
        entries, self._entries = self._entries, []
        entries.append(format.pack_entry("rows", data=self.rows))
        entries.append(format.pack_entry("status", counts=dict(self._counts), traffic=traffic))
        self.rows.clear()
        if self._queue.qsize() < most_waiting:
            self._queue.put(b"".join(entries))
        else:
            self._fail("the disk has not kept up for a minute")

    def _write(self, folder: Path, stem: str, header: bytes) -> None:
        file: FileIO | None = None
        whole = 0
        # After a failure each later block tries again, so the record resumes if room is made.
        while (block := self._queue.get() if whole else self._first_block(header)) is not None:
            try:
                file = file or self._create(folder, stem)
                file.seek(whole)
                remaining = memoryview(block)
                while remaining:
                    remaining = remaining[file.write(remaining) :]
                whole += len(block)
            except OSError as error:
                self._fail(f"cannot write {self.path or folder}: {error.strerror}")
                if file is not None:
                    with suppress(OSError):
                        file.truncate(whole)
        if file is not None:
            file.close()

    def _first_block(self, header: bytes) -> bytes | None:
        block = self._queue.get()
        return block and header + block

    def _create(self, folder: Path, stem: str) -> FileIO:
        folder.mkdir(parents=True, exist_ok=True)
        for start in count(1):
            with suppress(FileExistsError):
                path = folder / f"{stem}-{start}{format.SUFFIX}"
                file, self.path = FileIO(path, "x"), path
                break
        return file

    def _fail(self, cause: str) -> None:
        self.count("unrecorded_blocks")
        if self.error is None:
            self.error = f"the {self._role}'s record is incomplete: {cause}"
            if self._realtime:
                log.warning("%s. The loop goes on.", self.error)
