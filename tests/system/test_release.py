"""The nodes of a release, taken from the repository's history, work with today's."""

import os
import subprocess
import sys

import pytest

import lqglink
from support import PACKAGES, ROOT

pytestmark = pytest.mark.slow

RELEASE = "6ac9b09"


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """What to put before a command to run it from the release."""
    folder = tmp_path_factory.mktemp("release")
    export = f"git -C '{ROOT}' archive {RELEASE} {' '.join(PACKAGES)} | tar -x"
    if subprocess.run(["bash", "-o", "pipefail", "-c", export], cwd=folder).returncode:
        pytest.skip("needs a clone with its history")
    places = [folder, *(folder / package for package in PACKAGES[:-1])]
    prefix = ["env", f"PYTHONPATH={os.pathsep.join(map(str, places))}"]
    where = [*prefix, sys.executable, "-P", "-c", "import lqglink_plant as p; print(p.__file__)"]
    assert str(folder) in subprocess.check_output(where, text=True)
    return prefix


@pytest.mark.parametrize("old", ["sensor", "controller", "plant"])
@pytest.mark.parametrize(
    ("options", "drop"),
    [({"cost": 23}, 0), ({"cost": 30, "interval": 4, "coder": "adaptive"}, 0.1)],
)
def test_a_released_node_closes_the_loop_with_the_same_bits(
    nodes, design_file, released, old, options, drop
):
    nodes.design, nodes.prefix[old] = design_file(**options), released
    for node in nodes.start_all("--steps 1000", controller=f"--drop {drop}"):
        node.finish()
    result = nodes.report()
    expected = lqglink.simulate(lqglink.load_design(nodes.design), 1000, drop=drop)
    assert (result.total_bits, result.cost) == (expected.total_bits, expected.cost)


def test_behind_a_released_controller_a_dead_sensor_still_trips_the_watchdog(nodes, released):
    nodes.prefix["controller"] = released
    plant, sensor, _ = nodes.start_all("--realtime --on-silence stop --watchdog 1")
    nodes.advance(150)
    sensor.kill()
    plant.finish(1)
    assert "no usable packet from the sensor" in plant.stderr
