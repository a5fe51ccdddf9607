"""Telling a loop that has diverged from one that is merely noisy."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lqglink_common.arrays import Floats, Ints
from lqglink_common.design import Design
from lqglink_common.errors import RunError
from lqglink_common.reference_tracking import Schedule, set_points_of

# As multiples of the ordinary cost. A hard knock can pass the first and be recovered from, so it
# counts only where the run ends there. The second is 10,000 times the ordinary swing.
_DIVERGING = 1e4
_RUNAWAY = 1e8
_LAST_SAMPLES = 3  # that must all be diverging, since one may be a glitch


class Divergence:
    """It is shown a plant's samples in order, though not necessarily all of them.

    The ordinary cost is the design's, or that of the first samples where the plant starts far out
    or is much noisier than its model, or that of being a whole set-point away.
    """

    def __init__(self, design: Design, set_point: Schedule, noise_scale: ArrayLike = 1.0) -> None:
        model = design.model
        self.runaway: str | None = None  # why the run must stop now
        self._diverging: str | None = None
        self._design, self._model, self._target = design, model, design.target_cost
        self.ordinary_cost = design.target_cost * float(np.max(noise_scale, initial=1.0))
        self.allow_for(set_point)
        self._settled_at = math.inf  # the sample by which every state has shown in the cost
        self._largest, self._last_costs = 0.0, np.zeros(0)
        self._state_of_outputs = None if model.C is None else np.linalg.pinv(model.C)

    @property
    def verdict(self) -> str | None:
        """Why the run has failed, if it ends here."""
        return self.runaway or self._diverging

    def allow_for(self, set_point: Schedule) -> None:
        states = self._model.states
        _, _, equilibria, feedforward = set_points_of(self._design, set_point)
        steps = self._costs(equilibria[:, :states], abs(equilibria[:, states:]) + abs(feedforward))
        self.ordinary_cost = float(steps.max(initial=self.ordinary_cost))

    def costs_of_readings(self, readings: Floats, inputs: Floats) -> Floats:
        """Where only outputs are read, the smallest state that explains them stands in."""
        inverse = self._state_of_outputs
        with np.errstate(all="ignore"):
            return self._costs(readings if inverse is None else readings @ inverse.T, inputs)

    def add(self, samples: Ints, costs: Floats) -> int:
        """How many of them there are up to and including the first that has run away."""
        if len(samples) and samples[0] < self._settled_at:
            self._settled_at = min(self._settled_at, samples[0] + self._model.states + 2)
            first = costs[(samples < self._settled_at) & np.isfinite(costs)]
            self.ordinary_cost = float(first.max(initial=self.ordinary_cost))
        if not costs.max(initial=0.0) < _RUNAWAY * self.ordinary_cost:
            row = int(np.argmin(costs < _RUNAWAY * self.ordinary_cost))
            self.runaway = self.runaway or self._finding(samples[row], costs[row])
            return row + 1
        if len(costs):
            self._last_costs = np.append(self._last_costs, costs[-_LAST_SAMPLES:])[-_LAST_SAMPLES:]
            is_diverging = self._last_costs.min() > _DIVERGING * self.ordinary_cost
            self._diverging = self._finding(samples[-1], costs[-1]) if is_diverging else None
        return len(costs)

    def watch(self, sample: int, reading: list[float], inputs: list[float]) -> None:
        """For a loop that is running, and has no time to spare. Raises RunError if it runs away."""
        if (size := sum(map(abs, reading + inputs))) > self._largest:
            self._largest = size
            costs = self.costs_of_readings(np.array([reading]), np.array([inputs]))
            self.add(np.array([sample]), costs)
            if self.runaway:
                raise RunError(self.runaway)

    def _costs(self, states: Floats, inputs: Floats) -> Floats:
        model = self._model
        return np.sum(states @ model.Q * states, 1) + np.sum(inputs @ model.R * inputs, 1)

    def _finding(self, sample: int, cost: float) -> str:
        return (
            f"the loop diverged: sample {sample:,} cost {cost:.3g}, where the target is "
            f"{self._target:.4g}"
        )
