"""The layout of a record: a signature, then entries, each a length, a CRC-32 and a msgpack map."""

import secrets
import struct
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from lqglink_common.design import Model
from lqglink_common.reference_tracking import Schedule

SIGNATURE = b"lqglink-record\n"
SUFFIX = ".lqr"
VERSION = 3
ENTRY_PREFIX = struct.Struct("<II")

# Each column's name, its struct code, and how many values it has (0 for a plain number).
Columns = list[tuple[str, str, int]]


@dataclass(frozen=True)
class RunInfo:
    run: str
    seed: int
    realtime: bool = False
    encrypted: bool = False
    simulated: bool = False  # in one process, with no sockets
    link: str = "tcp"
    authenticated: bool = False
    set_point: Schedule = ()
    # The rest only a node with a device knows.
    driver: str | None = None
    state_known: bool = True  # otherwise its `state` column holds the measurement
    follows_model: bool = True
    steps: int | None = None
    noise_scale: float | Sequence[float] = 1.0
    plant_load: Sequence[float] | None = None  # a constant one, on an emulator
    limits: dict[str, list[float]] | None = None  # those that were given, in the device's units
    watchdog: float | None = None  # seconds
    on_silence: str | None = None  # stop or wait

    @property
    def has_device(self) -> bool:
        return self.driver is not None and not self.simulated


class InputSource(IntEnum):
    """The plant's `status` column."""

    FRESH = 0
    HELD = 1
    SAFE = 2
    SKIPPED = 3  # The node was too late to take this sample, and the input stayed as it was.
    UNKNOWN = 4  # With no plant node: the controller's record does not tell.


def new_run_id() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


def columns_of(role: str, model: Model, state_known: bool, has_device: bool = False) -> Columns:
    first = [("sample", "q", 0), ("time", "d", 0)]
    packet = [("bits", "I", 0), ("repeat_bits", "I", 0), ("bytes", "H", 0)]
    if role == "sensor":
        device = [("jitter", "f", 0), ("read_time", "f", 0), ("state", "d", model.outputs)]
        return [*first, *packet, ("innovation", "d", 0), *device * has_device]
    if role == "controller":
        times = [(name, "f", 0) for name in ("jitter", "latency", "apply_time")]
        device = [*times, ("source", "B", 0), ("input", "d", model.inputs)]
        return [*first, *packet, ("status", "B", 0), *device * has_device]
    outputs = [("output", "d", model.outputs)] if state_known and model.C is not None else []
    return [
        *first,
        ("jitter", "f", 0),
        ("latency", "f", 0),
        ("overdue", "f", 0),
        ("read_time", "f", 0),
        ("apply_time", "f", 0),
        ("status", "B", 0),
        ("state", "d", model.states if state_known else model.outputs),
        *outputs,
        *[("load", "d", model.inputs)] * (model.load is not None),
        ("input", "d", model.inputs),
    ]


def row_struct(columns: Columns) -> struct.Struct:
    return struct.Struct("<" + "".join(f"{count or 1}{code}" for _, code, count in columns))


def row_dtype(columns: Columns) -> np.dtype[np.void]:
    return np.dtype(
        [(name, f"<{code}", (count,) if count else ()) for name, code, count in columns]
    )


def rows_of(dtype: np.dtype[np.void], columns: dict[str, NDArray[Any]]) -> NDArray[np.void]:
    """A column that is left out becomes NaN, or 0 if it counts."""
    rows = np.empty(len(columns["sample"]), dtype)
    for name in dtype.names or ():
        rows[name] = columns.get(name, np.nan if dtype[name].base.kind == "f" else 0)
    return rows


def pack_entry(kind: str, /, **fields: Any) -> bytes:
    body = msgpack.packb({"type": kind, **fields})
    return ENTRY_PREFIX.pack(len(body), zlib.crc32(body)) + body
