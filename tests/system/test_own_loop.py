"""A program that calls `Sensor` and `Controller` itself, against the three processes."""

import re

import numpy as np
import pytest

import lqglink
from peers import Relay


@pytest.mark.parametrize(
    ("example", "options"),
    [
        ("pendulum", {"cost": 23}),
        ("pendulum-outputs", {"cost": 60, "interval": 3, "coder": "adaptive"}),
    ],
)
@pytest.mark.slow
def test_a_loop_of_ones_own_gives_the_packets_and_inputs_of_the_three_processes(
    nodes, design_file, example, options
):
    nodes.design, nodes.common = design_file(example, **options), "--seed 1"
    nodes.start("plant", "--steps 600")
    nodes.start("controller").wait_for("is ready")
    with Relay(nodes.link_address) as relay:
        nodes.start("sensor", f"--controller {relay.address}")
        for process in nodes.running.values():
            process.finish()
    columns, design = lqglink.read_columns("out"), lqglink.load_design(nodes.design)
    letter = "x" if design.model.C is None else "y"
    measurements = [values for name, values in columns.items() if re.match(rf"{letter}\d", name)]

    sensor, controller = lqglink.Sensor(design, seed=1), lqglink.Controller(design, seed=1)
    frames, inputs, bits = b"", [], []
    for measurement in np.column_stack(measurements):
        packet = sensor.step(measurement)
        inputs.append(controller.step([packet])[0])
        frames += bytes([0, len(packet)]) + packet if packet else b""
        bits.append(sensor.bits)
    assert (inputs, bits) == (columns["u0"].tolist(), columns["bits"].tolist())
    assert relay.seen["up"].endswith(frames)
    assert len(frames) >= 800
