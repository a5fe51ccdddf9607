"""Reading a record block by block, as far as it is whole."""

import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from lqglink_common.design_file import from_document
from lqglink_common.errors import InputError
from lqglink_common.protocol.messages import ROLES
from lqglink_common.records import format
from lqglink_common.reference_tracking import Change

Rows = NDArray[np.void]

_LARGEST_ENTRY = 2**28


class Event(NamedTuple):
    sample: int
    role: str
    kind: str
    text: str


class Record:
    """The header is read at once. The rest of the attributes are complete after `blocks`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.events: list[Event] = []
        self.set_points: list[Change] = []  # those that came while the loop ran
        self.counts: dict[str, int] = {}
        self.traffic: dict[str, int] = {}
        self.ending: str | None = None  # None for a node that was killed or still runs
        self.error: str | None = None
        self.damaged = False
        self.start_check: dict[str, float] = {}
        self._size: int | None = None
        try:
            header = next(self._entries())
            if header["version"] > format.VERSION:
                raise InputError(
                    f"the record has version {header['version']}, newer than the version "
                    f"{format.VERSION} that this release reads; upgrade lqglink"
                )
            self.role: str = ROLES[ROLES.index(header["role"])]
            self.started = float(header["started"])
            self.info = format.RunInfo(**header["info"])
            self.design = from_document(json.loads(header["design"]))
            self._dtype = format.row_dtype(header["columns"])
            kind = self.info.state_known, self.info.has_device
            columns = format.columns_of(self.role, self.design.model, *kind)
            self._present_dtype = format.row_dtype(columns)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (StopIteration, LookupError, TypeError, ValueError):
            raise InputError(f"{path}: not a run record, or its header is damaged") from None

    def blocks(self) -> Iterator[Rows]:
        self.events, self.set_points = [], []
        for entry in self._entries():
            if entry["type"] == "rows" and entry["data"]:
                yield self._migrated(np.frombuffer(entry["data"], self._dtype))
            elif entry["type"] == "event":
                self.events.append(Event(entry["sample"], self.role, entry["kind"], entry["text"]))
            elif entry["type"] == "set_point":
                self.set_points.append((entry["sample"], tuple(entry["values"])))
            elif entry["type"] == "status":
                self.counts, self.traffic = entry["counts"], entry["traffic"]
            elif entry["type"] == "start_check":
                self.start_check |= entry["figures"]
            elif entry["type"] == "end":
                self.ending, self.error = entry["ending"], entry["error"]

    def read_ending(self) -> str | None:
        if self.ending is None:
            for _ in self.blocks():
                pass
        return self.ending

    def _migrated(self, rows: Rows) -> Rows:
        """A column that the record's version did not have is left blank."""
        if rows.dtype == self._present_dtype:
            return rows
        return format.rows_of(self._present_dtype, {n: rows[n] for n in rows.dtype.names or ()})

    def _entries(self) -> Iterator[dict[str, Any]]:
        try:
            with self.path.open("rb") as file:
                # Every pass stops where the file first ended, since its node may still run.
                self._size = self._size or os.fstat(file.fileno()).st_size
                if file.read(len(format.SIGNATURE)) != format.SIGNATURE:
                    return
                prefix_size = format.ENTRY_PREFIX.size
                while len(prefix := file.read(prefix_size)) == prefix_size:
                    size, checksum = format.ENTRY_PREFIX.unpack(prefix)
                    body = file.read(max(0, min(size, _LARGEST_ENTRY, self._size - file.tell())))
                    if not body or len(body) < size or zlib.crc32(body) != checksum:
                        self.damaged = len(body) == size
                        return
                    yield msgpack.unpackb(body)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
