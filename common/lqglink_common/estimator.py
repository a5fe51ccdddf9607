"""The time-invariant Kalman filter that runs at both ends of the link."""

from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, Ints, copy, multiply, product
from lqglink_common.coders.base import Coder
from lqglink_common.compiled import kernel
from lqglink_common.design import Design
from lqglink_common.disturbances import Reminder, extended, new_reminder
from lqglink_common.reference_tracking import Schedule, Steering, new_steering, steer

# A + BK is stable, so predicting over a longer gap than this changes nothing that matters.
LONGEST_COAST = 20_000


class LinkFilter(NamedTuple):
    closed_loop: Floats  # A + BK
    gain: Floats  # AᵈJ, for a correction that takes effect d samples after its measurement
    K: Floats
    estimate: Floats  # x̂
    control: Floats  # u
    steering: Steering
    reminder: Reminder
    symbols: Ints  # q; a coder may pad it with zeros
    dither: Floats  # δ
    scratch: Floats


def feedback(design: Design, share: float) -> Floats:
    """A + share·BK"""
    model = extended(design.model)
    return product(share * model.B, design.K, model.A)


def delayed_gains(design: Design) -> list[Floats]:
    """AʲJ, for j from 0 to the delay."""
    gains = [np.ascontiguousarray(design.filter_gain)]
    for _ in range(design.delay_samples):
        gains.append(product(extended(design.model).A, gains[-1]))
    return gains


def settling_gain(design: Design) -> Floats:
    """From a set-point's shift to the x̂ that rests under it, with no load."""
    model, own = design.model, slice(design.model.states)
    rest = np.linalg.solve(np.eye(model.states) - feedback(design, 1.0)[own, own], model.B)
    return np.pad(rest, ((0, design.K.shape[1] - model.states), (0, 0)))


def restart_at_rest(link: LinkFilter, settling: Floats) -> None:
    """There it stays until the next packet, so the two ends need not do this at the same time."""
    link.estimate[:] = product(settling, link.steering.shifts[link.steering.place].T).ravel()


def new_filter(design: Design, coder: Coder, schedule: Schedule) -> LinkFilter:
    """A filter that shares its symbols and dither with `coder`."""
    model = extended(design.model)
    return LinkFilter(
        closed_loop=feedback(design, 1.0),
        gain=delayed_gains(design)[-1],
        K=np.ascontiguousarray(design.K),
        estimate=np.zeros(model.states),
        control=np.zeros(model.inputs),
        steering=new_steering(design, schedule),
        reminder=new_reminder(design),
        symbols=coder.symbols,
        dither=coder.dither[: design.rank],
        scratch=np.zeros(model.states),
    )


@kernel
def subtract_dither(link: LinkFilter, innovation: Floats) -> None:
    """ν = q − δ"""
    for component in range(len(innovation)):
        innovation[component] = link.symbols[component] - link.dither[component]


@kernel
def remind(link: LinkFilter, sign: float, values: Floats) -> None:
    """Add the trace of this end's estimate of the loads, or take it off."""
    gain, reach = link.reminder
    for load in range(len(reach)):
        size = min(max(link.estimate[load - len(reach)], -reach[load]), reach[load])
        for component in range(len(values)):
            values[component] += sign * gain[component, load] * size


@kernel
def correct(link: LinkFilter, innovation: Floats, estimate: Floats) -> None:
    """x̂ ← x̂ + AᵈJ·ν"""
    for state in range(len(estimate)):
        for component in range(len(innovation)):
            estimate[state] += link.gain[state, component] * innovation[component]


@kernel
def propagate(link: LinkFilter, dynamics: Floats, estimate: Floats) -> None:
    multiply(dynamics, estimate, link.scratch)
    copy(link.scratch, estimate)


@kernel
def control_and_predict(link: LinkFilter, sample: int) -> None:
    """u = K·x̂, and x̂ ← (A + BK)·x̂, for the sample in which u takes effect."""
    multiply(link.K, link.estimate, link.control)
    propagate(link, link.closed_loop, link.estimate)
    if link.steering.is_on:
        steer(link.steering, sample, link.control, link.estimate)
