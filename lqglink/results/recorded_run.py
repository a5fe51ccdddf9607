"""The records of one run: found, joined and added up.

In a loop with no plant node, the sensor's readings and the controller's inputs together give the
rows that a plant with both devices would have recorded.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path

import numpy as np

from lqglink.results.recorded_set_points import schedule_in_force
from lqglink.results.result import Result, result_of
from lqglink.results.tally import Tally
from lqglink_common.design import Design
from lqglink_common.design_file import fingerprint
from lqglink_common.errors import InputError, unknown_name
from lqglink_common.node import Outcome
from lqglink_common.packets import PacketFate
from lqglink_common.protocol.messages import ROLES
from lqglink_common.records import format
from lqglink_common.records.format import SUFFIX, InputSource, RunInfo
from lqglink_common.records.reader import Record, Rows

_MISSING = {
    "plant": "states, inputs, cost and latency are unknown",
    "sensor": "sent bits, bytes over TCP and the model check are unknown",
    "controller": "lost and late packets are unknown",
}
_MISSING_WITHOUT_A_PLANT = {
    "sensor": "readings, cost, sent bits and the model check are unknown",
    "controller": "inputs, cost, and lost and late packets are unknown",
}
_NO_PLANT = (
    "With no plant node, the true state and the excess cost are unknown. Any cost is that of the "
    "readings, and the latency rests on half a round trip."
)

_PARTING_SECONDS = 0.5  # for a controller's goodbye to reach the sensor


class RecordedRun:
    """The records of one run: for each role, one for every time that its node was started."""

    def __init__(self, places: Iterable[str | PathLike[str]], run: str | None = None) -> None:
        self.records, self._unreadable = _open_records(places)
        runs = sorted({record.info.run for record in self.records})
        if run is not None and run not in runs:
            raise unknown_name("run", run, runs)
        self.records = [record for record in self.records if run in (None, record.info.run)]
        if len({(r.info.run, r.info.seed, fingerprint(r.design)) for r in self.records}) > 1:
            raise InputError(
                f"these records are of different runs ({', '.join(runs)}), which cannot be mixed; "
                "choose one with --run"
            )
        # The plant knows most about the run, but has no say in the coder or the measured link.
        first, last = self.records[0], self.records[-1]
        self.is_joined = first.role != "plant" and first.info.has_device
        link = {name: getattr(last.info, name) for name in ("link", "encrypted", "authenticated")}
        info = joined_info(self.records) if self.is_joined else replace(first.info, **link)
        self.info = replace(info, set_point=schedule_in_force(self.records))
        self.design = last.design

    def of(self, role: str) -> list[Record]:
        return [record for record in self.records if record.role == role]

    def blocks(self, role: str) -> Iterator[Rows]:
        if role == "plant" and self.is_joined:
            has_left = bool(self.of("controller") and self.records[-1].read_ending())
            inputs = partial(self.blocks, "controller")
            return joined_blocks(self.design, self.blocks("sensor"), inputs, has_left)
        return (rows for record in self.of(role) for rows in self.rows_of(record))

    def rows_of(self, record: Record) -> Iterator[Rows]:
        last = self._last_sample if record.role == "controller" else None
        for rows in record.blocks():
            if last is not None:
                rows = rows[rows["sample"] <= last]
            if len(rows):
                yield rows

    @cached_property
    def _last_sample(self) -> int | None:
        """A sensor's, where its goodbye ended the run. The controller ran on until that came."""
        if not (self.is_joined and self.of("sensor")):
            return None
        last = max((int(rows["sample"][-1]) for rows in self.blocks("sensor")), default=None)
        is_over = self.of("sensor")[-1].ending and self.records[-1].read_ending() == "done"
        return last if is_over else None

    def tally(self) -> Tally:
        tally = Tally(self.design, self.info, self.is_joined)
        for rows in self.blocks("plant") if self.is_joined else ():
            tally.add("plant", rows)
        for record in self.records:
            first = last = None
            for rows in self.rows_of(record):
                tally.add(record.role, rows)
                first, last = rows["time"][0] if first is None else first, rows["time"][-1]
            keeps_time = record.role == self.records[0].role and not self.info.simulated
            if keeps_time and first is not None:
                tally.loop_seconds += float(last - first)
            tally.counts.setdefault(record.role, Counter()).update(record.counts)
            tally.link_totals.setdefault(record.role, Counter()).update(record.traffic)
            tally.events += record.events
            tally.start_check |= record.start_check
        return tally

    def gaps(self, roles: Sequence[str] = ROLES) -> list[str]:
        """What is missing, once the records are read. `roles` are those that should be there."""
        notices = [*self._unreadable]
        missing = _MISSING_WITHOUT_A_PLANT if self.is_joined else _MISSING
        notices += [
            f"The {role}'s record is missing: {missing[role]}."
            for role in roles
            if role in missing and not self.of(role)
        ]
        for record in self.records:
            if record.damaged:
                notices.append(f"{record.path.name} is damaged, and was read up to the damage.")
            elif record.ending is None:
                notices.append(
                    f"{record.path.name} has no ending: the {record.role} was killed, ran out of "
                    "disk or is still running."
                )
                if record.role == "controller":
                    notices[-1] += " Packets that it had not yet recorded count as lost."
            if record.counts.get("unrecorded_blocks"):
                notices.append(f"{record.path.name} has gaps where the disk was full or slow.")
        return notices

    def result(
        self, tally: Tally, roles: Sequence[str] = ROLES, error: str | None = None
    ) -> Result:
        """`error` is a failure that the records may not know of."""
        notices = self.gaps(roles)
        if self.is_joined:
            notices.append(_NO_PLANT)
        elif self.info.steps and 0 < tally.samples["plant"] < self.info.steps:
            notices.append(
                f"The plant recorded {tally.samples['plant']:,} of {self.info.steps:,} samples."
            )
        if not self.info.state_known:
            notices.append(
                "The driver reads outputs and not the state, so the cost is that of the sensor's "
                "estimate. It is right while the model holds."
            )
        last_records = [self.of(role)[-1] for role in ROLES if self.of(role)]
        error = error or next((record.error for record in last_records if record.error), None)
        cut_short = [record.role for record in last_records if record.ending is None]
        return result_of(tally, notices, error, cut_short)


def result_of_outcomes(
    design: Design, outcomes: Sequence[Outcome], roles: Sequence[str], error: str | None
) -> Result | None:
    """The result of nodes that just ended, or None if they never joined a run."""
    failures = sorted({outcome.record_error for outcome in outcomes if outcome.record_error})
    samples = max(outcome.samples for outcome in outcomes)
    notices = [f"The loop reached sample {samples:,}, but {failure}." for failure in failures]
    folders = {outcome.record.parent for outcome in outcomes if outcome.record}
    infos = [outcome.info for outcome in outcomes if outcome.info]
    if not infos:
        return None
    try:
        # A node that was killed reports nothing, but its record lies with the others.
        places = folders if roles else [outcome.record for outcome in outcomes if outcome.record]
        recorded = RecordedRun(places, infos[0].run)
    except InputError:
        return result_of(Tally(design, infos[0]), notices, error)
    result = recorded.result(recorded.tally(), roles, error)
    return replace(result, notices=notices + result.notices)


def _open_records(places: Iterable[str | PathLike[str]]) -> tuple[list[Record], list[str]]:
    records: dict[tuple[int, float, str], Record] = {}
    unreadable = []
    for path in (path for place in places for path in _record_paths(Path(place))):
        try:
            record = Record(path)
        except InputError as error:
            unreadable.append(str(error))
            continue
        # The same record may be in two of the folders, or be copied while it still grew.
        key = ROLES.index(record.role), record.started, record.info.run
        if key not in records or path.stat().st_size > records[key].path.stat().st_size:
            records[key] = record
    if not records:
        raise InputError(unreadable[0] if unreadable else "give a folder of records")
    return [records[key] for key in sorted(records)], [f"Left out {text}." for text in unreadable]


def _record_paths(place: Path) -> list[Path]:
    if not place.exists():
        raise InputError(f"{place}: no such file or folder")
    if not place.is_dir():
        return [place]
    paths = sorted(place.glob(f"*{SUFFIX}")) or sorted(place.glob(f"*/*{SUFFIX}"))
    if not paths:
        raise InputError(f"{place} holds no run records (*{SUFFIX})")
    return paths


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
