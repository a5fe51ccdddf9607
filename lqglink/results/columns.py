"""A recorded run as a table, with one row for each sample."""

from collections.abc import Callable, Iterator
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.results.costs import RecordMeter
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.errors import InputError
from lqglink_common.packets import PacketFate, layout_of
from lqglink_common.records.format import InputSource
from lqglink_common.records.reader import Rows
from lqglink_common.transport.registry import transport_named
from lqglink_plant.emulators import EMULATORS

MAX_VALUES = 250_000_000

# With no plant node, how the names of the columns begin that rest on one end's record.
_NEED_THE_SENSOR = "x", "y", "cost", "estimated", "read"
_NEED_THE_CONTROLLER = "u", "cost", "estimated", "reading", "latency", "apply", "input"

Columns = dict[str, NDArray[Any]]


def read_columns(*places: str | PathLike[str], run: str | None = None) -> Columns:
    """The columns that `lqglink export` writes, from folders or files of one run's records.

    A column is there if the node that knows it left a record. Counts are integers. A sample that
    a node did not record has 0 in its counts and NaN in its other columns.
    """
    return columns_of_run(RecordedRun(places, run))


def columns_of_run(recorded: RecordedRun) -> Columns:
    first, stop = sample_span(recorded)
    table: Columns = {}
    for samples, block in column_blocks(recorded):
        for name, values in block.items():
            is_count = values.dtype.kind != "f"
            if name not in table:
                if (stop - first) * (len(table) + len(block)) > MAX_VALUES:
                    raise InputError(f"the table would pass the limit of {MAX_VALUES:,} values")
                table[name] = np.full(stop - first, 0 if is_count else np.nan)
            if is_count:  # A packet that was sent again, or came late, has a second row.
                np.add.at(table[name], samples - first, values.astype(np.int64))
            else:
                known = ~np.isnan(values)
                table[name][samples[known] - first] = values[known]
    index: Columns = {"sample": np.arange(first, stop)}
    if dt := recorded.design.model.dt:
        index["time"] = index["sample"] * dt
    return index | table


def sample_span(recorded: RecordedRun) -> tuple[int, int]:
    ends = [
        int(end)
        for record in recorded.records
        for rows in recorded.rows_of(record)
        for end in (rows["sample"].min(), rows["sample"].max())
    ]
    if not ends:
        raise InputError("these records hold no samples")
    return min(ends), max(ends) + 1


def column_blocks(recorded: RecordedRun) -> Iterator[tuple[NDArray[np.int64], Columns]]:
    """Sample numbers and the columns known for them, a block of one record at a time."""
    makers: dict[str, Callable[[RecordedRun, Rows], Columns]] = {
        "sensor": _sensor_columns,
        "controller": _controller_columns,
        "plant": partial(_plant_columns, RecordMeter(recorded.design, recorded.info)),
    }
    for role, columns_of in makers.items():
        for rows in recorded.blocks(role):
            yield rows["sample"], columns_of(recorded, rows)


def _packet_columns(recorded: RecordedRun, rows: Rows) -> Columns:
    bits, size = rows["bits"].astype(np.int64), rows["bytes"].astype(np.int64)
    sent, header = size > 0, layout_of(recorded.design).header_bytes
    columns = {
        "bits": bits,
        "padding_bits": 8 * (size - header * sent) - bits,
        "header_bytes": header * sent,
        "payload_bytes": size,
    }
    if recorded.design.repeats:
        columns["repeat_bits"] = rows["repeat_bits"].astype(np.int64)
    info = recorded.info
    if not info.simulated:
        keyed = info.authenticated or info.encrypted
        sizes = transport_named(info.link).exported_sizes(size, keyed)
        columns |= {name: values * sent for name, values in sizes.items()}
    return columns


def _sensor_columns(recorded: RecordedRun, rows: Rows) -> Columns:
    columns = _packet_columns(recorded, rows) | {"innovation": rows["innovation"]}
    return columns if recorded.info.simulated else columns | {"sensor_clock": rows["time"]}


def _controller_columns(recorded: RecordedRun, rows: Rows) -> Columns:
    columns = {} if recorded.of("sensor") else _packet_columns(recorded, rows)
    columns |= {
        "packet_used": (rows["status"] == PacketFate.USED) & (rows["bytes"] > 0),
        "packet_late": rows["status"] == PacketFate.LATE,
        "packet_missing": rows["status"] == PacketFate.MISSING,
    }
    if not recorded.info.simulated:
        columns["controller_clock"] = np.where(
            rows["status"] >= PacketFate.LATE, np.nan, rows["time"]
        )
    return columns


def _plant_columns(costs: RecordMeter, recorded: RecordedRun, rows: Rows) -> Columns:
    info, model, set_points = recorded.info, recorded.design.model, costs.meter.set_points
    columns: Columns = {}
    letters = {"state": "x" if info.state_known else "y", "output": "y", "input": "u"}
    for key in filter(letters.__contains__, rows.dtype.names or ()):
        columns |= {f"{letters[key]}{index}": values for index, values in enumerate(rows[key].T)}
    if model.tracked_C is not None:
        outputs = model.tracked_C @ rows["state"].T
        columns |= {f"y{index}": values for index, values in enumerate(outputs)}
    wanted = set_points.values[set_points.segments(rows["sample"])]
    for index, values in zip(model.track or (), wanted.T, strict=True):
        ending = index if index < model.states else f"_y{index - model.states}"
        columns[f"set_point{ending}"] = values
    if "load" in (rows.dtype.names or ()) and info.driver in EMULATORS:
        columns |= {f"load{index}": values for index, values in enumerate(rows["load"].T)}
    metered = costs.over(rows)
    cost, excess = np.where(metered.is_measured, metered.costs, np.nan)
    columns["cost" if info.state_known else "estimated_cost"] = cost
    if info.follows_model:
        columns["excess_cost"] = excess
    if model.outlier_gate is not None:
        columns["reading_rejected"] = metered.replayed.is_rejected
    if not info.simulated:
        columns |= {"plant_clock": rows["time"], "latency": rows["latency"]}
    if info.realtime:
        columns |= {name: rows[name] for name in ("jitter", "overdue", "read_time", "apply_time")}
        is_known = rows["status"] != InputSource.UNKNOWN
        columns["input_source"] = np.where(is_known, rows["status"], np.nan)
    if recorded.is_joined:
        del columns["plant_clock"], columns["overdue"]
        unknown: tuple[str, ...] = () if recorded.of("sensor") else _NEED_THE_SENSOR
        unknown += () if recorded.of("controller") else _NEED_THE_CONTROLLER
        return {name: values for name, values in columns.items() if not name.startswith(unknown)}
    return columns
