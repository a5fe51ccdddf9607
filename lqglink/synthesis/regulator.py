"""The part of a design that does not depend on the target: LQR, and the sensor's own filter."""

from dataclasses import dataclass

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.modes import CLEARLY_GROWING, mode_text, refuse_modes, weakest_mode
from lqglink.synthesis.rests import rest_for
from lqglink.synthesis.sensor_filter import sensor_filter
from lqglink_common.arrays import Floats, covariance_root
from lqglink_common.design import Model
from lqglink_common.errors import InputError
from lqglink_common.loads import extended, load_inlet


@dataclass(frozen=True, eq=False)
class Regulator:
    """Those before `scale` are in the user's units, and those after it for the state x / scale."""

    model: Model
    K: Floats
    G: Floats
    sensor_gain: Floats
    rest: Floats | None
    min_cost: float
    scale: Floats
    A: Floats
    noise_root: Floats  # of the noise on what the sensor knows: W, or W̃ behind its own filter
    weight_root: Floats  # of Θ = KᵀGK


def regulate(model: Model) -> Regulator:
    if not model.W.any():
        raise InputError("W is zero, so there is no noise to send news of; give a W above zero")
    # With u = v − R⁻¹Nᵀx the cost has no cross term, and the plant is this much closed already.
    first_gain = (
        np.zeros_like(model.B.T) if model.N is None else -np.linalg.solve(model.R, model.N.T)
    )
    own_A, own_Q = model.A + model.B @ first_gain, model.Q - first_gain.T @ model.R @ first_gain
    if not model.Q.any() and linear.is_stable(model.A):
        raise InputError("Q is zero, so doing nothing is best; give a Q above zero")
    scale = _state_scale(model, model.A, model.Q)
    A, B = model.A * scale / scale[:, None], model.B / scale[:, None]
    own_A = own_A * scale / scale[:, None]
    noise_root = covariance_root(model.W) / scale[:, None]
    state_root, input_root = covariance_root(own_Q) * scale[:, None], covariance_root(model.R)
    refuse_modes(model, linear.unreached_modes(A, B), "cannot be stabilised: no input in B moves")
    # An unstable mode that costs nothing is merely mirrored, but a marginal one has no best gain.
    unweighted = [
        z for z in linear.unreached_modes(own_A.T, state_root) if abs(z) < CLEARLY_GROWING
    ]
    refuse_modes(model, unweighted, "is not detectable: Q puts no cost on")
    try:
        dual_gain, value_root = linear.kalman(own_A.T, B.T, state_root, input_root)
    except linear.Unsolved:
        mode = mode_text(model, weakest_mode(A, B))
        raise InputError(f"the plant cannot be stabilised: B barely moves {mode}") from None
    K = first_gain * scale - dual_gain.T @ own_A
    G_root = linear.narrowed(B.T @ value_root, input_root)
    weight_root = K.T @ G_root
    min_cost = float(np.sum((value_root.T @ noise_root) ** 2))

    # The closed loop is the better guide to units: a chain of integrators drifts without bound.
    K, rough_scale = K / scale, scale
    scale = _state_scale(model, model.A + model.B @ K, model.Q + K.T @ model.R @ K)
    change = (scale / rough_scale)[:, None]
    A, noise_root, weight_root = A * change.T / change, noise_root / change, weight_root * change

    rest = None if model.track is None else rest_for(model, K, G_root, scale)
    if model.load is not None:
        # K becomes [K, −I]. In its units a load weighs about as much as the whole state.
        inlet, whole = load_inlet(model), extended(model)
        load_root = inlet.T @ G_root
        units = (np.linalg.norm(weight_root) or 1.0) / np.linalg.norm(load_root, axis=1)
        K, scale = np.hstack([K, 0.0 - inlet]), np.concatenate([scale, units])
        weight_root = np.vstack([weight_root, -load_root * units[:, None]])
        A, noise_root = whole.A * scale / scale[:, None], covariance_root(whole.W) / scale[:, None]
    sensor_gain, noise_root, error_root = sensor_filter(model, A, noise_root, scale)
    min_cost += float(np.sum((weight_root.T @ error_root) ** 2))
    return Regulator(
        model=model,
        K=K,
        G=G_root @ G_root.T,
        sensor_gain=sensor_gain * scale[:, None],
        rest=rest,
        min_cost=min_cost,
        scale=scale,
        A=A,
        noise_root=noise_root,
        weight_root=weight_root,
    )


def _state_scale(model: Model, A: Floats, Q: Floats) -> Floats:
    """Units in which each state is about as easy to move as to see, whatever the user's were."""
    A = A / max(1.0, linear.spectral_radius(A))
    pushed = model.B @ np.linalg.solve(model.R, model.B.T)
    moved, noisy, seen = (_gramian_diagonal(*p) for p in ((A, pushed), (A, model.W), (A.T, Q)))
    # Each product with `seen` is free of units, so the sum weighs inputs and noise alike.
    reach = moved / (moved @ seen or 1.0) + noisy / (noisy @ seen or 1.0)
    if not (reach * seen).any():
        return np.where(reach > 0, np.sqrt(reach), 1.0)
    # A state that is only moved, or only seen, is scaled by that alone.
    floor = 1e-8 * (reach * seen).max()
    squared = np.ones(model.states)
    squared[seen > 0] = np.sqrt(floor) / seen[seen > 0]
    squared[reach > 0] = (reach / np.sqrt(reach * seen + floor))[reach > 0]
    return 2.0 ** np.round(np.log2(squared) / 2)


def _gramian_diagonal(A: Floats, gramian: Floats) -> Floats:
    for _ in range(8):
        gramian, A = gramian + A @ gramian @ A.T, A @ A
    return abs(np.diag(gramian))
