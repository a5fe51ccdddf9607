"""For a loop with no plant node: the sensor's readings beside the controller's inputs.

Together they give the rows that a plant with both devices would have recorded.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lqglink_common.design import Design
from lqglink_common.packets import PacketFate
from lqglink_common.records import format
from lqglink_common.records.format import InputSource, RunInfo
from lqglink_common.records.reader import Record, Rows

_PARTING_SECONDS = 0.5  # for a controller's goodbye to reach the sensor


def joined_info(records: Sequence[Record]) -> RunInfo:
    """The controller's, where there is one, with the sensor's driver and limits too."""
    infos = {record.role: record.info for record in records}
    return replace(
        records[-1].info,
        driver=", and ".join(f"{info.driver} at the {role}" for role, info in infos.items()),
        limits={k: v for info in infos.values() for k, v in (info.limits or {}).items()},
        steps=min((info.steps for info in infos.values() if info.steps), default=None),
    )


def joined_blocks(
    design: Design, readings: Iterator[Rows], inputs: Callable[[], Iterator[Rows]], has_left: bool
) -> Iterator[Rows]:
    """An input stands at the sample in which it was applied. What neither recorded is NaN.

    `has_left` says that the controller's last record is whole, so that it applied nothing after.
    """
    dtype = format.row_dtype(format.columns_of("plant", design.model, design.model.C is None))
    delay = design.delay_samples
    ends = [int(end) for rows in _applied(inputs(), delay) for end in rows["sample"][[0, -1]]]
    first, last = min(ends, default=0), max(ends, default=-1)
    for read, applied in _side_by_side(readings, _applied(inputs(), delay)):
        samples = np.unique(np.concatenate([r["sample"] for r in (read, applied) if r is not None]))
        rows = format.rows_of(dtype, {"sample": samples})
        is_away = (first <= samples) & (samples <= last)
        if has_left:
            is_away |= samples > last + _PARTING_SECONDS / (design.model.dt or 1.0)
        rows["status"] = np.where(is_away, InputSource.SKIPPED, InputSource.UNKNOWN)
        if applied is not None:
            places = np.searchsorted(samples, applied["sample"])
            rows["status"][places] = applied["source"]
            for name in ("jitter", "latency", "apply_time", "input"):
                rows[name][places] = applied[name]
        is_kept = samples <= last - delay  # The last inputs come after the run's last sample.
        if read is not None:
            places = np.searchsorted(samples, read["sample"])
            is_kept[places] = True
            for name in ("time", "read_time", "state"):
                rows[name][places] = read[name]
            rows["jitter"][places] = np.fmax(rows["jitter"][places], read["jitter"])
        if is_kept.any():
            yield rows[is_kept]


def _applied(blocks: Iterator[Rows], delay: int) -> Iterator[Rows]:
    for rows in blocks:
        if len(acted := rows[rows["status"] < PacketFate.LATE]):
            acted["sample"] += delay
            yield acted


def _side_by_side(*streams: Iterator[Rows]) -> Iterator[list[Rows | None]]:
    """Pieces of the streams that cover the same samples."""
    heads = [next(stream, None) for stream in streams]
    while lasts := [rows["sample"].max() for rows in heads if rows is not None]:
        pieces: list[Rows | None] = [None] * len(streams)
        for index, rows in enumerate(heads):
            if rows is not None:
                is_due = rows["sample"] <= min(lasts)
                pieces[index] = rows[is_due]
                heads[index] = next(streams[index], None) if is_due.all() else rows[~is_due]
        yield pieces
