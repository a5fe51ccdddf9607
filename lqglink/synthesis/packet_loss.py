"""Designs that meet their cost when packets are lost, each checked by its exact second moments."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lqglink.synthesis.candidates import Candidates, predicted_bits, trial, trial_length
from lqglink_common.covariances import MAX_DIMENSION, dimension, exact_moments
from lqglink_common.design import MAX_REPEATS, Design

_CARRIES = (1.0, 0.75, 0.5, 0.25, 0.0)
_RARE = 1e-4  # A run of losses that is rarer than this is not worth more redundancy.
_RUNG, _RUNGS = 3.0, 10  # the ratio of one allowance to the next finer one, and how many are tried
_CLOSE = 0.004  # to the allowed excess, as a share of it

Maker = Callable[[float], Design | None]


def redundancy_levels(loss: float) -> range:
    return range(1 + min(MAX_REPEATS, int(math.log(_RARE) / math.log(loss))) if loss else 1)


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
        excess, sigmas = exact_moments(design, candidates.loss)
        if best is not None and math.inf > best.predicted_cost <= design.min_cost + excess:
            break
        best = replace(design, predicted_cost=design.min_cost + excess, sigmas=sigmas)
    return best


class LossSearch:
    """The fewest bits that meet `excess`, over the redundancy and the resolution."""

    def __init__(self, candidates: Candidates, interval: int, excess: float) -> None:
        self.best: Design | None = None
        self.least_excess = math.inf  # among all that were tried
        self._excess, self._waiting = excess, candidates.waiting(interval)
        self._fewest_bits = math.inf
        self._candidates, self._interval = candidates, interval
        for redundancy in redundancy_levels(candidates.loss):
            self._try(partial(checked, candidates, interval, redundancy, True))
        if self.best is None:
            self._try(partial(checked, candidates, interval, 0, False))

    def leave_margin(self) -> None:
        """Where rare runs of losses make up much of the cost, aim lower, so that runs meet it."""
        if self.best is not None and self.best.rank:
            share = trial(self.best, trial_length(self.best) // 2).safe_share
            if share < 1 and share * self._excess > self._waiting:
                safer = LossSearch(self._candidates, self._interval, share * self._excess)
                self.best = safer.best or self.best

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
                if self.best and excess < math.inf and predicted_bits(design) >= self._fewest_bits:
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

    def _keep(self, design: Design) -> None:
        if (bits := predicted_bits(design)) < self._fewest_bits:
            self.best, self._fewest_bits = design, bits

    def _excess_of(self, design: Design) -> float:
        excess = design.predicted_cost - design.min_cost
        self.least_excess = min(self.least_excess, excess)
        return excess
