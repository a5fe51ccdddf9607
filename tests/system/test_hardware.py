"""Drivers, the safety layer around them, and plants that are not our linear model."""

import ast
import json
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import lqglink
from lqglink_common.devices.limits import Guard, Limits
from lqglink_plant.emulators import linearised_cartpole, open_driver, rate_of_change
from lqglink_plant.linear_plant import PlantMismatch
from support import EXAMPLES, cli, cli_json, refusal, require_module, wait_until

RIG = """
import json, lqglink

class Rig(lqglink.Driver):
    def __init__(self, fault="[10.5, 0]"):
        self.fault, self.reads, self.log = fault, 0, open("calls", "w", buffering=1)

    def read(self):
        self.reads += 1
        return [10.5, 0] if self.reads <= 20 else eval(self.fault)

    def apply(self, u):
        print(u[0], file=self.log)

    def stop(self):
        print('"stop"', file=self.log)
"""
LIMITS = (
    "--driver rig:Rig --operating-point 10,0 --operating-input 3 --input-min 2 --input-max 4 "
    "--state-limit 1 --safe-input 2.5"
)


@pytest.fixture
def calls():
    Path("rig.py").write_text(RIG)
    return lambda: [json.loads(line) for line in Path("calls").read_text().splitlines()]


def test_inputs_stay_within_limits_and_end_safe(design_file, calls):
    result = cli_json(f"run {design_file('spring')} {LIMITS} --steps 30")
    assert calls()[30:] == [2.5, "stop"]
    assert 2 == min(calls()[:30]) <= max(calls()[:30]) <= 4
    assert result["counts"]["plant"]["saturated_inputs"] > 0
    assert result["excess_cost"] is None
    assert set(lqglink.read_columns(result["records"])["x0"]) == {0.5}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("[float('nan'),0]", "a reading is not finite"),
        ("[11.5,0]", "position (m) is out of bounds"),
        ("1/0", "rig.py, line 10)"),
    ],
)
def test_a_bad_reading_ends_the_run_safely(design_file, calls, fault, words):
    command = f"run {design_file('spring')} {LIMITS} --driver-option fault={fault}"
    assert words in cli(command, status=1).stderr
    assert calls()[20:] == [2.5, "stop"]


def test_an_emulator_rehearses_a_devices_limits(design_file):
    limits = "--operating-point 10,0 --operating-input 3 --safe-input 3 --input-max 3.01"
    result = cli_json(f"run {design_file('spring')} {limits} --steps 2000")
    columns = lqglink.read_columns(result["records"])
    assert columns["u0"].max() == pytest.approx(0.01)
    assert abs(columns["x0"]).max() < 1
    assert all("Check A, B" not in notice for notice in result["notices"])


@pytest.mark.parametrize("pace", ["", "--realtime"])
def test_lost_commands_bring_the_safe_input(nodes, calls, pace):
    plant, _, controller = nodes.start_all(f"{LIMITS} {pace} --on-silence stop --watchdog 1")
    nodes.advance(10)
    controller.kill()
    plant.finish(1)
    assert "the watchdog tripped: no command came" in plant.stderr
    assert calls()[-2:] == [2.5, "stop"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_brings_the_safe_input(nodes, calls, number):
    plant = nodes.start("plant", LIMITS).wait_for("is ready")
    plant.popen.send_signal(number)
    plant.finish(130)
    assert calls() == [2.5, "stop"]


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


@pytest.mark.parametrize(("name", "steps", "angle"), [("cartpole", 6000, 2), ("mujoco", 1500, 1)])
@pytest.mark.slow
def test_nonlinear_pendulums_stay_up_for_a_minute(design_file, name, steps, angle):
    if name == "mujoco":
        require_module("mujoco", "mujoco")
    result = cli_json(f"run {design_file(name)} --driver {name} --steps {steps}")
    assert result["steps"] * result["dt"] == 60
    assert 0.01 < abs(lqglink.read_columns(result["records"])[f"x{angle}"]).max() < 0.3


@pytest.mark.slow
def test_mujocos_own_clipping_is_counted_and_recorded(design_file):
    require_module("mujoco", "mujoco")
    command = "run mujoco --X0 [0,0,400,0] --driver mujoco --out out --json"
    assert json.loads(cli(command, status=1).stdout)["counts"]["plant"]["saturated_inputs"] > 0
    assert abs(lqglink.read_columns("out")["u0"]).max() == 3


def test_the_cart_pole_falls_under_the_papers_noise(design_file):
    assert "the pole fell" in cli(f"run {design_file()} --driver cartpole", status=1).stderr


def assert_spring_was_controlled(cost):
    assert 0.003 < cost < 0.03  # Left alone, it costs 0.3.


def test_a_loop_closes_through_a_serial_port(spawn, design_file):
    device = spawn([sys.executable, EXAMPLES / "serial_device.py", "tty"])
    wait_until(Path("tty").exists, "the pseudo-terminal")
    command = f"run {design_file('spring')} --driver serial --driver-option port=tty --steps 4000"
    assert_spring_was_controlled(cli_json(command)["cost"])
    device.finish()
    assert device.stdout == "Stopped with the input 0\n"


@pytest.mark.parametrize("interval", [1, 3])
@pytest.mark.slow
def test_a_plant_of_ones_own_needs_only_pyzmq_and_msgpack(spawn, nodes, design_file, interval):
    script = EXAMPLES / "own_plant.py"
    tree = ast.parse(script.read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert {node.names[0].name for node in imports} - sys.stdlib_module_names == {"zmq", "msgpack"}
    nodes.design = design_file("spring", excess=10, interval=interval)
    plant = spawn([sys.executable, script, f"tcp://{nodes.plant_address}", 4000])
    nodes.start("controller")
    assert nodes.start("sensor").finish()["steps"] == 4000
    plant.finish()
    assert_spring_was_controlled(float(plant.stdout.split()[-1]))
