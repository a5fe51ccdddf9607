"""Running totals over the rows of a run, whether they come from records or from a simulation."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.results.costs import Block, CostMeter
from lqglink.results.statistics import Average, Durations
from lqglink_common.coders.registry import coder_class
from lqglink_common.design import Design
from lqglink_common.records.format import InputSource, PacketFate, RunInfo
from lqglink_common.records.reader import Event

# The first packets still show the initial state, which the steady-state design does not describe.
_SETTLING_PACKETS = 50


class Tally:
    def __init__(self, design: Design, info: RunInfo) -> None:
        self.design, self.info = design, info
        self.samples: Counter[str] = Counter()  # by role
        self.cost, self.excess, self.innovation = Average(), Average(), Average()
        self.bits = Average(drifts=coder_class(design.coder.name).keeps_state)
        self.latency, self.jitter = Durations(), Durations()
        # How many codewords had each length: those the sensor sent, and those the controller used.
        self.sent: Counter[int] = Counter()
        self.used: Counter[int] = Counter()
        self.missing_packets = self.late_packets = self.late_inputs = 0
        self._late_samples = [np.zeros(0, np.int64)]
        self.loop_seconds = 0.0
        self.counts: dict[str, Counter[str]] = {}  # by role
        self.link_totals: Counter[str] = Counter()
        self.events: list[Event] = []
        self._last_sensor_sample = -1
        self._meter = CostMeter(design)

    @property
    def missed_deadlines(self) -> int:
        """The samples whose packet or input was late. One that had both counts once."""
        return len(np.unique(np.concatenate(self._late_samples)))

    def add(self, role: str, rows: Block) -> None:
        adders = {"plant": self._plant, "sensor": self._sensor, "controller": self._controller}
        adders[role](rows)

    def _plant(self, rows: Block) -> None:
        self.samples["plant"] += len(rows["sample"])
        if self.info.state_known:
            costs, excesses = self._meter.costs(rows)
            self.cost.add(costs)
            if self.info.follows_model:
                self.excess.add(excesses)
        if not self.info.simulated:
            self.latency.add(rows["latency"])
        if self.info.realtime:
            self.jitter.add(rows["jitter"])
            self._late_samples.append(rows["sample"][rows["status"] != InputSource.FRESH])
            self.late_inputs += len(self._late_samples[-1])

    def _sensor(self, rows: Block) -> None:
        # A packet that is sent again has a second row.
        steps = np.diff(rows["sample"], prepend=self._last_sensor_sample)
        self.samples["sensor"] += int(np.count_nonzero(steps))
        self._last_sensor_sample = int(rows["sample"][-1])
        self.bits.add(rows["bits"])
        innovations = rows["innovation"][~np.isnan(rows["innovation"])]
        self.innovation.add(innovations[max(0, _SETTLING_PACKETS - self.sent.total()) :])
        self.sent.update(_length_counts(rows["bits"]))

    def _controller(self, rows: Block) -> None:
        status = rows["status"]
        late = rows["sample"][status >= PacketFate.LATE]
        self.samples["controller"] += len(status) - len(late)
        if self.info.realtime:
            self._late_samples.append(late)
            self.late_packets += len(late)
        self.missing_packets += int(np.count_nonzero(status == PacketFate.MISSING))
        self.missing_packets -= int(np.count_nonzero(status == PacketFate.LATE))
        self.used.update(_length_counts(rows["bits"]))


def _length_counts(bits: NDArray[Any]) -> dict[int, int]:
    counts = np.bincount(bits)
    return {int(length): int(counts[length]) for length in np.flatnonzero(counts) if length}
