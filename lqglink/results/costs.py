"""The cost of each sample."""

from typing import NamedTuple

import numpy as np

from lqglink.results.replay import Block, Replay, plain
from lqglink_common.arrays import Floats, Ints, row_times
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Design
from lqglink_common.loads import load_inlet
from lqglink_common.set_points import Schedule, set_points_of
from lqglink_common.steering import Steering, new_steering, steered


class Weights(NamedTuple):
    Q: Floats
    R: Floats
    N: Floats  # no rows where there is no cross weight
    K: Floats
    G: Floats
    rests: Floats
    x: Floats  # These three are room to work in.
    u: Floats
    input_error: Floats


class CostMeter:
    """The cost, and the part above the minimum, (u − Kx)ᵀG(u − Kx), for a plant's rows in order.

    The first counts from where the set-point rests, with any load added to u. In the second, Kx has
    the set-point's shift and the limits, and is of the sensor's own estimate if there is one. That
    estimate's error belongs to the minimum, and would drown a small excess.
    """

    def __init__(self, design: Design, schedule: Schedule = ()) -> None:
        self._model = model = design.model
        self.set_points = set_points_of(design, schedule)
        self._replay = Replay(model, design.sensor_gain, state_known=True)
        N = np.zeros((0, model.inputs)) if model.N is None else model.N
        matrices = model.Q, model.R, N, design.K, design.G, self.set_points.rests
        room = np.zeros(model.states), *np.zeros((2, model.inputs))
        fixed = Weights(*map(plain, (*matrices, *room))), new_steering(design, schedule)
        self._costs = bind(_costs, *fixed, then=(self.set_points.starts, *[fixed[0].Q] * 5))

    def costs(self, rows: Block, estimates: Floats | None = None) -> Floats:
        """Two rows: the costs, and their excess. `estimates` saves a replay of the rows."""
        model, states, inputs = self._model, plain(rows["state"]), plain(rows["input"])
        if model.C is None and model.load is None:
            estimates = states
        elif estimates is None:
            estimates = self._replay.over(rows).estimates
        pushes = inputs
        if model.load is not None:  # Only an emulator knows its own.
            estimated = estimates[:, model.states :] @ load_inlet(model).T
            pushes = inputs + np.where(np.isnan(rows["load"]), estimated, rows["load"])
        costs, places = np.empty((2, len(states))), self.set_points.places(rows["sample"])
        self._costs(places, states, plain(pushes), plain(estimates), inputs, costs)
        return costs


@kernel
def _weighted_square(weight: Floats, vector: Floats) -> float:
    total = 0.0
    for row in range(len(vector)):
        total += vector[row] * row_times(weight, row, vector)
    return total


@kernel
def _costs(
    weights: Weights,
    steering: Steering,
    places: Ints,
    states: Floats,
    pushes: Floats,  # u + d
    estimates: Floats,
    inputs: Floats,
    costs: Floats,
) -> None:
    x, u = weights.x, weights.u
    for row, place in enumerate(places):
        for index in range(len(x)):
            x[index] = states[row, index] - weights.rests[place, index]
        for index in range(len(u)):
            u[index] = pushes[row, index] - weights.rests[place, len(x) + index]
            best = steered(steering, place, index, row_times(weights.K, index, estimates[row]))
            weights.input_error[index] = inputs[row, index] - best
        costs[0, row] = _weighted_square(weights.Q, x) + _weighted_square(weights.R, u)
        for index in range(len(weights.N)):
            costs[0, row] += 2 * x[index] * row_times(weights.N, index, u)
        costs[1, row] = _weighted_square(weights.G, weights.input_error)
