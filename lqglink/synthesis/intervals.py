"""How often to send, and the least cost that a budget of bits allows."""

import math
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from heapq import heappop, heappush

from lqglink.synthesis.candidates import Candidates, predicted_bits
from lqglink.synthesis.packet_loss import LossSearch, checked, redundancy_levels
from lqglink_common.design import MAX_INTERVAL, Design
from lqglink_common.errors import InputError

# The range of excess cost that a budget is searched over, as shares of the minimum cost.
_LEAST_SHARE, _MOST_SHARE = 1e-9, 1e4

_RUNG, _STRIDES = 1.3, (1.14, 1.06, 1.025)  # ratios from one interval to the next that is tried
_NEAR = 1.1  # A valley with this many times the fewest bits may still have the lowest floor.
_LEAST_GAIN = 0.002
ENOUGH_SAVING = 0.8  # for a mere piece of advice, which must be quick

Test = Callable[[Design], bool]


@dataclass(frozen=True)
class Planner:
    """Predicts what one plant, link and coder would spend, for any target and interval."""

    candidates: Candidates

    def bits_per_sample(self, excess: float, interval: int, most: float = math.inf) -> float:
        """Infinite where the target cannot be met. From `most` on, it may be infinite too."""
        if not self.candidates.loss:
            return self._formula_bits(excess, interval)
        with suppress(InputError):
            if design := self.candidates.by_formula(interval, excess):
                design = LossSearch(self.candidates, interval, excess, most).best
            if design:
                return predicted_bits(design)
        return math.inf

    def _formula_bits(self, excess: float, interval: int) -> float:
        with suppress(InputError):  # A long interval may need a channel too wide for the coder.
            if design := self.candidates.by_formula(interval, excess):
                return predicted_bits(design)
        return math.inf

    def _information(self, excess: float, interval: int) -> float:
        design = self.candidates.by_formula(interval, excess)
        return 1 / interval * max(1, design.packet_information_bits) if design else math.inf

    def best_interval(self, excess: float) -> tuple[int, float]:
        """Over a ladder from the longest that can meet the target, and then around its valleys."""

        @cache
        def bits(interval: int) -> float:
            return self.bits_per_sample(excess, interval, fewest * _NEAR)

        ladder = [
            max(1, bisect_left(range(1, MAX_INTERVAL + 1), excess, key=self.candidates.waiting))
        ]
        while ladder[-1] > 1:
            ladder.append(math.floor(ladder[-1] / _RUNG))
        # A packet takes a bit or more, no less than its information, and under loss no less than
        # the formula's design. Each is quicker to find than the next, so the rung with the lowest
        # bound is looked into next.
        tighter = [self._information, *[self._formula_bits] * bool(self.candidates.loss)]
        bounds, priced, fewest = [(1 / rung, 0, rung) for rung in ladder], {}, math.inf
        while bounds and bounds[0][0] < fewest * _NEAR:
            _, stage, rung = heappop(bounds)
            if stage < len(tighter):
                heappush(bounds, (tighter[stage](excess, rung), stage + 1, rung))
            else:
                priced[rung] = bits(rung)
                fewest = min(fewest, priced[rung])
        if fewest in (0, math.inf):
            return 1, bits(1)
        heights = [priced.get(rung, math.inf) for rung in ladder]
        valleys = [
            rung
            for place, rung in enumerate(ladder)
            if heights[place] <= min(fewest * _NEAR, *heights[max(0, place - 1) : place + 2])
        ]
        best = min((_valley_floor(bits, rung) for rung in valleys), key=bits)
        return best, bits(best)

    def quick_saving(self, excess: float) -> float:
        """The share of the bits at interval 1 that `best_interval` would save at the least."""
        every = self.bits_per_sample(excess, 1)
        interval, fewest = 1, every
        while 2 * interval <= MAX_INTERVAL and fewest > (1 - ENOUGH_SAVING) * every:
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
        """Over the redundancy and the resolution, among the designs that pass a test of size."""
        best = None
        for redundancy in redundancy_levels(self.candidates, interval):
            design = self._finest(suits, interval, redundancy, least_share)
            if design is None or (best and best.predicted_cost <= design.predicted_cost < math.inf):
                break
            if design.predicted_cost < math.inf:
                best = design
        return best

    def _finest(
        self, suits: Test, interval: int, redundancy: int, least_share: float
    ) -> Design | None:
        candidates = self.candidates

        def design_at(exponent: float) -> Design | None:
            allowance = candidates.regulator.min_cost * math.exp(exponent)
            return checked(candidates, interval, redundancy, True, allowance)

        def fits(exponent: float) -> bool:
            design = design_at(exponent)
            return design is not None and suits(design)

        if candidates.waiting(interval) == math.inf:
            return None
        low = math.log(least_share)
        high = max(low, math.log(0.01))
        if least_share > _LEAST_SHARE and fits(low):
            return design_at(low)
        while not fits(high):
            if high > math.log(_MOST_SHARE):
                return None
            low, high = high, high + 2
        while high - low > 0.002:
            middle = (low + high) / 2
            low, high = (low, middle) if fits(middle) else (middle, high)
        return design_at(high)

    def best_for_budget(self, bits_per_sample: float) -> tuple[int, float]:
        """The right valley is that where no interval meets the same cost with fewer bits."""
        # A packet takes a bit or more, and is at its most useful with about two.
        interval = min(MAX_INTERVAL, math.ceil(2 / bits_per_sample))
        while interval > 1 and self.candidates.waiting(interval) == math.inf:
            interval -= 1 + interval // 8  # Loss rules out long ones.
        excess = cache(partial(self.least_excess, bits_per_sample))
        while excess(interval) == math.inf:
            if interval == MAX_INTERVAL or self.candidates.waiting(interval) == math.inf:
                return interval, math.inf
            interval = min(MAX_INTERVAL, 2 * interval)
        while excess(other := self.best_interval(excess(interval))[0]) < excess(interval):
            interval = other
        # Near the least rate of all, a small difference in bits is a large one in cost.
        interval = _valley_floor(excess, interval)
        return interval, excess(interval)


def _valley_floor(value: Callable[[int], float], start: int) -> int:
    best = start
    for stride in _STRIDES:
        while True:
            longer = min(MAX_INTERVAL, math.ceil(best * stride))
            neighbour = min(max(1, math.floor(best / stride)), longer, key=value)
            if not value(neighbour) < value(best) * (1 - _LEAST_GAIN):
                break
            best = neighbour
    return best
