"""The variance of what the sensor quantized, and its rate of packets, without the transients."""

import math
from typing import NamedTuple

import numpy as np

from lqglink.results.replay import Block
from lqglink.results.screening import BATCH, unusual_batches
from lqglink_common.design import Design

# The first packets still show the initial state, which the steady-state design does not describe.
_SETTLING_PACKETS = 50
_MOST_BATCHES = 2048
_LEAST_TRANSIENT = 10.0  # times the design's variance
_PARTS = 12  # whose means show the standard error


class Ratio(NamedTuple):
    """Of a figure to the design's."""

    value: float
    packets: int  # that it rests on
    error: float  # its standard error, as a share of it


class Innovations:
    def __init__(self, design: Design) -> None:
        self._design, self._packets, self._batch = design, 0, BATCH
        self._rows = 0
        # The packets, their total NIS and the rows: so far, and at the start of each batch.
        self._last = np.zeros(3)
        self._marks = np.zeros((0, 3))

    def add(self, rows: Block) -> None:
        """Takes the sensor's rows."""
        places = np.flatnonzero(~np.isnan(rows["innovation"]))
        settling = max(0, _SETTLING_PACKETS - self._packets)
        self._packets += len(places)
        if settling and len(places) >= settling:
            self._last[2] = self._rows + places[settling - 1]
            self._marks = self._last[None].copy()
        if len(places := places[settling:]):
            count = int(self._last[0])
            # Summed strictly in order, so the result does not depend on how the rows were cut up.
            totals = np.cumsum(np.append(self._last[1], rows["innovation"][places]))[1:]
            ends = np.arange(-(count + 1) % self._batch, len(places), self._batch)
            ends = np.append(ends, len(places) - 1)
            marks = np.column_stack([count + ends + 1, totals[ends], self._rows + places[ends]])
            self._marks, self._last = np.vstack([self._marks, marks[:-1]]), marks[-1]
            while len(self._marks) > _MOST_BATCHES:
                self._marks, self._batch = self._marks[::2], 2 * self._batch
        self._rows += len(rows["innovation"])

    @np.errstate(all="ignore")
    def ratio(self) -> Ratio | None:
        """Of the variance. With events the threshold fixes that, so it is of the packets' rate."""
        if not self._last[0]:
            return None
        batches = np.diff(np.vstack([self._marks, self._last]), axis=0)
        batches = batches[batches[:, 0] > 0]
        means, is_whole = batches[:, 1:2] / batches[:, :1], batches[:, 0] == self._batch
        batches = batches[~unusual_batches(means, is_whole, _LEAST_TRANSIENT)]
        firsts = np.unique(np.arange(_PARTS) * len(batches) // _PARTS)
        packets, totals, samples = np.add.reduceat(batches, firsts).T
        if self._design.heartbeat:
            found, expected = packets, samples * self._design.event_rate
        else:
            found, expected = totals, packets
        value = float(found.sum() / expected.sum())
        scatter = np.sum((found - value * expected) ** 2) * len(found) / (len(found) - 1 or np.nan)
        count, error = int(packets.sum()), np.sqrt(scatter) / found.sum()
        return Ratio(value, count, float(np.fmax(error, self._least_error(count))))

    def _least_error(self, packets: int) -> float:
        """A short run hides its own error, where each packet corrects only part of the last's."""
        variances = self._design.sigmas**2
        shares = variances / (variances + 1 / 12)
        share = shares @ shares / shares.sum()
        return math.sqrt(2 * (2 - share) / (packets * shares.sum()))
