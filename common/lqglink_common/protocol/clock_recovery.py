"""Clock recovery: the sensor's clock, as the arrivals of its packets show it.

A packet can be slower than the link's usual time, and never much quicker. So the clock is a line
under the arrivals: through the earliest of each stretch, with the slope that most of them share.
"""

import math
from collections import deque
from itertools import combinations
from statistics import median

_STRETCH_SAMPLES, _STRETCH_PACKETS = 32, 3  # at the least
_STRETCHES = 12  # that the slope is taken over
_RECENT = 3  # of them, that the line must stay under
MOST_DRIFT = 0.02  # A ceramic resonator is good to 0.5%.


class ClockRecovery:
    def __init__(self, dt: float) -> None:
        self._dt = self._period = dt
        self._earliest: deque[tuple[int, float]] = deque(maxlen=_STRETCHES)
        self._stretch: tuple[int, float] | None = None  # the earliest so far in the present one
        self._stretch_began, self._packets = (0, 0.0), 0
        self._origin = math.inf
        self._is_stale, self._is_settled = True, False

    @property
    def drift(self) -> float | None:
        """How much faster the sensor's clock runs than ours, as a share, once that is known."""
        return self._dt / self._period - 1 if self._is_settled else None

    def start_of(self, sample: int) -> float:
        """On our own clock. Infinite before the first packet."""
        return self._origin + sample * self._period

    def sample_at(self, now: float) -> int:
        return math.floor((now - self._origin) / self._period)

    def reset(self, period: float | None = None) -> None:
        """Start afresh at the next packet, perhaps with a period that is known to be better."""
        self._is_stale, self._period = True, period or self._period

    def observe(self, sample: int, began: float) -> None:
        """This sample began then or earlier, to judge by its packet."""
        if self._is_stale:
            self._earliest.clear()
            self._stretch, self._origin, self._is_stale = None, math.inf, False
        point = sample, began
        if self._stretch is None:
            self._stretch, self._stretch_began, self._packets = point, point, 0
        self._stretch = min(self._stretch, point, key=self._origin_by)
        self._origin, self._packets = min(self._origin, self._origin_by(point)), self._packets + 1
        # By both clocks, so that a burst of old packets makes one stretch and not many.
        samples = min(sample - self._stretch_began[0], (began - self._stretch_began[1]) / self._dt)
        if self._packets >= _STRETCH_PACKETS and samples >= _STRETCH_SAMPLES:
            self._earliest.append(self._stretch)
            self._stretch = None
            self._refit()

    def _origin_by(self, point: tuple[int, float]) -> float:
        return point[1] - point[0] * self._period

    def _refit(self) -> None:
        pairs = combinations(self._earliest, 2)
        slopes = [(t - s) / (k - j) for (j, s), (k, t) in pairs if k - j >= _STRETCH_SAMPLES]
        if len(slopes) >= _RECENT:
            most = MOST_DRIFT * self._dt
            self._period = min(max(median(slopes), self._dt - most), self._dt + most)
        self._is_settled |= len(self._earliest) == _STRETCHES
        self._origin = min(map(self._origin_by, list(self._earliest)[-_RECENT:]))
