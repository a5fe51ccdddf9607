"""A run's columns, reduced to as many points as a plot can show."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lqglink.results.columns import column_blocks, sample_span
from lqglink.results.recorded_run import RecordedRun
from lqglink.results.tally import is_input_late
from lqglink_common.arrays import Floats, Ints
from lqglink_common.records.format import InputSource

_MOST_BINS = 600


@dataclass(frozen=True)
class Bins:
    """One column, over equal stretches of samples. NaN marks a stretch without any value."""

    total: Floats
    count: Floats
    least: Floats
    most: Floats

    @property
    def mean(self) -> Floats:
        return self.total / np.where(self.count > 0, self.count, np.nan)

    @property
    def running_mean(self) -> Floats:
        counts = np.cumsum(self.count)
        return np.cumsum(self.total) / np.where(counts > 0, counts, np.nan)


class BinnedRun:
    """A run of any length, reduced to as many points as a plot can show."""

    def __init__(self, recorded: RecordedRun, by_packets: bool = True) -> None:
        first, stop = sample_span(recorded)
        # A whole number of packets to a bin, or their count would beat against its width.
        interval = recorded.design.stride
        self.width = finest = -(-(stop - first) // _MOST_BINS)
        if recorded.design.heartbeat:  # Events come at random, so a bin needs a good few.
            interval = min(math.ceil(5 / recorded.design.event_rate), max(1, (stop - first) // 21))
        if by_packets and stop - first > 20 * interval:
            self.width = -(-self.width // interval) * interval
        self.edges = np.append(np.arange(first, stop, self.width), stop)
        self.dt = recorded.design.model.dt
        self.unit = self.dt or 1.0
        self.columns: dict[str, Bins] = {}
        for samples, block in column_blocks(recorded):
            places = (samples - first) // self.width
            starts = np.flatnonzero(np.diff(places, prepend=-1))
            if (source := block.get("input_source")) is not None:
                block["input_held"] = np.isin(source, (InputSource.HELD, InputSource.SKIPPED))
                block["input_safe"] = source == InputSource.SAFE
                block["input_late"] = is_input_late(source, block["latency"], recorded.is_joined)
            if "payload_bytes" in block:
                block["packets"] = block["payload_bytes"] > 0
            for name, values in block.items():
                self._add(name, places[starts], starts, values.astype(np.float64))

        # A response needs all the detail that a plot can show.
        self.fine: BinnedRun = BinnedRun(recorded, False) if self.width > 2 * finest else self

    @property
    def times(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:] - 1) / 2 * self.unit

    def label_time(self, axes: Any) -> None:
        axes.set_xlabel("Plant time (s)" if self.dt else "Sample")
        axes.set_xlim(self.edges[0] * self.unit, self.edges[-1] * self.unit)

    def _add(self, name: str, places: Ints, starts: Ints, values: Floats) -> None:
        size = len(self.edges) - 1
        if name not in self.columns:
            self.columns[name] = Bins(np.zeros(size), np.zeros(size), *np.full((2, size), np.nan))
        bins, known = self.columns[name], ~np.isnan(values)
        np.add.at(bins.total, places, np.add.reduceat(np.where(known, values, 0.0), starts))
        np.add.at(bins.count, places, np.add.reduceat(known, starts, dtype=np.float64))
        np.fmin.at(bins.least, places, np.fmin.reduceat(values, starts))
        np.fmax.at(bins.most, places, np.fmax.reduceat(values, starts))
