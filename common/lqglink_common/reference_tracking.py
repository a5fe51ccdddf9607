"""Reference tracking: u = sat(K·x̂ + F·r), with the feedforward F·r for a set-point r.

Both ends apply the feedforward and the saturation, or the sensor's estimator would run open loop.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, Ints, product
from lqglink_common.compiled import portable
from lqglink_common.design import Design
from lqglink_common.disturbances import augmented
from lqglink_common.errors import InputError

# A row for each change: the sample from which it holds, and then the set-point. Before the first
# change it is zero.
Schedule = Sequence[Sequence[float]]

TOLERANCE = 1e-5  # of a set-point's size, which covers its rounding to a float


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
            "a set-point needs `track` in the problem, or --track, to name the states to command"
        )
    return [design.model.state_names[state] for state in design.model.track]


def checked_set_point(design: Design, set_point: Any) -> Floats:
    """As one row."""
    names = tracked_names(design)
    try:
        values = np.zeros((1, len(names)))
        np.copyto(values, np.asarray(set_point).reshape(values.shape))
    except (TypeError, ValueError):
        raise InputError(
            f"a set-point has one number for each of {', '.join(names)}, and not {set_point!r:.200}"
        ) from None
    check_holdable(design, values)
    return values


def check_holdable(design: Design, values: Floats) -> None:
    """Each row is a set-point."""
    model, equilibrium = design.model, equilibrium_gain(design)
    for row in values[~(abs(values) <= 1e30).all(axis=1)][:1]:
        raise InputError(f"a set-point must be finite and within ±1e30, not {_text(row)}")
    reached, inputs = (
        values @ equilibrium[list(model.track or ())].T,
        values @ equilibrium[model.states :].T,
    )
    is_off = abs(reached - values) > TOLERANCE * abs(values).sum(axis=1, keepdims=True)
    for row in np.flatnonzero(is_off.any(axis=1))[:1]:
        raise InputError(
            f"the plant cannot hold the set-point {_text(values[row])}: no steady input keeps "
            f"{' and '.join(tracked_names(design))} at those values together; it can hold "
            f"{_text(reached[row])}"
        )
    least, most = model.input_range
    for row, index in np.argwhere((inputs < least) | (inputs > most))[:1]:
        needed = inputs[row, index]
        key, limit = ("input_min", least[index]) if needed < 0 else ("input_max", most[index])
        raise InputError(
            f"the plant cannot hold the set-point {_text(values[row])}: that takes a steady "
            f"{needed:.6g} at {model.input_names[index]}, and {key} is {limit:g}"
        )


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
    """From now on, for an end without a schedule. None leaves it as it is."""
    if set_point is not None:
        values = checked_set_point(design, set_point)
        tracker.feedforward[-1:] = product(values, feedforward_gain(design).T)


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
