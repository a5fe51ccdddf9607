"""The built-in examples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lqglink.problems.problem import sample
from lqglink.problems.problem_file import problem_text
from lqglink_common.errors import unknown_name
from lqglink_plant.emulators import linearised_cartpole, linearised_mujoco

_CART_STATES = ["position (m)", "velocity (m/s)", "angle (rad)", "angular velocity (rad/s)"]


def _pendulum() -> dict[str, Any]:
    dt = 0.01
    A, B, _ = sample(*linearised_cartpole(), np.zeros((4, 4)), dt)
    return {
        "dt": dt,
        "A": A,
        "B": B,
        "W": 0.005,
        "Q": 1.0,
        "R": 1.0,
        "X0": 0.05,
        "state_names": _CART_STATES,
        "input_names": ["force (N)"],
    }


def _pendulum_outputs() -> dict[str, Any]:
    return _pendulum() | {"C": np.eye(4)[[0, 2]], "V": 1e-4}


def _cartpole() -> dict[str, Any]:
    return _pendulum() | {"W": 5e-5, "X0": 5e-5}


def _mujoco() -> dict[str, Any]:
    A, B, dt = linearised_mujoco()
    return {
        "dt": dt,
        "A": A,
        "B": B,
        "W": 1e-5,
        "Q": [10.0, 10.0, 1.0, 1.0],
        "R": 1.0,
        "state_names": [_CART_STATES[index] for index in (0, 2, 1, 3)],
        "input_names": ["motor command"],
    }


def _spring() -> dict[str, Any]:
    return {
        "time": "continuous",
        "dt": 0.01,
        "A": np.array([[0.0, 1.0], [-4.0, -0.4]]),
        "B": np.array([[0.0], [1.0]]),
        "W": [0.0, 0.01],
        "Q": [100.0, 1.0],
        "R": 0.1,
        "state_names": _CART_STATES[:2],
        "input_names": ["force (N)"],
    }


def _motor() -> dict[str, Any]:
    return {
        "time": "continuous",
        "dt": 0.01,
        "A": np.array([[0.0, 1.0], [0.0, -2.0]]),
        "B": np.array([[0.0], [5.0]]),
        "W": [1e-4, 0.1],
        "Q": [10.0, 0.1],
        "R": 0.01,
        "state_names": ["angle (rad)", "speed (rad/s)"],
        "input_names": ["voltage (V)"],
        "track": ["angle"],
        "load": 0.1,
        "input_min": -12.0,
        "input_max": 12.0,
    }


_EXAMPLES: dict[str, tuple[Callable[[], dict[str, Any]], str]] = {
    "pendulum": (_pendulum, "The paper's inverted pendulum on a cart, sampled at 100 Hz"),
    "pendulum-outputs": (
        _pendulum_outputs,
        "The pendulum, with only position and angle measured, both with noise",
    ),
    "cartpole": (_cartpole, "The pendulum with noise mild enough for --driver cartpole"),
    "mujoco": (_mujoco, "Gymnasium's MuJoCo inverted pendulum, linearised, for --driver mujoco"),
    "spring": (_spring, "A mass on a lightly damped spring: stable, so it survives an outage"),
    "motor": (_motor, "A motor with an angle to command, an unknown load and a limited voltage"),
}
DESCRIPTIONS = {name: description for name, (_, description) in _EXAMPLES.items()}


def example_fields(name: str) -> dict[str, Any]:
    if name not in _EXAMPLES:
        raise unknown_name("example", name, _EXAMPLES)
    build, description = _EXAMPLES[name]
    return build() | {"name": name, "description": description}


def example_file(name: str) -> str:
    heading = "An lqglink problem. Edit it, then try: lqglink simulate THIS_FILE"
    return problem_text(example_fields(name) | {"name": None}, heading)
