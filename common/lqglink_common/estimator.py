"""The estimator: the time-invariant Kalman filter that runs at both ends of the link."""

from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, Ints, copy, multiply, product
from lqglink_common.coders.base import Coder
from lqglink_common.compiled import portable
from lqglink_common.design import Design
from lqglink_common.disturbances import Consensus, augmented, new_consensus
from lqglink_common.reference_tracking import Schedule, Tracker, apply_tracking, new_tracker

# A + BK is stable, so predicting over a longer gap than this changes nothing that matters.
LONGEST_COAST = 20_000


class Estimator(NamedTuple):
    closed_loop: Floats  # A + BK
    gain: Floats  # AᵈJ, for a correction that takes effect d samples after its measurement
    K: Floats
    estimate: Floats  # x̂
    control: Floats  # u
    tracker: Tracker
    consensus: Consensus
    symbols: Ints  # q; a coder may pad it with zeros
    dither: Floats  # δ
    scratch: Floats


def new_estimator(design: Design, coder: Coder, schedule: Schedule) -> Estimator:
    """It shares its symbols and dither with `coder`."""
    model = augmented(design.model)
    return Estimator(
        closed_loop=feedback(design, 1.0),
        gain=delayed_gains(design)[-1],
        K=np.ascontiguousarray(design.K),
        estimate=np.zeros(model.states),
        control=np.zeros(model.inputs),
        tracker=new_tracker(design, schedule),
        consensus=new_consensus(design),
        symbols=coder.symbols,
        dither=coder.dither[: design.rank],
        scratch=np.zeros(model.states),
    )


def feedback(design: Design, share: float) -> Floats:
    """A + share·BK"""
    model = augmented(design.model)
    return product(share * model.B, design.K, model.A)


def delayed_gains(design: Design) -> list[Floats]:
    """AʲJ, for j from 0 to the delay."""
    gains = [np.ascontiguousarray(design.filter_gain)]
    for _ in range(design.delay_samples):
        gains.append(product(augmented(design.model).A, gains[-1]))
    return gains


def closed_loop_dc_gain(design: Design) -> Floats:
    """From a constant feedforward to the equilibrium of x̂, with no input disturbance."""
    model, plant = design.model, slice(design.model.states)
    gain = np.linalg.solve(np.eye(model.states) - feedback(design, 1.0)[plant, plant], model.B)
    return np.pad(gain, ((0, design.K.shape[1] - model.states), (0, 0)))


def reset_to_equilibrium(estimator: Estimator, dc_gain: Floats) -> None:
    """x̂ stays there until the next packet, so the two ends need not do this at the same time."""
    feedforward = estimator.tracker.feedforward[estimator.tracker.segment]
    estimator.estimate[:] = product(dc_gain, feedforward.T).ravel()


@portable
def subtract_dither(estimator: Estimator, innovation: Floats) -> None:
    """ν = q − δ"""
    for component in range(len(innovation)):
        innovation[component] = estimator.symbols[component] - estimator.dither[component]


@portable
def add_consensus_term(estimator: Estimator, sign: float, values: Floats) -> None:
    """Add this end's term of the `Consensus` on the input disturbances, or subtract it."""
    gain, bound = estimator.consensus
    for index in range(len(bound)):
        size = min(max(estimator.estimate[index - len(bound)], -bound[index]), bound[index])
        for component in range(len(values)):
            values[component] += sign * gain[component, index] * size


@portable
def correct(estimator: Estimator, innovation: Floats, estimate: Floats) -> None:
    """x̂ ← x̂ + AᵈJ·ν"""
    for state in range(len(estimate)):
        for component in range(len(innovation)):
            estimate[state] += estimator.gain[state, component] * innovation[component]


@portable
def propagate(estimator: Estimator, dynamics: Floats, estimate: Floats) -> None:
    multiply(dynamics, estimate, estimator.scratch)
    copy(estimator.scratch, estimate)


@portable
def control_and_predict(estimator: Estimator, sample: int) -> None:
    """u = K·x̂, and x̂ ← (A + BK)·x̂, for the sample in which u takes effect."""
    multiply(estimator.K, estimator.estimate, estimator.control)
    propagate(estimator, estimator.closed_loop, estimator.estimate)
    if estimator.tracker.is_on:
        apply_tracking(estimator.tracker, sample, estimator.control, estimator.estimate)
