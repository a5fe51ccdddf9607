"""A device's settings, and what a node or a run refuses before it starts."""

import numpy as np
import pytest

import lqglink
from commands import invoke
from lqglink.launch.supervisor import local_run
from lqglink_common.devices.limits import Guard, Limits
from lqglink_common.node import NodeSettings
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_plant.emulators import linearised_cartpole, open_driver, rate_of_change
from lqglink_plant.linear_plant import PlantMismatch
from lqglink_plant.node import PlantSettings
from support import refusal


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (Limits(input_min=[1], input_max=[0]), "lies above"),
        (Limits(input_min=[1]), "--safe-input"),
        (Limits(state_limit=[1, 2]), "1 or 4 numbers"),
        (Limits(input_max=[float("nan")]), "finite"),
    ],
)
def test_senseless_limits_are_refused(design, limits, words):
    assert words in refusal(Guard, limits, design.model)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("cartpol", "did you mean 'cartpole'"),
        ("absent:Rig", "No module named 'absent'"),
        ("json:Rig", "has no attribute 'Rig'"),
        ("json:JSONDecoder", "no read method"),
        ("serial", "port"),
    ],
)
def test_a_driver_that_cannot_start_is_refused(design, name, words):
    assert words in refusal(open_driver, name, {}, design.model, 0, PlantMismatch())


def test_the_cart_poles_linear_model_is_its_derivative():
    columns = [rate_of_change(nudge[:4], nudge[4]) / 1e-7 for nudge in 1e-7 * np.eye(5)]
    assert np.column_stack(columns) == pytest.approx(np.hstack(linearised_cartpole()), abs=1e-5)


def test_an_undamped_plant_never_counts_as_stable():
    def ends_run(damping, stiffness):
        A = [[0, 1], [-stiffness, -damping]]
        problem = lqglink.Problem(A, [[0], [1]], 1, 1, 1, dt=0.01, time="continuous")
        return Watchdog(lqglink.solve(problem, solver="riccati"), None, "auto").ends_run

    assert all(ends_run(0, stiffness) for stiffness in range(1, 12))
    assert not ends_run(0.01, 4)


def test_wrong_arguments_of_run_are_refused(design):
    class Local(lqglink.Driver):
        pass

    assert "takes a Design" in refusal(lqglink.run, "pendulum")
    assert "top level of a module" in refusal(lqglink.run, design, driver=Local)
    assert "a name or a class" in refusal(lqglink.run, design, driver=Local())
    assert "unknown link" in refusal(lqglink.run, design, link="radio")
    assert "must be a number" in refusal(lqglink.run, design, watchdog="long")
    assert "is a dict" in refusal(lqglink.run, design, driver_options=["a=b"])
    assert "steps must be" in refusal(lqglink.run, design, None)


def test_a_node_needs_a_design_file():
    assert "lqglink design" in invoke("sensor pendulum", status=2).stderr


@pytest.mark.parametrize(
    ("plant", "latency_ms"),
    [
        (PlantSettings(realtime=True), 30),
        (PlantSettings(), 0),
        (PlantSettings("rigs:Rig", realtime=True), 0),
    ],
    ids=["emulator", "lockstep", "hardware"],
)
def test_a_run_has_the_link_of_its_design_unless_told_otherwise(design_file, plant, latency_ms):
    design = lqglink.load_design(design_file("spring", excess=300, delay_ms=30, loss=0.1))
    planned = local_run(NodeSettings(design), plant, None, None, None)
    assert (planned.link, planned.drop, planned.latency_ms) == ("tcp", 0.1, latency_ms)
    planned = local_run(NodeSettings(design), plant, "udp", 0.4, 5)
    assert (planned.link, planned.drop, planned.latency_ms) == ("udp", 0.4, 5)
