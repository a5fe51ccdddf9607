"""How often to send, and the least cost that a budget of bits allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from lqglink.synthesis.rate_problem import every_nth_sample
from lqglink.synthesis.regulator import Regulator
from lqglink.synthesis.solvers import best_quantizer
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import make_coder
from lqglink_common.design import MAX_INTERVAL
from lqglink_common.errors import InputError

# The range of excess cost that a budget is searched over, as shares of the minimum cost.
_LEAST_SHARE, _MOST_SHARE = 1e-9, 1e4
_LEAST_GAIN = 0.002


@dataclass(frozen=True)
class Planner:
    """Predicts what one plant and coder would spend, for any target and interval."""

    regulator: Regulator
    coder: CoderSettings

    def bits_per_sample(self, excess: float, interval: int) -> float:
        """Infinite where the target cannot be met."""
        problem = every_nth_sample(self.regulator, interval, excess)
        if not problem.allowance > 0:
            return math.inf
        try:
            sigmas = best_quantizer(problem, ["riccati", "clarabel"])[0].sigmas
        except InputError:
            return math.inf
        return make_coder(sigmas, self.coder).expected_bits(sigmas) / interval if len(sigmas) else 0

    def best_interval(self, excess: float) -> tuple[int, float]:
        return _least(lambda interval: self.bits_per_sample(excess, interval), 1)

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
        waiting = -every_nth_sample(self.regulator, interval, 0.0).allowance

        def excess(exponent: float) -> float:
            return waiting + self.regulator.min_cost * math.exp(exponent)

        def fits(exponent: float) -> bool:
            return self.bits_per_sample(excess(exponent), interval) <= bits_per_sample

        low, high = math.log(_LEAST_SHARE), math.log(0.01)
        # Upwards by steps, since loose targets are the slow ones to solve.
        while not fits(high):
            if high > math.log(_MOST_SHARE):
                return math.inf
            low, high = high, high + 2
        while high - low > 0.002:
            middle = (low + high) / 2
            low, high = (low, middle) if fits(middle) else (middle, high)
        return excess(high)

    def best_for_budget(self, bits_per_sample: float) -> tuple[int, float]:
        # A packet takes a bit or more, and is at its most useful with about two.
        first = min(MAX_INTERVAL, math.ceil(2 / bits_per_sample))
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
