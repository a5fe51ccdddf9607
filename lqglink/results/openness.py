"""For how many samples the loop was open, or may have been."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats
from lqglink_common.design import Design

# Prediction bridges a lost packet or two. From the third in a row, the loop counts as open.
_BRIDGED_SILENCES = 3
_RARITY = 0.01  # A design for loss also bridges any run of losses that is more common than this.


class Gaps:
    """Counts the samples at the controller that follow too long a run without news."""

    def __init__(self, design: Design) -> None:
        self.open_samples = 0
        self._bridged = max(_BRIDGED_SILENCES, design.losses_in_a_row(_RARITY)) * design.longest_gap
        self._running = 0  # the samples so far of the stretch that began with the last news

    def add(self, news: NDArray[Any], samples: int) -> None:
        """`news` says which of the next `samples` samples saw a packet, late ones included."""
        stretches = np.diff(news, prepend=-self._running, append=samples)
        counted = max(0.0, self._running - self._bridged)
        self.open_samples += int(np.maximum(stretches - self._bridged, 0).sum() - counted)
        self._running = int(stretches[-1])


class Stillness:
    """For how many of the last samples a device has given the very same reading."""

    def __init__(self) -> None:
        self.samples = 0
        self._last: Floats = np.zeros(0)

    def add(self, readings: Floats) -> None:
        if len(readings):
            changes = np.flatnonzero((readings != readings[-1]).any(axis=1))
            goes_on = not len(changes) and np.array_equal(readings[-1], self._last)
            self.samples = self.samples * goes_on + len(readings) - 1 - int(changes.max(initial=-1))
            self._last = readings[-1]
