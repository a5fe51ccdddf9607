"""Emulated plants, as drivers: the linear model, the cart and pole, and MuJoCo's pendulum."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.compiled import bind
from lqglink_common.design import Model
from lqglink_common.devices.driver import Driver
from lqglink_common.devices.lookup import HARDWARE, is_hardware, open_hardware
from lqglink_common.errors import InputError, RunError, unknown_name
from lqglink_plant.linear_plant import (
    AS_MODELLED,
    EmulatedNoise,
    PlantMismatch,
    add_noise,
    advance,
    new_plant,
)

# The paper's cart and pole, with the parameters of the Control Tutorials for MATLAB and Simulink.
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

# MuJoCo's pendulum.
_FALLEN_ANGLE = 0.2  # rad, where Gymnasium ends an episode
_NUDGE = 1e-5


class Emulator(Driver):
    """A driver whose time advances by one sample with each input, and whose state is known."""

    saturation_limit = math.inf  # past which it saturates an input itself

    def __init__(self, model: Model, seed: int, mismatch: PlantMismatch = AS_MODELLED) -> None:
        noise = EmulatedNoise(model, seed)
        self._plant = new_plant(model, noise, mismatch)
        self._draws = noise.rows()
        self.state, self.load = self._plant.state, self._plant.disturbance

    def read(self) -> Floats:
        return self._plant.measurement


class LinearEmulator(Emulator):
    def __init__(self, model: Model, seed: int, mismatch: PlantMismatch = AS_MODELLED) -> None:
        super().__init__(model, seed, mismatch)
        self._advance = bind(advance, self._plant, then=(self.state, self.state))

    def apply(self, u: Floats) -> None:
        self._advance(u, next(self._draws))


class PendulumEmulator(Emulator):
    """A pendulum with dynamics of its own, disturbed and measured as the model says."""

    def __init__(self, model: Model, seed: int, mismatch: PlantMismatch = AS_MODELLED) -> None:
        if (model.states, model.inputs) != (4, 1) or model.dt is None:
            raise InputError("this driver needs a design with 4 states, 1 input and a sample time")
        super().__init__(model, seed, mismatch)
        self._dt, self._add_noise = model.dt, bind(add_noise, self._plant, then=(self.state,))

    def apply(self, u: Floats) -> None:
        self._plant.scratch[:] = self._next_state(u + self.load)
        self._add_noise(next(self._draws))

    @abstractmethod
    def _next_state(self, u: Floats) -> Floats:
        """The state one sample on, without noise."""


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
    """The paper's cart and pole, with its true nonlinear dynamics."""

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


def linearised_mujoco() -> tuple[Floats, Floats, float]:
    """The sampled A and B about the upright position, by central differences, and dt."""
    environment = _mujoco_environment()
    columns = [
        _mujoco_step(environment, nudge[:4], nudge[4:])
        - _mujoco_step(environment, -nudge[:4], -nudge[4:])
        for nudge in _NUDGE * np.eye(5)
    ]
    environment.close()
    jacobian = np.column_stack(columns) / (2 * _NUDGE)
    return jacobian[:, :4], jacobian[:, 4:], float(environment.dt)


class MujocoPendulum(PendulumEmulator):
    """Gymnasium's inverted pendulum. Its state is position, angle, and their two rates."""

    def __init__(self, model: Model, seed: int, mismatch: PlantMismatch = AS_MODELLED) -> None:
        super().__init__(model, seed, mismatch)
        self._environment = _mujoco_environment()
        self.saturation_limit = float(self._environment.action_space.high[0])
        if not math.isclose(self._dt, self._environment.dt):
            raise InputError(
                f"the MuJoCo pendulum needs dt = {self._environment.dt:g}; "
                "start from the example named mujoco"
            )

    def read(self) -> Floats:
        if not abs(self.state[1]) <= _FALLEN_ANGLE:
            raise RunError(f"the pole fell past {_FALLEN_ANGLE} rad")
        return super().read()

    def stop(self) -> None:
        self._environment.close()

    def _next_state(self, u: Floats) -> Floats:
        return _mujoco_step(self._environment, self.state, u)


def _mujoco_environment() -> Any:
    try:
        from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv
    except Exception as error:  # Gymnasium has an error type of its own for a missing MuJoCo.
        raise InputError(
            f"MuJoCo is not available ({error}); in the lqglink folder, run pip install '.[mujoco]'"
        ) from None
    return InvertedPendulumEnv()


def _mujoco_step(environment: Any, state: Floats, u: Floats) -> Floats:
    environment.set_state(state[:2], state[2:])
    observation, *_ = environment.step(u)
    return observation


EMULATORS: dict[str, type[Emulator]] = {
    "linear": LinearEmulator,
    "cartpole": CartPole,
    "mujoco": MujocoPendulum,
}


def open_driver(
    name: str, options: Mapping[str, str], model: Model, seed: int, mismatch: PlantMismatch
) -> Driver:
    """The emulator or the hardware that the plant's `--driver` names."""
    if name in EMULATORS:
        if options:
            raise InputError(f"the {name} driver takes no --driver-option")
        return EMULATORS[name](model, seed, mismatch)
    if mismatch != AS_MODELLED:
        option = "--noise-scale" if mismatch.load is None else "--plant-load"
        raise InputError(f"{option} is for the emulated plants: {', '.join(EMULATORS)}")
    if not is_hardware(name):
        raise unknown_name("driver", name, [*EMULATORS, *HARDWARE])
    return open_hardware(name, options, "read", "apply")
