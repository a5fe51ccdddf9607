"""The exact second moments of a loop whose packets are lost in bursts.

It is a Markov jump linear system, so the moments X_good and X_bad, taken jointly with the fate of
the packet that is due, obey two coupled Lyapunov equations. They are solved by GMRES for their sum
S and for D = X_bad − p·S, which is zero under independent loss. In those terms the slow modes
belong to one ordinary Lyapunov equation each, which serves as the preconditioner.
"""

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.covariances import JumpSystem, Moments, jump_system, squarings, stationary_sum
from lqglink_common.design import Design

_TOLERANCE = 1e-6
_MOST_STEPS = 60
_NEGLIGIBLE = 1e-6  # a power of a map that is smaller than this adds less than its square
_ROUND_OFF = 1e-4  # in an eigenvalue of the moments, once their diagonal is scaled to about 1


def burst_moments(design: Design) -> Moments:
    p, memory = design.loss_model
    with np.errstate(all="ignore"):
        system = jump_system(design)
        found = _solved(system, p, memory**design.stride)
    if found is None:
        return Moments(np.inf, design.sigmas)
    cost = sum(
        np.sum(system.weight @ jump * (jump @ part))
        for jump, part in zip((system.timely, system.missed), found, strict=True)
    )
    return system.moments(design, float(cost), found[0] + found[1])


def _solved(system: JumpSystem, p: float, memory: float) -> list[Floats] | None:
    """X_good and X_bad, or None if the loop is not mean-square stable."""
    from scipy.sparse.linalg import LinearOperator, gmres

    timely, missed, noise = (
        system.onward @ system.timely,
        system.onward @ system.missed,
        system.noise,
    )
    if (powers := squarings(timely + p * (missed - timely))) is None:
        return None
    # In units of each state's deviation, so that the residual weighs them all alike.
    first = stationary_sum(powers, noise)
    scale = np.sqrt(np.diag(first + p * missed @ first @ missed.T))
    for older in system.innovations[1:]:
        scale[older] = scale[system.innovations[0]]
    scale = np.maximum(scale, 1e-12 * scale.max())
    units, squares = scale / scale[:, None], np.outer(scale, scale)
    timely, missed, first = timely * units, missed * units, first / squares
    powers = [each for power in powers if abs(each := power * units).max() > _NEGLIGIBLE]
    # The two maps differ only in what they do with a few innovations.
    columns = np.flatnonzero((missed != timely).any(axis=0))
    change, middle = (missed - timely)[:, columns], (missed + timely) / 2
    other_powers = squarings(np.sqrt(memory) * (missed + p * (timely - missed)))
    if other_powers is None or not np.isfinite(first).all():
        return None
    other_powers = [power for power in other_powers if abs(power).max() > _NEGLIGIBLE]

    def shaken(X: Floats) -> Floats:
        return p * (1 - p) * change @ X[columns][:, columns] @ change.T

    def difference(X: Floats) -> Floats:
        """missed·X·missedᵀ − timely·X·timelyᵀ"""
        half = middle @ X[:, columns] @ change.T
        return half + half.T

    def follower(S: Floats, D: Floats) -> Floats:
        return stationary_sum(other_powers, memory * (shaken(D) + p * (1 - p) * difference(S)))

    def residual(flat: Floats) -> Floats:
        S, D = flat.reshape(2, *noise.shape)
        next_D = follower(S, D)
        return flat - np.ravel([stationary_sum(powers, shaken(S) + difference(next_D)), next_D])

    known = np.ravel([first, 0 * first])
    operator = LinearOperator((len(known), len(known)), residual, dtype=np.float64)
    flat, failure = gmres(operator, known, rtol=_TOLERANCE, restart=_MOST_STEPS, maxiter=2)
    S, D = flat.reshape(2, *noise.shape)
    parts = [(1 - p) * S - D, p * S + D]
    # The equations of an unstable loop have a solution too, but it is no covariance.
    if failure or any(
        np.linalg.eigvalsh(part)[0] < -_ROUND_OFF for part in (parts[0], parts[1] / p)
    ):
        return None
    return [part * squares for part in parts]
