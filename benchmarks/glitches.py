"""What wild and missing readings cost a loop that has an outlier gate."""

from typing import Any

import numpy as np

import lqglink
from lqglink.problems.examples import example_fields
from lqglink_common.arrays import covariance_root
from measuring import Finding, Findings

_ENCODER: dict[str, Any] = {"C": [[1.0, 0.0]], "V": 2e-9}
_CASES: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
    ("pendulum", {}, {"cost": 24}),
    ("pendulum", {}, {"cost": 45, "interval": 9}),
    ("pendulum", {}, {"cost": 30, "interval": "events"}),
    ("pendulum", {}, {"cost": 30, "delay_ms": 20, "loss": 0.05}),
    ("pendulum-outputs", {}, {"excess": 10}),
    ("pendulum-outputs", {}, {"excess": 30, "interval": 4}),
    ("spring", _ENCODER, {"excess": 10}),
    ("spring", _ENCODER, {"excess": 100, "interval": "events"}),
    ("motor", {}, {"excess": 20}),
]
_STEPS, _SHARE, _WILD = 100_000, 0.01, 100  # A glitch is that many times the reading's own spread.


def glitches() -> Findings:
    for example, keys, options in _CASES:
        problem = lqglink.Problem(**example_fields(example) | keys, outlier_gate=6)
        design = lqglink.solve(problem, **options)
        clean, spread = _mean_square(design, 0.0, np.zeros(design.model.outputs))
        rise = _mean_square(design, _SHARE, _WILD * spread)[0] / clean - 1
        name = f"{example}{' with an encoder' * bool(keys)}: {options}"
        yield Finding(name, f"the mean of xᵀQx changes by {rise:+.1%}", "< 15%", rise < 0.15)


def _mean_square(design: lqglink.Design, share: float, glitch: Any) -> tuple[float, Any]:
    """Also the spread of each value read. `share` of the readings are wild, and as many missing."""
    model, random = design.model, np.random.default_rng(0)
    C = np.eye(model.states) if model.C is None else model.C
    w, v = (
        random.standard_normal((_STEPS, len(noise))) @ covariance_root(noise).T
        for noise in (model.W, 0 * model.W if model.V is None else model.V)
    )
    chances, is_lost = random.random(_STEPS), random.random(_STEPS) < design.loss
    values = np.eye(model.outputs)[random.integers(model.outputs, size=_STEPS)]
    v += (chances < share)[:, None] * values * glitch
    sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
    x = np.zeros((_STEPS + 1, model.states))
    for k in range(_STEPS):
        packet = sensor.step(None if chances[k] > 1 - share else C @ x[k] + v[k])
        u = controller.step([] if is_lost[k] else [packet])
        x[k + 1] = model.A @ x[k] + model.B @ u + w[k]
    return float(np.mean(np.sum(x @ model.Q * x, 1))), np.std(x @ C.T, 0)
