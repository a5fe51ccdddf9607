"""The built-in examples, and the commented problem file that each can be written out as."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from lqglink.problems.sampling import sample
from lqglink_common.errors import unknown_name
from lqglink_plant.cartpole import linearised_cartpole
from lqglink_plant.mujoco_pendulum import linearised_mujoco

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


_EXAMPLES: dict[str, tuple[Callable[[], dict[str, Any]], str]] = {
    "pendulum": (_pendulum, "The paper's inverted pendulum on a cart, sampled at 100 Hz"),
    "pendulum-outputs": (
        _pendulum_outputs,
        "The pendulum, with only position and angle measured, both with noise",
    ),
    "cartpole": (_cartpole, "The pendulum with noise mild enough for --driver cartpole"),
    "mujoco": (_mujoco, "Gymnasium's MuJoCo inverted pendulum, linearised, for --driver mujoco"),
    "spring": (_spring, "A mass on a lightly damped spring: stable, so it survives an outage"),
}
DESCRIPTIONS = {name: description for name, (_, description) in _EXAMPLES.items()}

# Each key's comment, and what to show, commented out, where the example does not use it.
_TEMPLATE = {
    "description": ("Free text, shown in reports.", None),
    "time": ('"discrete": x[t+1] = A x + B u + w. "continuous": dx/dt = A x + B u + w.', None),
    "dt": ("The sample time in seconds.", None),
    "A": ('The dynamics, row by row. A string such as "[0 1; -2 -3]" works too.', None),
    "B": ("One row for each state, one column for each input.", None),
    "W": (
        "The covariance of w, or its intensity in continuous time. For W, Q, R, X0 and V,\n"
        "# a number is a multiple of the identity and a flat list is a diagonal.",
        None,
    ),
    "Q": ("The cost of a sample is x'Qx + u'Ru.", None),
    "R": ("The weight on the inputs.", None),
    "N": ("Optional: a cross weight, shaped like B, which adds 2x'Nu to the cost.", 0.0),
    "G": ("Optional: the noise enters as G w.", 1.0),
    "E": ("Optional: an invertible matrix on the left, as in E dx/dt = A x + B u + w.", 1.0),
    "X0": ("Optional: the covariance of the first state.", 0.0),
    "C": ("Optional: the sensor sees y = Cx + v in place of the whole state.", 1.0),
    "V": ("The covariance or intensity of v. C takes effect when V is given.", 1e-4),
    "state_names": ("Optional: labels for plots, one for each state.", None),
    "input_names": ("Optional: labels for plots, one for each input.", None),
}


def example_fields(name: str) -> dict[str, Any]:
    if name not in _EXAMPLES:
        raise unknown_name("example", name, _EXAMPLES)
    build, description = _EXAMPLES[name]
    return build() | {"name": name, "description": description}


def example_file(name: str) -> str:
    fields = {"time": "discrete"} | example_fields(name)
    entries = ["# An lqglink problem. Edit it, then try: lqglink simulate THIS_FILE"]
    for key, (comment, unused) in _TEMPLATE.items():
        line = f"{key} = {_toml(fields[key])}" if key in fields else f"# {key} = {_toml(unused)}"
        entries.append(f"# {comment}\n{line}")
    return "\n\n".join(entries) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return "[\n" + "".join(f"    {json.dumps(row)},\n" for row in value.tolist()) + "]"
    return json.dumps(value)
