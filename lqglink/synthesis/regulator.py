"""The part of a design that does not depend on the target: LQR, and the sensor's own filter."""

from dataclasses import dataclass

import numpy as np

from lqglink.synthesis import linear
from lqglink_common.arrays import Floats, covariance_root
from lqglink_common.design import Model
from lqglink_common.errors import InputError

# Noise that a filter assumes on modes which have none, so that it still corrects them.
_SENSOR_FILTER_STIR = 1e-9
# Round-off moves a repeated marginal mode by the square root of itself.
_CLEARLY_GROWING = 1 + 1e-6


@dataclass(frozen=True, eq=False)
class Regulator:
    """`K`, `G` and `sensor_gain` are in the user's units; the rest are for the state x / scale."""

    model: Model
    K: Floats
    G: Floats
    sensor_gain: Floats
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
    _refuse_modes(model, linear.unreached_modes(A, B), "cannot be stabilised: no input in B moves")
    # An unstable mode that costs nothing is merely mirrored, but a marginal one has no best gain.
    unweighted = [
        z for z in linear.unreached_modes(own_A.T, state_root) if abs(z) < _CLEARLY_GROWING
    ]
    _refuse_modes(model, unweighted, "is not detectable: Q puts no cost on")
    try:
        dual_gain, value_root = linear.kalman(own_A.T, B.T, state_root, input_root)
    except linear.Unsolved:
        mode = _mode_text(model, _weakest_mode(A, B))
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

    sensor_gain = np.zeros((model.states, 0))
    if model.C is not None and model.V is not None:
        sensor_gain, noise_root, error_root = _sensor_filter(
            model, A, model.C * scale, noise_root, covariance_root(model.V)
        )
        min_cost += float(np.sum((weight_root.T @ error_root) ** 2))
    return Regulator(
        model=model,
        K=K,
        G=G_root @ G_root.T,
        sensor_gain=sensor_gain * scale[:, None],
        min_cost=min_cost,
        scale=scale,
        A=A,
        noise_root=noise_root,
        weight_root=weight_root,
    )


def _sensor_filter(
    model: Model, A: Floats, C: Floats, process_root: Floats, noise_root: Floats
) -> tuple[Floats, Floats, Floats]:
    """Its gain, a root of the noise that drives its estimate, and a root of its error."""
    _refuse_modes(
        model, linear.unreached_modes(A.T, C.T), "is not detectable: no output in C shows"
    )
    assumed, quiet = process_root, linear.quiet_rows(A, process_root)
    if len(quiet):
        stir = _SENSOR_FILTER_STIR * np.linalg.norm(process_root) * np.eye(len(A))
        assumed = np.hstack([process_root, stir])
    try:
        gain, prior = linear.kalman(A, C, assumed, noise_root)
    except linear.Unsolved:
        mode = _mode_text(model, _weakest_mode(A.T, C.T))
        raise InputError(f"the plant is not detectable: C and V barely show {mode}") from None
    driving = linear.narrowed(gain @ C @ prior, gain @ noise_root)
    if len(quiet):  # On a marginal mode, all of that is owed to the stirring.
        marginal = linear.mode_rows(quiet @ A @ quiet.T, lambda z: z < _CLEARLY_GROWING) @ quiet
        driving -= marginal.T @ marginal @ driving
    return gain, driving, linear.posterior_root(prior, C, gain, noise_root)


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


def _refuse_modes(model: Model, modes: list[complex], complaint: str) -> None:
    for mode in modes[:1]:
        raise InputError(f"the plant {complaint} {_mode_text(model, mode)}, which does not decay")


def _weakest_mode(A: Floats, B: Floats) -> complex:
    modes = np.linalg.eigvals(A)
    lasting = modes[abs(modes) >= min(0.999, abs(modes).max())]
    identity = np.eye(len(A))
    return complex(min(lasting, key=lambda z: np.linalg.norm(np.hstack([A - z * identity, B]), -2)))


def _mode_text(model: Model, mode: complex) -> str:
    def number(value: complex) -> str:
        pair = f" ± {abs(value.imag):.6g}j" if abs(value.imag) > 1e-9 * abs(value) else ""
        return f"{value.real:.6g}{pair}"

    if model.dt is None:
        return f"the mode z = {number(mode)}"
    return f"the mode z = {number(mode)} (s = {number(np.log(mode) / model.dt)} per second)"
