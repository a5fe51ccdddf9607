"""Gymnasium's MuJoCo inverted pendulum. Its state is position, angle, and their two rates."""

import math
from typing import Any

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Model
from lqglink_common.errors import InputError, RunError
from lqglink_plant.emulator import AS_MODELLED, PendulumEmulator, Upsets

_FALLEN_ANGLE = 0.2  # rad, where Gymnasium ends an episode
_NUDGE = 1e-5


def linearised_mujoco() -> tuple[Floats, Floats, float]:
    """The sampled A and B about the upright position, by central differences, and dt."""
    environment = _environment()
    columns = [
        _step(environment, nudge[:4], nudge[4:]) - _step(environment, -nudge[:4], -nudge[4:])
        for nudge in _NUDGE * np.eye(5)
    ]
    environment.close()
    jacobian = np.column_stack(columns) / (2 * _NUDGE)
    return jacobian[:, :4], jacobian[:, 4:], float(environment.dt)


class MujocoPendulum(PendulumEmulator):
    def __init__(self, model: Model, seed: int, upsets: Upsets = AS_MODELLED) -> None:
        super().__init__(model, seed, upsets)
        self._environment = _environment()
        self.input_reach = float(self._environment.action_space.high[0])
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
        return _step(self._environment, self.state, u)


def _environment() -> Any:
    try:
        from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv
    except Exception as error:  # Gymnasium has an error type of its own for a missing MuJoCo.
        raise InputError(
            f"MuJoCo is not available ({error}); in the lqglink folder, run pip install '.[mujoco]'"
        ) from None
    return InvertedPendulumEnv()


def _step(environment: Any, state: Floats, u: Floats) -> Floats:
    environment.set_state(state[:2], state[2:])
    observation, *_ = environment.step(u)
    return observation
