"""The sensor's own filter, for noisy outputs and for loads. All is in the regulator's units."""

from typing import NamedTuple

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.modes import CLEARLY_GROWING, mode_text, refuse_modes, weakest_mode
from lqglink_common.arrays import Floats, covariance_root
from lqglink_common.design import Model
from lqglink_common.errors import InputError

# Noise that a filter assumes on modes which have none, so that it still corrects them.
_STIR = 1e-9


class SensorFilter(NamedTuple):
    gain: Floats
    driving_root: Floats  # of the noise that drives its estimate
    error_root: Floats


def sensor_filter(model: Model, A: Floats, noise_root: Floats, scale: Floats) -> SensorFilter:
    """The last three have the loads after the plant's own states."""
    own, loads = slice(model.states), len(A) - model.states
    if model.C is None or model.V is None:
        if not loads:
            return SensorFilter(np.zeros((len(A), 0)), noise_root, np.zeros((len(A), 0)))
        gain, driving_root, error_root = _of_loads(A[own, own.stop :], noise_root)
        return SensorFilter(gain / scale[own], driving_root, error_root)
    C = model.C * scale[own]
    hidden = linear.unreached_modes(A[own, own].T, C.T)
    refuse_modes(model, hidden, "is not detectable: no output in C shows")
    C = np.pad(C, ((0, 0), (0, loads)))
    if loads and linear.unreached_modes(A.T, C.T):
        raise InputError(
            "load: the outputs in C cannot tell each steady load from the others and from the "
            "plant's own state; measure more, or set load to 0 for some inputs"
        )
    return _of_outputs(model, A, C, noise_root, covariance_root(model.V))


def _of_loads(B: Floats, noise_root: Floats) -> SensorFilter:
    """Where the state is measured, each step of it shows the loads through the noise w."""
    states, loads = B.shape
    if linear.unreached_modes(np.eye(loads), B.T):
        raise InputError(
            "load: some inputs act alike or not at all, so their loads cannot be told apart; set "
            "load to 0 for those"
        )
    w_root, d_root = noise_root[:states], noise_root[states:]
    moves, gain = B.any(axis=1) | w_root.any(axis=1), np.zeros((loads, states))
    try:
        gain[:, moves], prior = linear.kalman(np.eye(loads), B[moves], d_root, w_root[moves])
    except linear.Unsolved:
        raise InputError("load is too small beside W to be followed; raise it") from None
    gain = np.vstack([np.eye(states), gain])
    driving_root = linear.narrowed(gain @ B @ prior, gain @ w_root)
    return SensorFilter(gain, driving_root, np.pad(prior, ((states, 0), (0, 0))))


def _of_outputs(
    model: Model, A: Floats, C: Floats, process_root: Floats, noise_root: Floats
) -> SensorFilter:
    assumed, quiet = process_root, linear.quiet_rows(A, process_root)
    if len(quiet):
        stir = _STIR * np.linalg.norm(process_root) * np.eye(len(A))
        assumed = np.hstack([process_root, stir])
    try:
        gain, prior = linear.kalman(A, C, assumed, noise_root)
    except linear.Unsolved:
        mode = mode_text(model, weakest_mode(A.T, C.T))
        raise InputError(f"the plant is not detectable: C and V barely show {mode}") from None
    driving = linear.narrowed(gain @ C @ prior, gain @ noise_root)
    if len(quiet):  # On a marginal mode, all of that is owed to the stirring.
        marginal = linear.mode_rows(quiet @ A @ quiet.T, lambda z: z < CLEARLY_GROWING) @ quiet
        driving -= marginal.T @ marginal @ driving
    return SensorFilter(gain, driving, linear.posterior_root(prior, C, gain, noise_root))
