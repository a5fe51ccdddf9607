"""The cost of each sample."""

from collections.abc import Callable
from functools import cache

import numpy as np

from lqglink_common.arrays import Floats, row_times
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Design


def stage_costs(design: Design, states: Floats, inputs: Floats) -> tuple[Floats, Floats]:
    """xᵀQx + uᵀRu, and the part above the minimum, (u − Kx)ᵀG(u − Kx) less the sensing cost."""
    given = design.model.Q, design.model.R, design.K, design.G, states, inputs
    Q, R, K, G, states, inputs = (np.require(array, np.float64, ("C", "A", "W")) for array in given)
    costs, excesses = np.empty(len(states)), np.empty(len(states))
    compiled_costs()(Q, R, K, G, states, inputs, np.empty(len(R)), costs, excesses)
    return costs, excesses - design.sensing_cost


@cache
def compiled_costs() -> Callable[..., None]:
    matrix, vector = np.zeros((0, 0)), np.zeros(0)
    return bind(_stage_costs, then=(matrix,) * 6 + (vector,) * 3)


@kernel
def _weighted_square(weight: Floats, vector: Floats) -> float:
    total = 0.0
    for row in range(len(vector)):
        total += vector[row] * row_times(weight, row, vector)
    return total


@kernel
def _stage_costs(
    Q: Floats,
    R: Floats,
    K: Floats,
    G: Floats,
    states: Floats,
    inputs: Floats,
    error: Floats,
    costs: Floats,
    excesses: Floats,
) -> None:
    for sample in range(len(states)):
        x, u = states[sample], inputs[sample]
        for index in range(len(u)):
            error[index] = u[index] - row_times(K, index, x)
        costs[sample] = _weighted_square(Q, x) + _weighted_square(R, u)
        excesses[sample] = _weighted_square(G, error)
