"""How often to send, and the least cost that a budget of bits allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

from lqglink.synthesis.drafts import Drafts, predicted_bits
from lqglink.synthesis.lossy import LossSearch, checked, repeat_counts
from lqglink_common.design import MAX_INTERVAL, Design

# The range of excess cost that a budget is searched over, as shares of the minimum cost.
_LEAST_SHARE, _MOST_SHARE = 1e-9, 1e4
_LEAST_GAIN = 0.002

Test = Callable[[Design], bool]


@dataclass(frozen=True)
class Planner:
    """Predicts what one plant, link and coder would spend, for any target and interval."""

    drafts: Drafts

    def bits_per_sample(self, excess: float, interval: int) -> float:
        """Infinite where the target cannot be met."""
        drafts = self.drafts
        design = drafts.attempt(interval, excess - drafts.waiting(interval))
        if design is not None and drafts.loss:
            design = LossSearch(drafts, interval, excess).best
        return math.inf if design is None else predicted_bits(design)

    def best_interval(self, excess: float) -> tuple[int, float]:
        objective, first = cache(partial(self.bits_per_sample, excess)), 1
        # With loss and a long delay, the shortest intervals may be too large to check.
        while objective(first) == math.inf and 2 * first <= self.drafts.delay:
            first *= 2
        return _least(objective, first if objective(first) < math.inf else 1)

    def quick_saving(self, excess: float) -> float:
        """The share of the bits at interval 1 that `best_interval` would save at the least."""
        every = self.bits_per_sample(excess, 1)
        interval, fewest = 1, every
        while 2 * interval <= MAX_INTERVAL and fewest > 0:
            bits = self.bits_per_sample(excess, 2 * interval)
            if not bits < fewest:
                break
            interval, fewest = 2 * interval, bits
        return 1 - fewest / every if 0 < every < math.inf else 0.0

    def least_excess(self, bits_per_sample: float, interval: int) -> float:
        """The least excess cost within this budget, or infinity if there is none."""
        design = self.cheapest(
            lambda design: predicted_bits(design) <= bits_per_sample, interval, _LEAST_SHARE
        )
        return math.inf if design is None else design.predicted_cost - design.min_cost

    def cheapest(self, suits: Test, interval: int, least_share: float) -> Design | None:
        """Over the repeats and the resolution, among the designs that pass a test of their size."""
        best = None
        for repeats in repeat_counts(self.drafts.loss):
            design = self._finest(suits, interval, repeats, least_share)
            if design is None or (best and best.predicted_cost <= design.predicted_cost < math.inf):
                break
            if design.predicted_cost < math.inf:
                best = design
        return best

    def _finest(
        self, suits: Test, interval: int, repeats: int, least_share: float
    ) -> Design | None:
        drafts = self.drafts

        def design_at(exponent: float) -> Design | None:
            allowance = drafts.regulator.min_cost * math.exp(exponent)
            return checked(drafts, interval, repeats, True, allowance)

        def fits(exponent: float) -> bool:
            design = design_at(exponent)
            return design is not None and suits(design)

        if drafts.waiting(interval) == math.inf:
            return None
        low = math.log(least_share)
        high = max(low, math.log(0.01))
        if least_share > _LEAST_SHARE and fits(low):
            return design_at(low)
        # Upwards by steps, since loose targets are the slow ones to solve.
        while not fits(high):
            if high > math.log(_MOST_SHARE):
                return None
            low, high = high, high + 2
        while high - low > 0.002:
            middle = (low + high) / 2
            low, high = (low, middle) if fits(middle) else (middle, high)
        return design_at(high)

    def best_for_budget(self, bits_per_sample: float) -> tuple[int, float]:
        # A packet takes a bit or more, and is at its most useful with about two.
        first = min(MAX_INTERVAL, math.ceil(2 / bits_per_sample))
        while first > 1 and self.drafts.waiting(first) == math.inf:  # Loss rules out long ones.
            first -= 1 + first // 8
        return _least(lambda interval: self.least_excess(bits_per_sample, interval), first)


def _least(objective: Callable[[int], float], start: int) -> tuple[int, float]:
    """Descend from `start` by ever shorter strides, on an objective with one valley."""
    value = cache(objective)
    best = start
    for stride in (2.0, 1.4, 1.2, 1.1, 1.05):
        while value(best) > 0:
            longer = min(MAX_INTERVAL, math.ceil(best * stride))
            shorter = max(1, math.floor(best / stride))
            neighbour = min(shorter, longer, key=value)
            if not value(neighbour) < value(best) * (1 - _LEAST_GAIN):
                break
            best = neighbour
    return best, value(best)
