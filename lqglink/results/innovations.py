"""The variance of what the sensor quantized, beside the design's."""

import numpy as np

from lqglink.results.replay import Block
from lqglink.results.statistics import Average
from lqglink_common.design import Design

# The first packets still show the initial state, which the steady-state design does not describe.
_SETTLING_PACKETS = 50


class Innovations:
    def __init__(self, design: Design) -> None:
        self._average, self._packets = Average(), 0

    @property
    def count(self) -> int:
        return self._average.count

    @property
    def ratio(self) -> float | None:
        return self._average.mean

    def add(self, rows: Block) -> None:
        """Takes the sensor's rows."""
        innovations = rows["innovation"][~np.isnan(rows["innovation"])]
        self._average.add(innovations[max(0, _SETTLING_PACKETS - self._packets) :])
        self._packets += len(innovations)
