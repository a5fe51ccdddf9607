"""The plants in examples/, which stand for a user's own: a serial device, and a whole process."""

import ast
import sys
from pathlib import Path

import pytest

from lqglink_common.devices.limits import SafetySettings
from peers import ThreadedNodes
from support import EXAMPLES, PATIENCE, wait_until
from three_nodes import solved

OWN_PLANT = EXAMPLES / "own_plant.py"
# The examples draw their noise afresh each time, and this many samples even it out.
STEPS = 4000


def assert_spring_was_controlled(cost):
    assert 0.003 < cost < 0.03  # Left alone, it costs 0.3.


@pytest.mark.slow
def test_a_loop_closes_through_a_serial_port(spawn):
    device = spawn([sys.executable, EXAMPLES / "serial_device.py", "tty"])
    wait_until(Path("tty").exists, "the pseudo-terminal")
    with ThreadedNodes(solved()) as threads:
        options, safety = {"port": "tty", "timeout": PATIENCE}, SafetySettings(watchdog=PATIENCE)
        threads.plant(driver="serial", options=options, safety=safety, steps=STEPS)
        threads.controller(), threads.sensor()
        threads.finish()
    assert_spring_was_controlled(threads.report().cost)
    device.finish()
    assert device.stdout == "Stopped with the input 0\n"


@pytest.mark.parametrize("interval", [1, 3])
@pytest.mark.slow
def test_a_plant_of_ones_own_needs_only_pyzmq_and_msgpack(spawn, interval):
    tree = ast.parse(OWN_PLANT.read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert {node.names[0].name for node in imports} - sys.stdlib_module_names == {"zmq", "msgpack"}
    with ThreadedNodes(solved(excess=10, interval=interval)) as threads:
        threads.controller(), threads.sensor()
        plant = spawn([sys.executable, OWN_PLANT, f"tcp://{threads.plant_address}", STEPS])
        threads.finish()
        assert threads.outcome("sensor").samples == STEPS
    plant.finish()
    assert_spring_was_controlled(float(plant.stdout.split()[-1]))


def test_a_plant_that_does_not_know_of_the_delay_is_refused(spawn):
    with ThreadedNodes(solved(excess=100, delay_ms=20)) as threads:
        threads.controller()
        spawn([sys.executable, OWN_PLANT, f"tcp://{threads.plant_address}", 100])
        assert "keeps the time of a design with delay" in threads.outcome("controller").error
