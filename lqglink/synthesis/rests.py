"""Where a plant can rest, for its set-points."""

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Model
from lqglink_common.errors import InputError

_ROUND_OFF = 1e-9


def rest_for(model: Model, K: Floats, G_root: Floats, scale: Floats) -> Floats:
    """From a set-point r to the x and u with (A − I)x + Bu = 0 and Hx = r, at the least cost.

    Each rest is that of u = Kx + v for a steady v, and costs vᵀGv.
    """
    track, inputs = list(model.track or ()), np.linalg.inv(G_root.T)
    closed_loop = (model.A + model.B @ K) * scale / scale[:, None]
    pushed = model.B @ inputs / scale[:, None]
    states = np.linalg.solve(np.eye(model.states) - closed_loop, pushed)
    least = _ROUND_OFF * max(np.linalg.norm(states), np.linalg.norm(pushed))
    states[abs(states) < least] = 0.0
    if not (size := np.linalg.norm(states[track], 2)) > least:
        names = " and ".join(model.state_names[state] for state in track)
        raise InputError(
            f"track: at rest, {names} can only be 0, whatever the steady input; track another state"
        )
    choice = np.linalg.pinv(states[track], least / size) / scale[track]
    states = scale[:, None] * states @ choice
    held = K @ states + inputs @ choice
    held[abs(held) < _ROUND_OFF * abs(inputs @ choice)] = 0.0  # It must not pass a limit of 0.
    return np.vstack([states, held])
