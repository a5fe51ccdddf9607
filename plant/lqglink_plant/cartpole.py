"""The paper's cart and pole, with its true nonlinear dynamics.

The parameters are those of the Control Tutorials for MATLAB and Simulink, which the paper uses.
"""

import math

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.errors import RunError
from lqglink_plant.emulator import PendulumEmulator

CART_MASS = 0.5  # kg
POLE_MASS = 0.2  # kg
FRICTION = 0.1  # N·s/m
POLE_INERTIA = 0.006  # kg·m², about its centre of mass
POLE_LENGTH = 0.3  # m, to its centre of mass
GRAVITY = 9.8  # m/s²

_MASS = CART_MASS + POLE_MASS
_MOMENT = POLE_MASS * POLE_LENGTH
_PIVOT_INERTIA = POLE_INERTIA + POLE_MASS * POLE_LENGTH**2
_LONGEST_STEP = 0.01  # s


def linearised_cartpole() -> tuple[Floats, Floats]:
    """A and B in continuous time, about the upright position."""
    determinant = _MASS * _PIVOT_INERTIA - _MOMENT**2
    per_force = np.array([0, _PIVOT_INERTIA, 0, _MOMENT]) / determinant
    per_torque = np.array([0, _MOMENT, 0, _MASS]) / determinant
    A = np.diag([1.0, 0.0, 1.0], k=1)
    A[:, 1] -= FRICTION * per_force
    A[:, 2] += _MOMENT * GRAVITY * per_torque
    return A, per_force[:, None]


def rate_of_change(state: Floats, u: float) -> Floats:
    _, velocity, angle, spin = state
    coupling = _MOMENT * math.cos(angle)
    force = u - FRICTION * velocity - _MOMENT * spin**2 * math.sin(angle)
    torque = _MOMENT * GRAVITY * math.sin(angle)
    determinant = _MASS * _PIVOT_INERTIA - coupling**2
    acceleration = (_PIVOT_INERTIA * force + coupling * torque) / determinant
    return np.array(
        [velocity, acceleration, spin, (coupling * force + _MASS * torque) / determinant]
    )


class CartPole(PendulumEmulator):
    def read(self) -> Floats:
        if not abs(self.state[2]) < math.pi / 2:
            raise RunError("the pole fell past the horizontal")
        return super().read()

    def _next_state(self, u: Floats) -> Floats:
        steps = math.ceil(self._dt / _LONGEST_STEP)
        state, step = self.state, self._dt / steps
        for _ in range(steps):  # Runge-Kutta
            k1 = rate_of_change(state, u[0])
            k2 = rate_of_change(state + step / 2 * k1, u[0])
            k3 = rate_of_change(state + step / 2 * k2, u[0])
            k4 = rate_of_change(state + step * k3, u[0])
            state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state
