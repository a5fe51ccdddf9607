"""Writing one node's record as the run goes on."""

import json
import logging
import os
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from io import FileIO
from itertools import count
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lqglink_common.design import Design
from lqglink_common.design_file import to_document
from lqglink_common.errors import InputError, RunError
from lqglink_common.records import format
from lqglink_common.wire.messages import MAX_MESSAGE_BYTES

log = logging.getLogger("lqglink")

# A flood of one kind of event must not fill the disk or the terminal.
_MOST_EVENTS = 1000
_MOST_LOGGED = 20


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
    """A thread does the writing, so a slow or full disk never holds up a real-time loop."""

    def __init__(self, role: str, current_sample: Callable[[], int] = lambda: 0) -> None:
        self.path: Path | None = None
        self.error: str | None = None
        self.rows = bytearray()  # Nodes append `pack_row(...)` to this, which is the quickest way.
        self.pack_row: Callable[..., bytes]
        self._role, self._current_sample = role, current_sample
        self._counts: Counter[str] = Counter()
        self._events: Counter[str] = Counter()
        self._entries: list[bytes] = []
        self._realtime = False
        self._writer: threading.Thread | None = None

    def begin(self, folder: Path, design: Design, info: format.RunInfo) -> None:
        columns = format.columns_of(self._role, design.model, info.state_known)
        self.pack_row, self._dtype = format.row_struct(columns).pack, format.row_dtype(columns)
        self._realtime = info.realtime
        header = format.pack_entry(
            "header",
            version=format.VERSION,
            role=self._role,
            started=time.time(),
            columns=columns,
            design=json.dumps(to_document(design)),
            info=asdict(info),
        )
        self._queue: queue.Queue[bytes | None] = queue.Queue(maxsize=240 if info.realtime else 2)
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

    def add_block(self, columns: dict[str, NDArray[np.generic]]) -> None:
        """Append many rows at once. A column that is left out becomes NaN."""
        rows = np.empty(len(columns["sample"]), self._dtype)
        for name in self._dtype.names or ():
            rows[name] = columns.get(name, np.nan)
        self.rows += rows.tobytes()

    def flush(self, traffic: dict[str, int]) -> None:
        if self.error and not self._realtime:
            raise RunError(self.error)
        self._hand_over(traffic, wait=not self._realtime)

    def close(self, ending: str, error: str | None, traffic: dict[str, int]) -> None:
        if self._writer is not None:
            self._hand_over(traffic, wait=True)
            self._queue.put(format.pack_entry("end", ending=ending, error=error))
            self._queue.put(None)
            self._writer.join()
            self._writer = None

    def _hand_over(self, traffic: dict[str, int], wait: bool) -> None:
        if self._writer is None:
            return
        entries, self._entries = self._entries, []
        entries.append(format.pack_entry("rows", data=self.rows))
        entries.append(format.pack_entry("status", counts=dict(self._counts), traffic=traffic))
        self.rows.clear()
        try:
            self._queue.put(b"".join(entries), block=wait)
        except queue.Full:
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
