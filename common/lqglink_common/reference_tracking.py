"""Reference tracking: u = sat(K·x̂ + F·r), with the feedforward F·r for a set-point r.

Both ends apply the feedforward and the saturation, or the sensor's estimator would run open loop.
"""

import hashlib
import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats, Ints, product
from lqglink_common.compiled import portable
from lqglink_common.design import Design, Model
from lqglink_common.disturbances import augmented
from lqglink_common.errors import InputError

# A row for each change: the sample from which it holds, and then the set-point, as a deviation from
# the operating point. Before the first change it is zero.
Schedule = Sequence[Sequence[float]]

Values = tuple[float, ...]  # one set-point, as deviations
AS_STARTED: Values = ()  # in place of one: the schedule that the run began with
Change = tuple[int, Values]  # made while the loop runs, with the sample from which it holds
SPARE_ROWS = 64  # in a node's tracker, for changes that are yet to come

TOLERANCE = 1e-5  # of a set-point's size, which covers its rounding to a float
LARGEST = 1e30
_NEVER = 2**62  # the start of a spare row
_start_of = itemgetter(0)
_ROUND_OFF = 1e-9


class SetPoints(NamedTuple):
    """A schedule as arrays, with a row for each stretch of samples."""

    starts: Ints
    values: Floats
    equilibria: Floats  # the state and then the input that hold them
    feedforward: Floats  # what they add to K·x̂

    def segments(self, samples: Ints) -> Ints:
        if not self.values.size:  # It is only quicker.
            return np.zeros(len(samples), np.int64)
        return np.searchsorted(self.starts, samples, "right") - 1


def set_points_of(design: Design, schedule: Schedule) -> SetPoints:
    """No input takes effect within the first delay, so no set-point does either."""
    rows = np.zeros((2 + len(schedule), 1 + len(design.model.track or ())))
    if schedule:
        rows[2:] = schedule
    starts, values = rows[:, 0].astype(np.int64), rows[:, 1:]
    starts[1:] = np.maximum(starts[1:], design.delay_samples)
    equilibria = product(values, equilibrium_gain(design).T)
    return SetPoints(starts, values, equilibria, product(values, feedforward_gain(design).T))


def with_changes(schedule: Schedule, changes: Iterable[Change]) -> Schedule:
    """Each change replaces all that was to hold from its sample on."""
    rows = list(schedule)
    for sample, values in changes:
        del rows[bisect_left(rows, sample, key=_start_of) :]
        last = list(rows[-1][1:]) if rows else [0.0] * len(values)
        later = 0 if values else bisect_left(schedule, sample + 1, key=_start_of)
        wanted = list(values or (schedule[later - 1][1:] if later else [0.0] * len(last)))
        if any(wanted) if not rows else wanted != last:
            rows.append([sample, *wanted])
        if not values:
            rows += schedule[later:]
    return rows


def with_spare_rows(design: Design, schedule: Schedule) -> Schedule:
    """A kernel is bound to its arrays, so a tracker that `load_schedule` is to fill needs room."""
    tracked = len(design.model.track or ())
    return [*schedule, *[[_NEVER] + [0.0] * tracked] * SPARE_ROWS] if tracked else schedule


def equilibrium_gain(design: Design) -> Floats:
    """From a set-point to the state, and then the input, that hold it."""
    model = design.model
    return np.zeros((model.states + model.inputs, 0)) if design.rest is None else design.rest


def feedforward_gain(design: Design) -> Floats:
    """F, in u = K·x̂ + F·r"""
    equilibrium, states = equilibrium_gain(design), design.model.states
    return product(-design.K[:, :states], equilibrium[:states], equilibrium[states:])


def digest(schedule: Schedule) -> str:
    return hashlib.sha256((np.array(schedule, "<f8") + 0.0).tobytes()).hexdigest()[:8]


def tracked_names(design: Design) -> list[str]:
    if design.model.track is None:
        raise InputError(
            "a set-point needs `track` in the problem, or --track, to name the states or outputs "
            "to command"
        )
    return tracked_labels(design.model)


def tracked_labels(model: Model) -> list[str]:
    names = *model.state_names, *model.output_labels
    return [names[index] for index in model.track or ()]


@lru_cache(maxsize=8)
def tracked_rows(model: Model) -> Floats:
    """H, of which H·x has the tracked values as deviations. Callers share it, and only read it."""
    return np.vstack([np.eye(model.states), model.output_matrix])[list(model.track or ())]


@lru_cache(maxsize=8)
def set_point_origin(model: Model) -> Floats:
    """The tracked values at x = 0, in the device's units. Callers share it, and only read it."""
    rows, point = tracked_rows(model), model.operating_point
    if point is None or not point.any():
        return np.zeros(len(rows))
    if model.C is None:
        state = point[:, None]
        state = state if model.projection is None else product(model.projection, state)
        return product(rows, state)[:, 0]
    return np.array(
        [
            _state_origin(model, index, model.C, point)
            if index < model.states
            else point[index - model.states]
            for index in model.track or ()
        ]
    )


def _state_origin(model: Model, state: int, C: Floats, point: Floats) -> float:
    """The one value of this state that goes with the readings `point`."""
    is_direct = (C[:, state] != 0) & (np.count_nonzero(C, axis=1) == 1)
    values = point[is_direct] / C[is_direct, state]
    if len(values) and np.allclose(values, values[0], _ROUND_OFF, 0):
        return float(values[0])
    cause = "the outputs that read it disagree there"
    if not len(values):
        # Rows and columns are brought to one size first, so that units do not decide the rank.
        row_sizes = abs(C).max(axis=1) + 1e-300
        column_sizes = abs(C / row_sizes[:, None]).max(axis=0) + 1e-300
        even, wanted = C / row_sizes[:, None] / column_sizes, np.eye(model.states)[state]
        weights = np.linalg.lstsq(even.T, wanted, _ROUND_OFF)[0]
        if abs(weights @ even - wanted).max() < _ROUND_OFF:
            terms = weights * point / row_sizes / column_sizes[state]
            # Both ends must get the very same number, however their BLAS rounds.
            digits = 10 - math.ceil(math.log10(abs(terms).max() or 1.0))
            return round(float(terms.sum()), digits)
        cause = "the outputs in C do not tell its value there"
    raise InputError(
        f"track: with operating_point, a set-point for {model.state_names[state]} is in the "
        f"device's units, but {cause}; track an output, or leave the key out and give "
        "--operating-point to the run, with which set-points count from the operating point"
    )


def checked_set_point(design: Design, set_point: Any) -> Floats:
    """From the device's units to one row of deviations."""
    names = tracked_names(design)
    try:
        values = np.zeros((1, len(names)))
        np.copyto(values, np.asarray(set_point).reshape(values.shape))
    except (TypeError, ValueError):
        raise InputError(
            f"a set-point has one number for each of {', '.join(names)}, and not {set_point!r:.200}"
        ) from None
    values -= set_point_origin(design.model)
    check_holdable(design, values)
    return values


def check_holdable(design: Design, values: Floats) -> None:
    """Each row is a set-point, as deviations. The messages are in the device's units."""
    model, equilibrium = design.model, equilibrium_gain(design)
    origin = set_point_origin(model)
    given = values + origin
    for row in given[~(abs(values) <= LARGEST).all(axis=1)][:1]:
        raise InputError(f"a set-point must be finite and within ±1e30, not {_text(row)}")
    reached, inputs = (
        values @ (tracked_rows(model) @ equilibrium[: model.states]).T,
        values @ equilibrium[model.states :].T,
    )
    size = np.maximum(abs(values), abs(given)).sum(axis=1, keepdims=True)
    for row in np.flatnonzero((abs(reached - values) > TOLERANCE * size).any(axis=1))[:1]:
        raise InputError(
            f"the plant cannot hold the set-point {_text(given[row])}: no steady input keeps "
            f"{' and '.join(tracked_names(design))} at those values together; it can hold "
            f"{_text(reached[row] + origin)}"
        )
    least, most = model.input_range
    for row, index in np.argwhere((inputs < least) | (inputs > most))[:1]:
        needed = inputs[row, index]
        key, limit = ("input_min", least[index]) if needed < 0 else ("input_max", most[index])
        offset = 0.0 if model.operating_input is None else model.operating_input[index]
        bound = f"{key} is {limit:g}"
        if offset:
            bound = f"the limit is {offset + limit:g} ({bound}, from the operating input)"
        raise InputError(
            f"the plant cannot hold the set-point {_text(given[row])}: that takes a steady "
            f"{needed + offset:.6g} at {model.input_names[index]}, and {bound}"
        )


def set_point_text(design: Design, values: Values) -> str:
    """In the device's units."""
    return _text(set_point_origin(design.model) + values)


def _text(values: Floats) -> str:
    return ", ".join(f"{value:.6g}" for value in values[:12])


class Tracker(NamedTuple):
    """What the kernels need to turn K·x̂ into the input."""

    is_on: bool  # or else u = K·x̂
    B: Floats
    saturation: Floats  # a row of the least inputs, and one of the greatest
    starts: Ints
    feedforward: Floats  # a row for each start
    segment: Ints  # one number: the row in force


def new_tracker(design: Design, schedule: Schedule) -> Tracker:
    model, set_points = design.model, set_points_of(design, schedule)
    return Tracker(
        is_on=model.steers,
        B=np.ascontiguousarray(augmented(model).B),
        saturation=np.array(model.input_range),
        starts=set_points.starts,
        feedforward=set_points.feedforward,
        segment=np.zeros(1, np.int64),
    )


def command_set_point(tracker: Tracker, design: Design, set_point: Any) -> None:
    """In the device's units, from now on, for an end without a schedule. None changes nothing."""
    if set_point is not None:
        values = checked_set_point(design, set_point)
        last = np.searchsorted(tracker.starts, _NEVER) - 1  # of the rows that are not spare
        tracker.feedforward[last] = product(values, feedforward_gain(design).T)[0]


def load_schedule(tracker: Tracker, design: Design, schedule: Schedule, sample: int) -> None:
    """In place of the tracker's own, where `sample` is the next to be given an input."""
    past = max(0, bisect_left(schedule, sample, key=_start_of) - 1)
    set_points = set_points_of(design, schedule[past:])
    rows = len(set_points.starts)
    tracker.starts[:rows], tracker.starts[rows:] = set_points.starts, _NEVER
    tracker.feedforward[:rows] = set_points.feedforward
    tracker.segment[:] = set_points.segments(np.array([max(sample - 1, design.delay_samples)]))


@portable
def apply_tracking(tracker: Tracker, sample: int, u: Floats, predicted: Floats) -> None:
    """Turn K·x̂ into this sample's input, and (A + BK)·x̂ into the prediction that goes with it."""
    segment = tracker.segment[0]
    while segment + 1 < len(tracker.starts) and tracker.starts[segment + 1] <= sample:
        segment += 1
    tracker.segment[0] = segment
    for index in range(len(u)):
        feedback = u[index]
        u[index] = saturated_input(tracker, segment, index, feedback)
        for state in range(len(predicted)):
            predicted[state] += tracker.B[state, index] * (u[index] - feedback)


@portable
def saturated_input(tracker: Tracker, segment: int, index: int, feedback: float) -> float:
    """One input: its row of K·x̂ plus the feedforward, clipped to its range. A NaN stays a NaN."""
    wanted = feedback + tracker.feedforward[segment, index]
    if wanted < tracker.saturation[0, index]:
        return tracker.saturation[0, index]
    return tracker.saturation[1, index] if wanted > tracker.saturation[1, index] else wanted


def is_at_a_limit(inputs: Floats, least: Floats, most: Floats) -> NDArray[np.bool]:
    """For each row of inputs, whether any of them is."""
    return np.asarray(((inputs <= least) | (inputs >= most)).any(axis=1))
