"""Sampling a continuous plant with a zero-order hold."""

import math

import numpy as np

from lqglink_common.arrays import Floats


def sample(A: Floats, B: Floats, W: Floats, dt: float) -> tuple[Floats, Floats, Floats]:
    """e^(A·dt), ∫e^(As)·B ds and ∫e^(As)·W·e^(Aᵀs) ds, over s from 0 to dt.

    Van Loan's formula contains e^(−A·dt), which overflows on a stiff plant. So it is applied to
    a short step, and the step is doubled.
    """
    from scipy.linalg import expm, matrix_balance

    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers that it never uses.
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, W = B / scale[:, None], W / np.outer(scale, scale)
    size = len(A)
    doublings = max(0, math.frexp(abs(np.linalg.eigvals(A)).max() * dt)[1])
    step = math.ldexp(dt, -doublings)

    noise_size = abs(W).max() or 1.0
    blocks = expm(np.block([[-A * step, W / noise_size], [np.zeros_like(A), A.T * step]]))
    transition = blocks[size:, size:].T
    noise = transition @ blocks[:size, size:] * (noise_size * step)
    hold = expm(np.block([[A * step, np.eye(size)], [np.zeros((size, 2 * size))]]))
    gain = hold[:size, size:] @ B * step

    for _ in range(doublings):
        gain = gain + transition @ gain
        noise = noise + transition @ noise @ transition.T
        transition = transition @ transition
    return (
        transition * scale[:, None] / scale,
        gain * scale[:, None],
        (noise + noise.T) / 2 * np.outer(scale, scale),
    )
