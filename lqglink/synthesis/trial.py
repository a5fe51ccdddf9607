"""A seeded simulation of a design, to tune it or to see how much its cost scatters."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqglink.results.costs import CostMeter
from lqglink.results.statistics import Average
from lqglink.simulation.loop import Loop
from lqglink.simulation.simulate import DEFAULT_STEPS
from lqglink_common.design import Design

_SEED = 0x7E57_0F_DE51_6  # one that no user will pick for a run
_LONGEST, _SHORTEST, _WORK = 1_200_000, 240_000, 2e8
# A run of the default length should measure at most this much over the allowed excess.
_TOLERANCE = 0.04
_LEAST_SAFE_SHARE = 0.5


class Trial(NamedTuple):
    excess: float  # infinite for a loop that diverged
    safe_share: float  # of the allowed excess: what to aim at, given how runs scatter
    packets_per_sample: float
    innovation_ratio: float


def trial_length(design: Design) -> int:
    return round(min(_LONGEST, max(_SHORTEST, _WORK / design.model.states**2)))


def trial(design: Design, samples: int) -> Trial:
    first = np.zeros_like(design.model.X0)
    at_rest = replace(design, model=replace(design.model, X0=first, input_min=None, input_max=None))
    meter, excess, innovation = CostMeter(at_rest), Average(), Average()
    for blocks in Loop(at_rest, _SEED, design.loss).blocks(samples):
        excesses, innovations = meter.costs(blocks["plant"])[1], blocks["sensor"]["innovation"]
        if not excesses.max() < 1e100:
            return Trial(math.inf, 1.0, 1.0, 1.0)
        excess.add(excesses)
        innovation.add(innovations[~np.isnan(innovations)])
    mean = excess.mean or math.ulp(0.0)
    # The run's own scatter, and that of this trial.
    scatter = (excess.half_width or 0.0) / mean * math.sqrt(1 + samples / DEFAULT_STEPS)
    share = max(_LEAST_SAFE_SHARE, min(1.0, (1 + _TOLERANCE) / (1 + scatter)))
    return Trial(mean, share, innovation.count / samples, innovation.mean or 1.0)
