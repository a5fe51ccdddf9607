"""Steady covariances: of any stable system, and of a design's parts on a perfect link."""

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Design, Model
from lqglink_common.kalman import delayed_gains, feedback
from lqglink_common.loads import extended

_DOUBLINGS = 48


def stationary_covariance(A: Floats, noise: Floats) -> Floats | None:
    """That of x⁺ = Ax + w, or None where A is not stable."""
    with np.errstate(all="ignore"):
        powers = squarings(A)
    return None if powers is None else stationary_sum(powers, noise)


def squarings(A: Floats) -> list[Floats] | None:
    """A, A², A⁴ and so on while they matter, or None if they do not die out."""
    powers: list[Floats] = []
    for _ in range(_DOUBLINGS):
        if not 1e-20 < (size := abs(A).max()) < 1e60:
            return powers if size <= 1e-20 else None
        powers.append(A)
        A = A @ A
    return None


def stationary_sum(powers: list[Floats], noise: Floats) -> Floats:
    """X = A·X·Aᵀ + noise"""
    for power in powers:
        noise = noise + power @ noise @ power.T
    return noise


def sensed_noise(model: Model, sensor_gain: Floats) -> Floats:
    """The noise on what the sensor knows: W, or that which drives its own filter's estimate."""
    if extended(model).C is None:
        return model.W
    return sensor_gain @ residual_covariance(model, sensor_gain) @ sensor_gain.T


def residual_covariance(model: Model, sensor_gain: Floats) -> Floats:
    """Of a measurement, about what the sensor expects of it."""
    model = extended(model)
    if model.C is None or model.V is None:
        return model.W
    moved = model.A @ sensor_gain
    powers = squarings(model.A - moved @ model.C) or []
    prior = stationary_sum(powers, model.W + moved @ model.V @ moved.T)
    return model.C @ prior @ model.C.T + model.V


def input_deviations(design: Design) -> Floats:
    """Of each input about its rest, from the noise alone and with no limits."""
    K, (closed_loop, corrections) = design.K[:, : design.model.states], own_loop(design)
    spread = stationary_covariance(closed_loop, corrections)
    return np.zeros(len(K)) if spread is None else np.sqrt(abs(np.diag(K @ spread @ K.T)))


def own_loop(design: Design) -> tuple[Floats, Floats]:
    """A + BK, and the covariance of a sample's corrections, without the loads: u cancels those."""
    own = slice(design.model.states)
    gain = delayed_gains(design)[-1][own]
    variances = (design.sigmas**2 + 1 / 12) * design.packets_per_sample
    return feedback(design, 1.0)[own, own], gain * variances @ gain.T
