"""What an input disturbance and saturation cost in bits and in tracking error."""

import tempfile
from typing import Any

import numpy as np

import lqglink
from measuring import Finding, Findings

_LINKS: list[dict[str, Any]] = [
    {"cost": 24},
    {"cost": 45, "interval": "events", "delay_ms": 20, "loss": 0.05},
]
_SEEDS = range(20)


def loads() -> Findings:
    for options in _LINKS:
        design = lqglink.solve(lqglink.load_problem("pendulum", load=0.01, track=0), **options)
        free, pushed = (lqglink.simulate(design, set_point=1, plant_load=d) for d in (0, 20))
        (error,), (interval,) = pushed.tracking_error or [], pushed.tracking_error_ci or []
        ratio = (pushed.total_bits or 0) / (free.total_bits or 1)
        measured = f"error {error:.2f} ± {interval:.2f} m, {ratio:.3f}× the bits"
        met = abs(error) < (interval or 0) and abs(ratio - 1) < 0.05
        yield Finding(f"20 N: {options}", measured, "inside, ± 5%", met)


def limits() -> Findings:
    design, saturated, settled = lqglink.solve(lqglink.load_problem("motor")), [], []
    for seed in _SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            lqglink.simulate(design, 1000, seed, set_point=10, out=folder)
            columns = lqglink.read_columns(folder)
        saturated += columns["bits"][abs(columns["u0"]) == design.model.input_max].tolist()
        settled += columns["bits"][500:].tolist()
    measured = f"{np.mean(saturated):.2f} bits while clipped, {np.mean(settled):.2f} at rest"
    met = bool(np.mean(saturated) <= 1.1 * np.mean(settled))
    yield Finding("the motor, 10 rad away", measured, "≤ 1.1×", met)
