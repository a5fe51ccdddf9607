"""Naming the mode that makes a problem unsolvable."""

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Model
from lqglink_common.errors import InputError

# Round-off moves a repeated marginal mode by the square root of itself.
CLEARLY_GROWING = 1 + 1e-6


def refuse_modes(model: Model, modes: list[complex], complaint: str) -> None:
    for mode in modes[:1]:
        raise InputError(f"the plant {complaint} {mode_text(model, mode)}, which does not decay")


def weakest_mode(A: Floats, B: Floats) -> complex:
    modes = np.linalg.eigvals(A)
    lasting = modes[abs(modes) >= min(0.999, abs(modes).max())]
    identity = np.eye(len(A))
    return complex(min(lasting, key=lambda z: np.linalg.norm(np.hstack([A - z * identity, B]), -2)))


def mode_text(model: Model, mode: complex) -> str:
    def number(value: complex) -> str:
        pair = f" ± {abs(value.imag):.6g}j" if abs(value.imag) > 1e-9 * abs(value) else ""
        return f"{value.real:.6g}{pair}"

    if model.dt is None:
        return f"the mode z = {number(mode)}"
    return f"the mode z = {number(mode)} (s = {number(np.log(mode) / model.dt)} per second)"
