"""A run's cost over time, in memory that does not grow with its length."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqglink_common.arrays import Floats, Ints

TAIL_ROWS = 6000
_MOST_BINS = 4096
_SAMPLE, _ROWS, _COST, _STEP_COST = range(4)  # the columns of a bin


@dataclass(frozen=True)
class Rows:
    """Samples that have both a reading and an input."""

    sample: Ints
    cost: Floats
    step_cost: Floats  # of following the set-point, on the model and with no noise
    state: Floats  # or its estimate
    tracked: Floats  # the values that the set-point commands
    reading: Floats
    input: Floats

    def __len__(self) -> int:
        return len(self.sample)

    def __getitem__(self, rows: Any) -> "Rows":
        return Rows(*(column[rows] for column in vars(self).values()))


class History:
    """It keeps the last rows whole, and only the costs of earlier ones, added up in bins."""

    def __init__(self, target_cost: float) -> None:
        self.rows = 0
        self._target = target_cost
        self._blocks: deque[Rows] = deque()
        self._first_tracked = np.zeros(0)
        self._kept = 0  # rows, in those blocks
        self._bins, self._width = np.zeros((0, 4)), 1

    def add(self, rows: Rows) -> None:
        if count := len(rows):
            self._blocks.append(rows)
            self._first_tracked = self._first_tracked if self.rows else rows.tracked[0]
            self.rows, self._kept = self.rows + count, self._kept + count
        while self._blocks and self._kept - len(self._blocks[0]) >= TAIL_ROWS:
            oldest = self._blocks.popleft()
            self._kept -= len(oldest)
            self._bins = np.vstack([self._bins, _binned(oldest, self._width)])
            while len(self._bins) > _MOST_BINS:
                self._bins, self._width = _in_pairs(self._bins), 2 * self._width

    def course(self) -> "Course":
        """Once there are rows."""
        columns = zip(*(vars(rows).values() for rows in self._blocks), strict=True)
        kept = Rows(*map(np.concatenate, columns))
        earlier, tail = kept[:-TAIL_ROWS], kept[-TAIL_ROWS:]
        bins = np.vstack([self._bins, _binned(earlier, self._width), _binned(tail, 1)])
        return Course(bins, tail, self._first_tracked, self._target)


def _binned(rows: Rows, width: int) -> Floats:
    starts = np.arange(0, len(rows), width)
    if not len(starts):
        return np.zeros((0, 4))
    counts = np.diff(starts, append=len(rows))
    sums = (np.add.reduceat(costs, starts) for costs in (rows.cost, rows.step_cost))
    return np.column_stack([rows.sample[starts], counts, *sums])


def _in_pairs(bins: Floats) -> Floats:
    pairs = np.add.reduceat(bins, np.arange(0, len(bins), 2))
    pairs[:, _SAMPLE] = bins[::2, _SAMPLE]
    return pairs


class Course:
    """The mean cost of any stretch of a run. A place in it is a count of the rows before."""

    def __init__(self, bins: Floats, tail: Rows, first_tracked: Floats, target_cost: float) -> None:
        self.tail, self.first_tracked, self._target = tail, first_tracked, target_cost
        self.places: Floats = np.append(0.0, np.cumsum(bins[:, _ROWS]))  # the edges of the bins
        self.end = int(self.places[-1])
        self._samples = np.append(bins[:, _SAMPLE], tail.sample[-1] + 1)
        # Summed from the end, so that a far start does not round the end's costs away.
        self._remaining = np.vstack([np.cumsum(bins[::-1], axis=0)[::-1], np.zeros(4)]).T.copy()

    def cost(self, start: ArrayLike, stop: ArrayLike) -> Any:
        """As a multiple of the target."""
        return self._mean(_COST, start, stop) / self._target

    def level(self, start: ArrayLike, stop: ArrayLike) -> Any:
        """As a multiple of what the design expects there, with the set-point's steps."""
        return self._mean(_COST, start, stop) / (self._target + self._mean(_STEP_COST, start, stop))

    def sample_at(self, place: float) -> int:
        return round(float(np.interp(place, self.places, self._samples)))

    def place_of(self, samples: Any) -> Any:
        return np.interp(samples, self._samples, self.places)

    def rows_from(self, place: float) -> Rows:
        """As many of them as are kept."""
        return self.tail[max(0, round(place) - self.end + len(self.tail)) :]

    def _mean(self, column: int, start: Any, stop: Any) -> Any:
        start, remaining = np.maximum(start, 0), self._remaining[column]
        total = np.interp(start, self.places, remaining) - np.interp(stop, self.places, remaining)
        return np.maximum(total, 0.0) / np.maximum(stop - start, 1e-9)
