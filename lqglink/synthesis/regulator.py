"""The part of a design that does not depend on the target.

That is the LQR gain, the equilibrium for a set-point, and the sensor's own Kalman filter. A plant
that has none of these is refused, with the mode that is to blame, unless it can do without it.
"""

import logging
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.modes import (
    CLEARLY_GROWING,
    described_modes,
    reductions,
    unobservable_modes,
    weakest_mode,
)
from lqglink_common.arrays import Floats, covariance_root
from lqglink_common.design import Model
from lqglink_common.disturbances import augmented, disturbance_selector
from lqglink_common.errors import InputError
from lqglink_common.reference_tracking import tracked_labels, tracked_rows

log = logging.getLogger("lqglink")

_ROUND_OFF = 1e-9
_MOST_MODES = 3  # in one message
_LEAST_DECAY = 1e-12  # in a sample; a closed loop with less is stable by round-off alone

# Noise that a filter assumes on modes which have none, so that it still corrects them.
_FICTITIOUS_NOISE = 1e-9

# What to say of a mode, and what to change.
_UNMOVED = (
    "cannot be stabilised: no input in B moves {}, which does not decay. Check A and B, or add an "
    "input for it. If it does not matter, take it out of Q, C and track, and it is left out"
)
_UNWEIGHTED = (
    "is not detectable: Q puts no cost on {}, which does not decay, so no gain is best. Give it a "
    "weight in Q"
)
_UNMEASURED = (
    "is not detectable: no output in C shows {}, which does not decay. Add a row to C that "
    "measures it. If it does not matter, take it out of Q and track, and it is left out"
)
_BARELY_MOVED = "cannot be stabilised: B barely moves {}. Check A and B, or add an input for it"
_BARELY_MEASURED = "is not detectable: C and V barely show {}. Add a row to C that measures it"


class _ModeAtFault(Exception):
    """A refusal that leaving out a mode may cure. Its text is only worked out if it is shown."""

    def __init__(
        self, complaint: str, model: Model, A: Floats, rows: Floats, modes: list[complex]
    ) -> None:
        self._facts = complaint, model, A, rows, modes

    def explained(self) -> InputError:
        complaint, model, A, rows, modes = self._facts
        modes = modes or [weakest_mode(A, rows)]
        first, *others = islice(described_modes(model, A, rows, modes), _MOST_MODES)
        also = f". The same holds for {', and for '.join(others)}" * bool(others)
        return InputError(f"the plant {complaint.format(first)}{also}")


class _Untrackable(Exception):
    """An integrator that does not matter, such as a longitude, may be what rules out a steady
    speed. So leaving out a mode may cure this refusal too."""

    def explained(self) -> InputError:
        return InputError(
            f"track: at rest, {self} can only be 0, whatever the steady input; track another "
            "state or output"
        )


@dataclass(frozen=True, eq=False)
class Regulator:
    """Those before `scale` are in the user's units, and those after it for the state x / scale."""

    model: Model
    K: Floats
    G: Floats
    sensor_gain: Floats
    equilibrium: Floats | None
    min_cost: float
    scale: Floats
    A: Floats
    noise_root: Floats  # of the noise on what the sensor knows: W, or W̃ behind its own filter
    weight_root: Floats  # of Θ = KᵀGK


_Outcome = Regulator | _ModeAtFault | _Untrackable


def regulate(model: Model) -> Regulator:
    """The regulator's own model lacks any mode that is in the way and that nothing depends on."""
    outcome, notice = _attempt(model), None
    if not _is_sound(outcome):
        outcome, notice = _best_of_reductions(model, outcome)
    if not isinstance(outcome, Regulator):
        raise outcome.explained()
    if notice:
        log.warning("%s", notice)
    return outcome


def _best_of_reductions(model: Model, outcome: _Outcome) -> tuple[_Outcome, str | None]:
    """The first that is sound. Else the first that works at all, or the fault that remains."""
    notice = None
    for reduction in reductions(model):
        try:
            other = _attempt(reduction.model)
        except InputError as error:
            if isinstance(outcome, Regulator) or not model.Q.any():
                continue
            remains = f"This is about the part of the plant that is kept. {reduction.notice}"
            raise InputError(f"{error}. {remains}") from None
        if _is_sound(other):
            return other, reduction.notice
        if not isinstance(outcome, Regulator):
            outcome, notice = other, reduction.notice
    return outcome, notice


def _attempt(model: Model) -> _Outcome:
    try:
        return _regulate(model)
    except (_ModeAtFault, _Untrackable) as fault:
        return fault


def _is_sound(outcome: _Outcome) -> bool:
    if not isinstance(outcome, Regulator):
        return False
    model = outcome.model
    closed_loop = model.A + model.B @ outcome.K[:, : model.states]
    return linear.spectral_radius(closed_loop) < 1 - _LEAST_DECAY


def _regulate(model: Model) -> Regulator:
    if not model.W.any():
        raise InputError(
            "W is zero, so there is no noise for the link to report; give a W above zero"
        )
    # With u = v − R⁻¹Nᵀx the cost has no cross term, and the plant is this much closed already.
    first_gain = (
        np.zeros_like(model.B.T) if model.N is None else -np.linalg.solve(model.R, model.N.T)
    )
    own_A, own_Q = model.A + model.B @ first_gain, model.Q - first_gain.T @ model.R @ first_gain
    if not model.Q.any() and linear.is_stable(model.A):
        raise InputError("Q is zero, so doing nothing is best; give a Q above zero")
    scale = linear.state_scale(model, model.A, model.Q)
    A, B = model.A * scale / scale[:, None], model.B / scale[:, None]
    own_A = own_A * scale / scale[:, None]
    noise_root = covariance_root(model.W) / scale[:, None]
    state_root, input_root = covariance_root(own_Q) * scale[:, None], covariance_root(model.R)
    if unmoved := linear.unreached_modes(A, B):
        raise _ModeAtFault(_UNMOVED, model, A.T, B.T, unmoved)
    # An unstable mode that costs nothing is merely mirrored, but a marginal one has no best gain.
    unweighted = [
        z for z in linear.unreached_modes(own_A.T, state_root) if abs(z) < CLEARLY_GROWING
    ]
    if unweighted:
        raise _unweighted(model, own_A, state_root, unweighted)
    try:
        dual_gain, value_root = linear.kalman(own_A.T, B.T, state_root, input_root)
    except linear.Unsolved:
        _, unweighted = unobservable_modes(own_A, state_root.T, lambda z: abs(z) < CLEARLY_GROWING)
        if unweighted:
            raise _unweighted(model, own_A, state_root, unweighted) from None
        raise _ModeAtFault(_BARELY_MOVED, model, A.T, B.T, []) from None
    K = first_gain * scale - dual_gain.T @ own_A
    G_root = linear.narrowed(B.T @ value_root, input_root)
    weight_root = K.T @ G_root
    min_cost = float(np.sum((value_root.T @ noise_root) ** 2))

    # The closed loop is the better guide to units: a chain of integrators drifts without bound.
    K, rough_scale = K / scale, scale
    scale = linear.state_scale(model, model.A + model.B @ K, model.Q + K.T @ model.R @ K)
    change = (scale / rough_scale)[:, None]
    A, noise_root, weight_root = A * change.T / change, noise_root / change, weight_root * change

    equilibrium = None if model.track is None else _equilibrium_gain(model, K, G_root, scale)
    if model.load is not None:
        # K becomes [K, −I]. In its units a disturbance weighs about as much as the state.
        inlet, whole = disturbance_selector(model), augmented(model)
        disturbance_root = inlet.T @ G_root
        units = (np.linalg.norm(weight_root) or 1.0) / np.linalg.norm(disturbance_root, axis=1)
        K, scale = np.hstack([K, 0.0 - inlet]), np.concatenate([scale, units])
        weight_root = np.vstack([weight_root, -disturbance_root * units[:, None]])
        A, noise_root = whole.A * scale / scale[:, None], covariance_root(whole.W) / scale[:, None]
    sensor_gain, noise_root, error_root = sensor_filter(model, A, noise_root, scale)
    min_cost += float(np.sum((weight_root.T @ error_root) ** 2))
    return Regulator(
        model=model,
        K=K,
        G=G_root @ G_root.T,
        sensor_gain=sensor_gain * scale[:, None],
        equilibrium=equilibrium,
        min_cost=min_cost,
        scale=scale,
        A=A,
        noise_root=noise_root,
        weight_root=weight_root,
    )


def _unweighted(model: Model, A: Floats, state_root: Floats, modes: list[complex]) -> _ModeAtFault:
    keys = " and ".join(key for key in ("C", "track") if getattr(model, key) is not None)
    advice = f". If it does not matter, take it out of {keys}, and it is left out" * bool(keys)
    return _ModeAtFault(_UNWEIGHTED + advice, model, A, state_root.T, modes)


def _equilibrium_gain(model: Model, K: Floats, G_root: Floats, scale: Floats) -> Floats:
    """From a set-point r to the x and u with (A − I)x + Bu = 0 and Hx = r, at the least cost.

    Each equilibrium is that of u = Kx + v for a steady v, and costs vᵀGv.
    """
    rows, inputs = tracked_rows(model) * scale, np.linalg.inv(G_root.T)
    units = abs(rows).max(axis=1)
    units[units == 0] = 1.0
    closed_loop = (model.A + model.B @ K) * scale / scale[:, None]
    pushed = model.B @ inputs / scale[:, None]
    states = np.linalg.solve(np.eye(model.states) - closed_loop, pushed)
    least = _ROUND_OFF * max(np.linalg.norm(states), np.linalg.norm(pushed))
    states[abs(states) < least] = 0.0
    tracked = rows / units[:, None] @ states
    if not (size := np.linalg.norm(tracked, 2)) > least:
        raise _Untrackable(" and ".join(tracked_labels(model)))
    choice = np.linalg.pinv(tracked, least / size) / units
    states = scale[:, None] * states @ choice
    held = K @ states + inputs @ choice
    held[abs(held) < _ROUND_OFF * abs(inputs @ choice)] = 0.0  # It must not pass a limit of 0.
    return np.vstack([states, held])


class SensorFilter(NamedTuple):
    """For noisy outputs and for input disturbances, in the regulator's units."""

    gain: Floats
    driving_root: Floats  # of the noise that drives its estimate
    error_root: Floats


def sensor_filter(model: Model, A: Floats, noise_root: Floats, scale: Floats) -> SensorFilter:
    """The last three have the input disturbances after the plant's own states."""
    own, disturbances = slice(model.states), len(A) - model.states
    if model.C is None or model.V is None:
        if not disturbances:
            return SensorFilter(np.zeros((len(A), 0)), noise_root, np.zeros((len(A), 0)))
        gain, driving_root, error_root = _of_disturbances(A[own, own.stop :], noise_root)
        return SensorFilter(gain / scale[own], driving_root, error_root)
    C = model.C * scale[own]
    if hidden := linear.unreached_modes(A[own, own].T, C.T):
        raise _ModeAtFault(_UNMEASURED, model, A[own, own], C, hidden)
    C = np.pad(C, ((0, 0), (0, disturbances)))
    if disturbances and linear.unreached_modes(A.T, C.T):
        raise InputError(
            "load: the outputs in C cannot tell each steady load from the others and from the "
            "plant's own state; measure more, or set load to 0 for some inputs"
        )
    return _of_outputs(model, A, C, noise_root, covariance_root(model.V))


def _of_disturbances(B: Floats, noise_root: Floats) -> SensorFilter:
    """Where the state is measured, each step shows the disturbances through the noise w."""
    states, disturbances = B.shape
    if linear.unreached_modes(np.eye(disturbances), B.T):
        raise InputError(
            "load: some inputs act alike or not at all, so their loads cannot be told apart; set "
            "load to 0 for those"
        )
    w_root, d_root = noise_root[:states], noise_root[states:]
    moves, gain = B.any(axis=1) | w_root.any(axis=1), np.zeros((disturbances, states))
    try:
        gain[:, moves], prior = linear.kalman(np.eye(disturbances), B[moves], d_root, w_root[moves])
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
        fictitious = _FICTITIOUS_NOISE * np.linalg.norm(process_root) * np.eye(len(A))
        assumed = np.hstack([process_root, fictitious])
    try:
        gain, prior = linear.kalman(A, C, assumed, noise_root)
    except linear.Unsolved:
        raise _ModeAtFault(_BARELY_MEASURED, model, A, C, []) from None
    driving = linear.narrowed(gain @ C @ prior, gain @ noise_root)
    if len(quiet):  # On a marginal mode, all of that is owed to the fictitious noise.
        marginal = linear.mode_rows(quiet @ A @ quiet.T, lambda z: z < CLEARLY_GROWING) @ quiet
        driving -= marginal.T @ marginal @ driving
    return SensorFilter(gain, driving, linear.posterior_root(prior, C, gain, noise_root))
