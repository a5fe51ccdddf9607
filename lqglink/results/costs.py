"""The cost of each sample."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats, row_times
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Design
from lqglink_sensor.encoder import Observer, new_observer, observe, predict_state


class Block(Protocol):
    def __getitem__(self, column: str, /) -> NDArray[Any]: ...


Blocks = dict[str, dict[str, NDArray[Any]]]  # by role, then by column


class Weights(NamedTuple):
    Q: Floats
    R: Floats
    N: Floats  # no rows where there is no cross weight
    K: Floats
    G: Floats
    input_error: Floats
    scratch: Floats


class CostMeter:
    """The cost, and the part above the minimum, (u − Kx)ᵀG(u − Kx), for a plant's rows in order.

    With noisy outputs, the best estimate from them takes the place of x in the second. Its own
    error belongs to the minimum, and would drown a small excess.
    """

    def __init__(self, design: Design) -> None:
        model = design.model
        Q, R, K, G = map(_plain, (model.Q, model.R, design.K, design.G))
        N = np.zeros((0, model.inputs)) if model.N is None else _plain(model.N)
        weights = Weights(Q, R, N, K, G, np.zeros(model.inputs), np.zeros(model.states))
        self._measured = "state" if model.C is None else "output"
        self._costs = bind(_costs, weights, new_observer(design), then=(Q,) * 4)

    def costs(self, rows: Block) -> Floats:
        """Two rows: the costs, and their excess."""
        costs = np.empty((2, len(rows["sample"])))
        self._costs(*(_plain(rows[name]) for name in ("state", self._measured, "input")), costs)
        return costs


def _plain(array: Floats) -> Floats:
    return np.require(array, np.float64, ("C", "A", "W"))


@kernel
def _weighted_square(weight: Floats, vector: Floats) -> float:
    total = 0.0
    for row in range(len(vector)):
        total += vector[row] * row_times(weight, row, vector)
    return total


@kernel
def _costs(
    weights: Weights,
    observer: Observer | None,
    states: Floats,
    measurements: Floats,
    inputs: Floats,
    costs: Floats,
) -> None:
    for sample in range(len(states)):
        x, u = states[sample], inputs[sample]
        costs[0, sample] = _weighted_square(weights.Q, x) + _weighted_square(weights.R, u)
        for row in range(len(weights.N)):
            costs[0, sample] += 2 * x[row] * row_times(weights.N, row, u)
        if observer is not None:
            observe(observer, measurements[sample])
            x = observer.state
        for index in range(len(u)):
            weights.input_error[index] = u[index] - row_times(weights.K, index, x)
        costs[1, sample] = _weighted_square(weights.G, weights.input_error)
        if observer is not None:
            predict_state(observer, u, weights.scratch)
