"""Lyapunov and Riccati equations that hold up on stiff, singular and badly scaled plants."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Model

# A mode this close to the unit circle does not decay for any practical purpose.
STABILITY_MARGIN = 1e-9
SPREAD = 1e-3  # Round-off moves the modes of a chain of integrators by less.

_NEWTON_STEPS, _DOUBLINGS = 100, 24
_WIDE = 128  # columns; up to there, a root is quicker to carry on than to narrow
_TRACE = 1e-7  # of the strongest noise's deviation


class Unsolved(ArithmeticError):
    """A numerical method gave no answer that can be trusted."""


def spectral_radius(A: Floats) -> float:
    return float(abs(np.linalg.eigvals(A)).max())


def is_stable(A: Floats) -> bool:
    return spectral_radius(A) < 1 - STABILITY_MARGIN


def growth_bits(A: Floats) -> float:
    """The least that any scheme must send per step of A, to hold its unstable modes."""
    return float(np.log2(np.maximum(1.0, abs(np.linalg.eigvals(A)))).sum())


def state_scale(model: Model, A: Floats, Q: Floats) -> Floats:
    """Units in which each state is about as easy to move as to see, whatever the user's were."""
    reach, seen = reach_and_weight(model, A, Q)
    if not (reach * seen).any():
        return np.where(reach > 0, np.sqrt(reach), 1.0)
    # A state that is only moved, or only seen, is scaled by that alone.
    floor = 1e-8 * (reach * seen).max()
    squared = np.ones(model.states)
    squared[seen > 0] = np.sqrt(floor) / seen[seen > 0]
    squared[reach > 0] = (reach / np.sqrt(reach * seen + floor))[reach > 0]
    return 2.0 ** np.round(np.log2(squared) / 2)


def reach_and_weight(model: Model, A: Floats, Q: Floats) -> tuple[Floats, Floats]:
    """For each state, the variance that inputs and noise give it, and the cost of a unit of it."""
    A = A / max(1.0, spectral_radius(A))
    pushed = model.B @ np.linalg.solve(model.R, model.B.T)
    moved, noisy, seen = (gramian_diagonal(*p) for p in ((A, pushed), (A, model.W), (A.T, Q)))
    # Each product with `seen` is free of units, so the sum weighs inputs and noise alike.
    return moved / (moved @ seen or 1.0) + noisy / (noisy @ seen or 1.0), seen


def gramian_diagonal(A: Floats, gramian: Floats) -> Floats:
    """Over 256 samples."""
    for _ in range(8):
        gramian, A = gramian + A @ gramian @ A.T, A @ A
    return abs(np.diag(gramian))


def narrowed(*roots: Floats) -> Floats:
    """One root, with no more columns than rows, of the sum of F·Fᵀ over `roots`."""
    return np.asarray(np.linalg.qr(np.concatenate(roots, axis=1).T, mode="r")).T


def stationary_root(A: Floats, root: Floats) -> Floats:
    """A root of X = A·X·Aᵀ + root·rootᵀ.

    Each pass doubles the terms summed. Roots keep the small directions of X accurate, which is
    where the cost lies when the target is near the minimum.
    """
    for _ in range(48):
        size = abs(A).max()
        if size < 1e-12:
            return narrowed(root)
        if not size < 1e30:
            break
        root, A = np.concatenate([root, A @ root], axis=1), A @ A
        if root.shape[1] > _WIDE:
            root = narrowed(root)
    raise Unsolved("the loop is not stable")


def kalman(
    A: Floats, C: Floats, process_root: Floats, noise_root: Floats, gain: Floats | None = None
) -> tuple[Floats, Floats]:
    """The steady filter gain J = P₊Cᵀ(CP₊Cᵀ + V)⁻¹, and a root of P₊.

    Newton's method, which converges from any stabilising `gain`. By duality it also solves the
    control problem.
    """
    gain = _stabilising_gain(A, C) if gain is None else gain
    previous = np.inf
    for _ in range(_NEWTON_STEPS):
        root = prior_root(A, C, gain, process_root, noise_root)
        innovation = np.hstack([C @ root, noise_root])
        size = np.linalg.norm(innovation, axis=1) + 1e-300
        gain = root @ np.linalg.pinv(innovation / size[:, None], 1e-14)[: root.shape[1]] / size
        # The error falls with every step, until round-off takes over.
        variance = float(np.sum(root**2))
        if variance >= previous * (1 - 1e-13):
            return gain, root
        previous = variance
    raise Unsolved("the Riccati equation did not converge")


def prior_root(
    A: Floats, C: Floats, gain: Floats, process_root: Floats, noise_root: Floats
) -> Floats:
    """A root of the prediction error's covariance, for a filter with any stabilising gain."""
    return stationary_root(A - A @ gain @ C, np.hstack([process_root, A @ gain @ noise_root]))


def posterior_root(prior: Floats, C: Floats, gain: Floats, noise_root: Floats) -> Floats:
    return np.hstack([prior - gain @ (C @ prior), gain @ noise_root])


def doubled_gain(A: Floats, C: Floats, process_root: Floats) -> Floats | None:
    """`kalman`'s gain for unit noise on y, by the doubling algorithm, or None if that fails.

    It is far quicker on a large plant, but squares the roots, and so serves only as a start.
    """
    F, told, prior, identity = A.T, C.T @ C, process_root @ process_root.T, np.eye(len(A))
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            moved, weighed = np.hsplit(np.linalg.solve(identity + told @ prior, np.c_[F, told]), 2)
            F, told, prior = F @ moved, told + F @ weighed @ F.T, prior + F.T @ prior @ moved
            if abs(F).max() < 1e-8:
                gain = np.linalg.solve(C @ prior @ C.T + np.eye(len(C)), C @ prior).T
                return gain if is_stable(A - A @ gain @ C) else None
    return None


def _stabilising_gain(A: Floats, C: Floats) -> Floats:
    """The gain for unit noise everywhere, whose equation is well conditioned."""
    from scipy.linalg import solve_discrete_are

    if spectral_radius(A) < 0.99:
        return np.zeros_like(C.T)
    size = np.linalg.norm(C, axis=1)
    size[size == 0] = 1.0
    rows, identity = C / size[:, None], np.eye(len(C))
    try:
        prior = solve_discrete_are(A.T, rows.T, np.eye(len(A)), identity)
    except ValueError as error:
        raise Unsolved("no gain makes the loop stable") from error
    return np.linalg.solve(rows @ prior @ rows.T + identity, rows @ prior).T / size


def unreached_modes(A: Floats, B: Floats) -> list[complex]:
    """The modes of A that B cannot move and that do not decay, the largest first."""
    rows = unreached_rows(A, B)
    return sorted(map(complex, np.linalg.eigvals(rows @ A @ rows.T)), key=abs, reverse=True)


def quiet_rows(A: Floats, noise_root: Floats) -> Floats:
    """`unreached_rows` for a noise, of which a mere trace does not count."""
    directions, sizes, _ = np.linalg.svd(noise_root, full_matrices=False)
    return unreached_rows(A, directions[:, sizes > _TRACE * sizes[0]])


def unreached_rows(A: Floats, B: Floats) -> Floats:
    """Orthonormal rows that read the modes of `unreached_modes` off the state."""
    sizes = np.linalg.norm(B, axis=0)
    reach, rest, tolerance = B[:, sizes > 0] / sizes[sizes > 0], A, 1e-12
    rows = np.eye(len(A))
    # The staircase form: peel off what is reached, then what that reaches, and so on.
    while len(rest) and reach.size:
        basis, strengths, _ = np.linalg.svd(reach)
        reached = int(np.sum(strengths > tolerance))
        rest, rows = basis.T @ rest @ basis, (basis.T @ rows)[reached:]
        reach, rest = rest[reached:, :reached], rest[reached:, reached:]
        tolerance = 1e-12 * max(1.0, abs(A).max())
    if len(rest) == 0:
        return rows
    try:
        return mode_rows(rest, lambda size: size >= 1 - STABILITY_MARGIN) @ rows
    except np.linalg.LinAlgError:  # Round-off has spread a repeated mode to both sides.
        return mode_rows(rest, lambda size: size >= 1 - SPREAD) @ rows


def mode_rows(A: Floats, is_wanted: Callable[[float], bool]) -> Floats:
    """Orthonormal rows that read off the state the modes whose |z| is wanted."""
    from scipy.linalg import schur

    _, basis, count = schur(A.T, sort=lambda x, y: is_wanted(math.hypot(x, y)))
    return np.asarray(basis[:, :count].T)
