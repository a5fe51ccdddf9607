"""The cost of each sample, and the part of it that following a set-point adds."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink.results.replay import Block, Mask, Replay, Replayed, plain
from lqglink.results.statistics import Average
from lqglink_common.arrays import Floats, Ints, copy, multiply, row_times
from lqglink_common.compiled import bind, kernel
from lqglink_common.covariances import stationary_covariance
from lqglink_common.design import Design, Model
from lqglink_common.disturbances import augmented, disturbance_selector
from lqglink_common.divergence import Divergence
from lqglink_common.estimator import feedback
from lqglink_common.records.format import RunInfo
from lqglink_common.reference_tracking import (
    Schedule,
    Tracker,
    apply_tracking,
    new_tracker,
    saturated_input,
    set_points_of,
    tracked_rows,
)

_SETTLED = 0.1  # of the target cost
_LOST = 100.0  # times the cost of being a whole set-point away
_TRACE = 1e-100  # It keeps a state that dies out from the denormal numbers, which are slow.


class Weights(NamedTuple):
    Q: Floats
    R: Floats
    N: Floats  # no rows where there is no cross weight
    K: Floats
    G: Floats
    equilibria: Floats
    x: Floats  # These three are room to work in.
    u: Floats
    input_error: Floats


class CostMeter:
    """The cost, and the part above the minimum, (u − Kx)ᵀG(u − Kx), for a plant's rows in order.

    The first counts from the set-point's equilibrium, with any input disturbance added to u. In the
    second, Kx includes the feedforward and saturation, and is of the sensor's own estimate if there
    is one. That estimate's error belongs to the minimum, and would drown a small excess.
    """

    def __init__(self, design: Design, schedule: Schedule = ()) -> None:
        self._model = model = design.model
        self.set_points = set_points_of(design, schedule)
        self._replay = Replay(model, design.sensor_gain, state_known=True)
        N = np.zeros((0, model.inputs)) if model.N is None else model.N
        matrices = model.Q, model.R, N, design.K, design.G, self.set_points.equilibria
        room = np.zeros(model.states), *np.zeros((2, model.inputs))
        fixed = Weights(*map(plain, (*matrices, *room))), new_tracker(design, schedule)
        self._costs = bind(_costs, *fixed, then=(self.set_points.starts, *[fixed[0].Q] * 5))

    def costs(
        self, rows: Block, estimates: Floats | None = None, states: Floats | None = None
    ) -> Floats:
        """Two rows: the costs, and their excess.

        `estimates` saves a replay of the rows, and `states` stand in for those of the rows.
        """
        model, inputs = self._model, plain(rows["input"])
        states = plain(rows["state"] if states is None else states)
        if model.C is None and model.load is None:
            estimates = states
        elif estimates is None:
            estimates = self._replay.over(rows).estimates
        total_inputs = inputs
        if model.load is not None:  # Only an emulator knows its own.
            estimated = estimates[:, model.states :] @ disturbance_selector(model).T
            total_inputs = inputs + np.where(np.isnan(rows["load"]), estimated, rows["load"])
        costs, places = np.empty((2, len(states))), self.set_points.segments(rows["sample"])
        self._costs(places, states, plain(total_inputs), plain(estimates), inputs, costs)
        return costs


class Metered(NamedTuple):
    states: Floats  # or the sensor's estimates of them, where only outputs are read
    costs: Floats  # as from `CostMeter`
    is_measured: Mask
    replayed: Replayed


class RecordMeter:
    """The costs of a plant's recorded rows, in order. They may have gaps and glitches."""

    def __init__(self, design: Design, info: RunInfo) -> None:
        self._info, self._states = info, design.model.states
        self.meter = CostMeter(design, info.set_point)
        self.replay = Replay(design.model, design.sensor_gain, info.state_known)
        self._estimation_cost = 0.0 if info.state_known else _estimation_cost(design)

    def over(self, rows: Block) -> Metered:
        replayed, is_measured = self.replay.over(rows), ~np.isnan(rows["state"][:, 0])
        if not self._info.follows_model:  # A glitch says nothing of where the plant was.
            is_measured &= ~replayed.is_rejected
        states = rows["state"] if self._info.state_known else replayed.estimates[:, : self._states]
        costs = self.meter.costs(rows, replayed.estimates, states)
        costs[0] += self._estimation_cost
        return Metered(states, costs, is_measured, replayed)


def _estimation_cost(design: Design) -> float:
    """Tr(QP): what the error of the sensor's own estimate adds to the cost of that estimate."""
    model, gain = augmented(design.model), design.sensor_gain
    if model.C is None or model.V is None:
        return 0.0
    kept = np.eye(model.states) - gain @ model.C
    error = stationary_covariance(kept @ model.A, kept @ model.W @ kept.T + gain @ model.V @ gain.T)
    return 0.0 if error is None else float(np.sum(model.Q * error))


class NoiseFreeLoop:
    """The model under its LQR gain and feedforward, with no noise and no link."""

    def __init__(
        self,
        design: Design,
        schedule: Schedule,
        first_state: Floats | float = 0.0,
        saturation: Floats | None = None,
    ) -> None:
        """`saturation` replaces the problem's limits: a row of the least, and one of the most."""
        self._model, self._meter = design.model, CostMeter(design, schedule)
        self._state, tracker = np.zeros(design.K.shape[1]), new_tracker(design, schedule)
        self._state[: design.model.states] = first_state
        if saturation is not None:
            tracker = tracker._replace(saturation=plain(saturation))
        gains = plain(design.K), feedback(design, 1.0)
        fixed = *gains, tracker, self._state
        self._respond = bind(_respond, *fixed, then=(np.zeros(0, np.int64), *gains))

    def costs(self, samples: Ints) -> Floats:
        """It goes on from the samples of the last call."""
        states = np.empty((len(samples), len(self._state)))
        inputs = np.empty((len(samples), self._model.inputs))
        self._respond(plain(samples), states, inputs)
        own = states[:, : self._model.states]
        rows = {"sample": samples, "state": own, "input": inputs, "load": np.zeros_like(inputs)}
        with np.errstate(all="ignore"):
            costs = self._meter.costs(rows, states)[0]
        return np.where(costs < _TRACE, 0.0, costs)


def tracked_values(model: Model, state_known: bool, states: Floats, readings: Floats) -> Floats:
    """Where only outputs are read, `states` is an estimate. That trusts the model, so a value is
    taken from the readings wherever they determine it."""
    values = states @ tracked_rows(model).T
    if not state_known:
        is_read, weights = _tracked_by_readings(model)
        values[:, is_read] = readings @ weights[is_read].T
    return values


@lru_cache(maxsize=8)
def _tracked_by_readings(model: Model) -> tuple[NDArray[np.bool], Floats]:
    rows, C = tracked_rows(model), model.output_matrix
    units = abs(C).max(axis=0) + 1e-300 + ~C.any(axis=0)
    rows, C = rows / units, C / units
    weights = rows @ np.linalg.pinv(C)
    return abs(weights @ C - rows).max(axis=1) <= 1e-9 * abs(rows).max(axis=1), weights


class Tracking:
    """Each tracked value's error, and what the set-point's steps would cost with no noise.

    `settled` has the real cost of the samples in which such a response has settled.
    """

    def __init__(self, design: Design, schedule: Schedule) -> None:
        self.errors = [Average() for _ in design.model.track or ()]
        self.settled, self._steps = Average(), Average()
        self._settled_below = _SETTLED * design.target_cost
        self.last_sample = -1
        self._set_points = set_points_of(design, schedule)
        self._loop = NoiseFreeLoop(design, schedule)
        # Where the model itself is lost on the way, its cost excuses nothing.
        self._lost_above = _LOST * Divergence(design, schedule).ordinary_cost

    @property
    def steps_cost(self) -> float | None:
        """Per sample. It is not known where saturation would lose the plant even then."""
        cost = self._steps.mean
        return cost if cost is not None and math.isfinite(cost) else None

    def add(
        self, samples: Ints, values: Floats, costs: Floats, whole: NDArray[np.bool] | slice
    ) -> Floats:
        """`whole` picks the rows with a reading and an input. Returns each row's step cost."""
        self.last_sample = int(samples[-1])
        errors = values - self._set_points.values[self._set_points.segments(samples)]
        for average, column in zip(self.errors, errors[whole].T, strict=True):
            average.add(column)
        steps = self._loop.costs(samples)
        self._steps.add(steps[whole])
        self.settled.add(costs[whole][steps[whole] < self._settled_below])
        return np.where(steps < self._lost_above, steps, 0.0)


@kernel
def _weighted_square(weight: Floats, vector: Floats) -> float:
    total = 0.0
    for row in range(len(vector)):
        total += vector[row] * row_times(weight, row, vector)
    return total


@kernel
def _costs(
    weights: Weights,
    tracker: Tracker,
    places: Ints,
    states: Floats,
    total_inputs: Floats,  # u + d
    estimates: Floats,
    inputs: Floats,
    costs: Floats,
) -> None:
    x, u = weights.x, weights.u
    for row, place in enumerate(places):
        for index in range(len(x)):
            x[index] = states[row, index] - weights.equilibria[place, index]
        for index in range(len(u)):
            u[index] = total_inputs[row, index] - weights.equilibria[place, len(x) + index]
            best = saturated_input(
                tracker, place, index, row_times(weights.K, index, estimates[row])
            )
            weights.input_error[index] = inputs[row, index] - best
        costs[0, row] = _weighted_square(weights.Q, x) + _weighted_square(weights.R, u)
        for index in range(len(weights.N)):
            costs[0, row] += 2 * x[index] * row_times(weights.N, index, u)
        costs[1, row] = _weighted_square(weights.G, weights.input_error)


@kernel
def _respond(
    K: Floats,
    closed_loop: Floats,
    tracker: Tracker,
    state: Floats,
    samples: Ints,
    states: Floats,
    inputs: Floats,
) -> None:
    for row, sample in enumerate(samples):
        copy(state, states[row])
        multiply(K, states[row], inputs[row])
        multiply(closed_loop, states[row], state)
        apply_tracking(tracker, sample, inputs[row], state)
        for index in range(len(state)):
            state[index] += _TRACE
