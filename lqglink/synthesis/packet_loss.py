"""Designs that meet their cost when packets are lost, each checked by its exact second moments."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial

from lqglink.synthesis.burst_moments import burst_moments
from lqglink.synthesis.candidates import BURST_SHARE, Candidates, predicted_bits, safe_share
from lqglink_common.covariances import MAX_DIMENSION, Moments, dimension, exact_moments
from lqglink_common.design import MAX_REPEATS, Design

_CARRIES = (1.0, 0.75, 0.5, 0.25, 0.0)
_RARE = 1e-4  # A run of losses that is rarer than this is not worth more redundancy.
_RUNG, _RUNGS = 3.0, 10  # the ratio of one allowance to the next finer one, and how many are tried
_CLOSE = 0.004  # to the allowed excess, as a share of it

Maker = Callable[[float], Design | None]


def redundancy_levels(candidates: Candidates, interval: int) -> range:
    if not (loss := candidates.loss):
        return range(1)
    again = candidates.loss_model.lost_again(interval)
    return range(
        1 + min(MAX_REPEATS, max(0, int(math.log(_RARE * (again / loss)) / math.log(again))))
    )


def moments(design: Design) -> Moments:
    return burst_moments(design) if design.loss_model.memory else exact_moments(design, design.loss)


@lru_cache(maxsize=64)  # The search at the chosen interval repeats one of those that chose it.
def checked(
    candidates: Candidates,
    interval: int,
    redundancy: int,
    weighted_for_loss: bool,
    allowance: float,
) -> Design | None:
    """A candidate with its true cost and deviations, and its best way to carry late corrections."""
    candidate = candidates.attempt(interval, allowance, weighted_for_loss)
    if candidate is None or candidate.rank == 0 or not candidates.loss:
        return candidate
    if dimension(candidate, redundancy) > MAX_DIMENSION:
        return None
    best = None
    for carry in _CARRIES if redundancy else _CARRIES[:1]:
        design = replace(candidate, repeats=redundancy, carry=carry)
        excess, sigmas = moments(design)
        if best is not None and math.inf > best.predicted_cost <= design.min_cost + excess:
            break
        best = replace(design, predicted_cost=design.min_cost + excess, sigmas=sigmas)
    return best


class LossSearch:
    """The fewest bits that meet `excess`, over the redundancy and the resolution.

    It need not find a design that takes `most_bits` or more.
    """

    def __init__(
        self, candidates: Candidates, interval: int, excess: float, most_bits: float = math.inf
    ) -> None:
        self.best: Design | None = None
        self.least_excess = math.inf  # among all that were tried
        self._excess, self._waiting = excess, candidates.waiting(interval)
        self._fewest_bits = most_bits
        # Loss only ever widens the innovations and asks for a finer channel, so no design takes
        # fewer bits than the formula's. That rules out most before their moments are found.
        coarsest = candidates.by_formula(interval, excess)
        least_bits = predicted_bits(coarsest) if coarsest else 0.0
        for redundancy in (levels := redundancy_levels(candidates, interval)):
            if (1 + redundancy) * least_bits >= self._fewest_bits:
                return
            before = self.least_excess
            self._try(partial(checked, candidates, interval, redundancy, True))
            # Each further repeat gains less than the last, so the rest may not close the gap.
            hope = (before - self.least_excess) * (levels[-1] - redundancy)
            if redundancy > 1 and 0 < hope < self.least_excess - excess:
                break
        if self.best is None:
            self._try(partial(checked, candidates, interval, 0, False))

    def _try(self, make: Maker) -> None:
        """The formula is too hopeful, so go finer until the true cost is met."""
        allowance, last = self._excess - self._waiting, math.inf
        for _ in range(_RUNGS):
            design = make(allowance)
            if design is not None:
                excess = self._excess_of(design)
                if excess <= self._excess:
                    self._keep(self._trimmed(make, design, allowance, last))
                    return
                if self._is_too_wide(design):
                    return
                if excess < math.inf and last - excess < 0.1 * (excess - self._excess):
                    return  # Finer steps have stopped paying.
                last = excess
            allowance /= _RUNG

    def _trimmed(self, make: Maker, design: Design, fine: float, coarse_excess: float) -> Design:
        """Coarsen it up to the allowed excess, by false position."""
        coarse, aim = (
            min(_RUNG * fine, self._excess - self._waiting),
            self._excess * (1 - _CLOSE / 2),
        )
        for _ in range(12):
            excess = self._excess_of(design)
            if excess >= self._excess * (1 - _CLOSE) or coarse < fine * (1 + _CLOSE):
                break
            share = (aim - excess) / (coarse_excess - excess) or 0.5
            middle = fine + min(max(share, 0.05), 0.95) * (coarse - fine)
            candidate = make(middle)
            reached = math.inf if candidate is None else self._excess_of(candidate)
            if candidate is not None and reached <= self._excess:
                design, fine = candidate, middle
            else:
                coarse, coarse_excess = middle, reached
        return design

    def _is_too_wide(self, design: Design) -> bool:
        """Whether it takes too many bits already, so that a finer one is of no use."""
        has_rival = self._fewest_bits < math.inf and design.predicted_cost < math.inf
        return has_rival and predicted_bits(design) >= self._fewest_bits

    def _keep(self, design: Design) -> None:
        if (bits := predicted_bits(design)) < self._fewest_bits:
            self.best, self._fewest_bits = design, bits

    def _excess_of(self, design: Design) -> float:
        excess = design.predicted_cost - design.min_cost
        self.least_excess = min(self.least_excess, excess)
        return excess


def search_with_margin(candidates: Candidates, interval: int, excess: float) -> LossSearch:
    """Where rare runs of losses make up much of the cost, aim lower, so that runs meet it."""
    search = cache(lambda share: LossSearch(candidates, interval, share * excess))
    if candidates.loss_model.memory:
        share = BURST_SHARE
    else:
        share = safe_share(best) if (best := search(1.0).best) and best.rank else 1.0
    has_room = share * excess > candidates.waiting(interval)
    return search(share if has_room and search(share).best else 1.0)
