"""Statistics of a stream, in memory that does not grow with its length."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats

_FEWEST_BATCHES = 20
_SHORTEST_BATCH = 16


class Average:
    """A mean with a confidence interval from batch means, which allows for correlated samples.

    In a stream that `drifts`, as the bits of a coder that learns do, the drift is no error.
    """

    def __init__(self, drifts: bool = False) -> None:
        self.count = 0
        self._drifts = drifts
        self._total = 0.0
        self._batch = 1
        self._marks: Floats = np.zeros(0)  # the running total after each whole batch

    def add(self, values: NDArray[Any]) -> None:
        # Summed strictly in order, so the result does not depend on how the stream was cut up.
        totals = np.cumsum(np.concatenate([[self._total], values]))[1:]
        first = -(self.count + 1) % self._batch
        self._marks = np.concatenate([self._marks, totals[first :: self._batch]])
        self.count += len(values)
        self._total = float(totals[-1]) if len(totals) else self._total
        while len(self._marks) >= 2 * _FEWEST_BATCHES:
            self._marks, self._batch = self._marks[1::2], 2 * self._batch

    @property
    def mean(self) -> float | None:
        return self._total / self.count if self.count else None

    @property
    def half_width(self) -> float | None:
        """Half of the 95% interval, or None for a run too short to tell."""
        if self._batch < _SHORTEST_BATCH:
            return None
        from scipy.special import stdtrit

        means = np.diff(self._marks, prepend=0.0) / self._batch
        if self._drifts:  # Compare neighbours only, and in the calmer half.
            means = np.diff(means[len(means) // 2 - 1 :]) / math.sqrt(2)
        with np.errstate(all="ignore"):
            error = means.std(ddof=1) * math.sqrt(self._batch / self.count)
        return float(stdtrit(len(means) - 1, 0.975) * error)


class Durations:
    """Percentiles to within 1%, from bins that are even on a logarithmic scale."""

    edges = 1e-7 * 1.01 ** np.arange(2400)  # seconds

    def __init__(self) -> None:
        self.counts = np.zeros(len(self.edges), np.int64)
        self._worst = 0.0

    def add(self, seconds: NDArray[Any]) -> None:
        seconds = seconds[np.isfinite(seconds)]
        bins = np.minimum(np.searchsorted(self.edges, seconds), len(self.edges) - 1)
        self.counts += np.bincount(bins, minlength=len(self.edges))
        self._worst = float(seconds.max(initial=self._worst))

    def milliseconds(self) -> dict[str, float] | None:
        running = np.cumsum(self.counts)
        if not running[-1]:
            return None
        median, high = self.edges[np.searchsorted(running, running[-1] * np.array([0.5, 0.99]))]
        values = {"median": median, "p99": high, "worst": self._worst}
        return {name: 1000 * min(float(value), self._worst) for name, value in values.items()}
