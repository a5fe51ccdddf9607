"""How well a loop followed its set-point."""

import math

import numpy as np
from numpy.typing import NDArray

from lqglink.results.costs import CostMeter
from lqglink.results.replay import Block, plain
from lqglink.results.statistics import Average
from lqglink_common.arrays import Floats, Ints, copy, multiply
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Design
from lqglink_common.kalman import feedback
from lqglink_common.set_points import Schedule
from lqglink_common.steering import Steering, new_steering, steer

_AT_REST = 0.1  # of the target cost
_TRACE = 1e-100  # It keeps a state that dies out from the denormal numbers, which are slow.


class Tracking:
    """Each tracked state's error, and what the set-point's steps would cost with no noise.

    `settled` has the real cost of the samples in which such a response has come to rest.
    """

    def __init__(self, design: Design, schedule: Schedule, meter: CostMeter) -> None:
        self._model, self._track = design.model, list(design.model.track or ())
        self.errors = [Average() for _ in self._track]
        self.settled, self._steps = Average(), Average()
        self._at_rest = _AT_REST * design.target_cost
        self.last_sample = -1
        self._meter, self._states = meter, design.K.shape[1]
        gains = plain(design.K), feedback(design, 1.0)
        fixed = *gains, new_steering(design, schedule), np.zeros(self._states)
        self._respond = bind(_respond, *fixed, then=(np.zeros(0, np.int64), *gains))

    @property
    def steps_cost(self) -> float | None:
        """Per sample. It is not known where the limits would lose the plant even then."""
        cost = self._steps.mean
        return cost if cost is not None and math.isfinite(cost) else None

    def add(self, rows: Block, costs: Floats, whole: NDArray[np.bool] | slice) -> None:
        """`whole` picks the rows that have both a state and an input."""
        samples, set_points = plain(rows["sample"]), self._meter.set_points
        self.last_sample = int(samples[-1])
        errors = rows["state"][:, self._track] - set_points.values[set_points.places(samples)]
        for average, values in zip(self.errors, errors[whole].T, strict=True):
            average.add(values)
        states, inputs = np.empty((len(samples), self._states)), np.empty(rows["input"].shape)
        self._respond(samples, states, inputs)
        own = states[:, : self._model.states]
        quiet = {"sample": samples, "state": own, "input": inputs, "load": np.zeros_like(inputs)}
        with np.errstate(all="ignore"):
            steps = self._meter.costs(quiet, states)[0, whole]
        self._steps.add(np.where(steps < _TRACE, 0.0, steps))
        self.settled.add(costs[whole][steps < self._at_rest])


@kernel
def _respond(
    K: Floats,
    closed_loop: Floats,
    steering: Steering,
    state: Floats,
    samples: Ints,
    states: Floats,
    inputs: Floats,
) -> None:
    for row, sample in enumerate(samples):
        copy(state, states[row])
        multiply(K, states[row], inputs[row])
        multiply(closed_loop, states[row], state)
        steer(steering, sample, inputs[row], state)
        for index in range(len(state)):
            state[index] += _TRACE
