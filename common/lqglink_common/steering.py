"""What stands between K·x̂ and the input: a set-point's shift, and the limits.

Both ends apply it, or the sensor's filter would run open loop.
"""

from typing import Any, NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, Ints, product
from lqglink_common.compiled import kernel
from lqglink_common.design import Design
from lqglink_common.loads import extended
from lqglink_common.set_points import Schedule, checked_set_point, set_points_of, shift_gain


class Steering(NamedTuple):
    is_on: bool
    B: Floats
    limits: Floats  # a row of the least inputs, and one of the greatest
    starts: Ints
    shifts: Floats  # a row for each start
    place: Ints  # one number: the row in force


def new_steering(design: Design, schedule: Schedule) -> Steering:
    model, set_points = design.model, set_points_of(design, schedule)
    return Steering(
        is_on=model.steers,
        B=np.ascontiguousarray(extended(model).B),
        limits=np.array(model.input_range),
        starts=set_points.starts,
        shifts=set_points.shifts,
        place=np.zeros(1, np.int64),
    )


def command(steering: Steering, design: Design, set_point: Any) -> None:
    """From now on, for an end without a schedule. None leaves it as it is."""
    if set_point is not None:
        steering.shifts[-1:] = product(checked_set_point(design, set_point), shift_gain(design).T)


@kernel
def steered(steering: Steering, place: int, index: int, plain: float) -> float:
    """One input, from its row of K·x̂. What is no number stays so."""
    wanted = plain + steering.shifts[place, index]
    if wanted < steering.limits[0, index]:
        return steering.limits[0, index]
    return steering.limits[1, index] if wanted > steering.limits[1, index] else wanted


@kernel
def steer(steering: Steering, sample: int, u: Floats, predicted: Floats) -> None:
    """Turn K·x̂ into this sample's input, and (A + BK)·x̂ into the prediction that goes with it."""
    place = steering.place[0]
    while place + 1 < len(steering.starts) and steering.starts[place + 1] <= sample:
        place += 1
    steering.place[0] = place
    for index in range(len(u)):
        plain = u[index]
        u[index] = steered(steering, place, index, plain)
        for state in range(len(predicted)):
            predicted[state] += steering.B[state, index] * (u[index] - plain)
