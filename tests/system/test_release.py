"""The nodes of each release, taken from the repository's history, work with today's."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import lqglink
import rigs
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys
from releases import FIRST, SECOND, command_prefix
from support import LQGLINK, PATIENCE, SAME, free_address, last_recorded_sample, wait_until
from wires import Cable

pytestmark = pytest.mark.slow

LOSSY = {"cost": 30, "delay_ms": 10, "loss": 0.1}


def assert_same_as_simulated(nodes, drop):
    """The report is made of all three records, so the old node's opens whole."""
    for node in nodes.running.values():
        node.finish()
    result = nodes.report()
    expected = lqglink.simulate(lqglink.load_design(nodes.design), 500, drop=drop)
    assert [getattr(result, key) for key in SAME] == [getattr(expected, key) for key in SAME]


@pytest.mark.parametrize("old", ROLES)
def test_a_node_of_the_first_release_gives_the_same_bits(nodes, design_file, old):
    nodes.design = design_file(cost=30, interval=4, coder="adaptive" if old != "plant" else None)
    nodes.prefix[old] = command_prefix(FIRST)
    nodes.start_all("--steps 500", controller="--drop 0.1")
    assert_same_as_simulated(nodes, 0.1)


@pytest.mark.parametrize(
    ("old", "link"),
    [("plant", "tcp")] + [(old, link) for old in ROLES[1:] for link in ("tcp", "udp", "serial")],
)
def test_a_node_of_the_second_release_gives_the_same_bits(nodes, design_file, old, link):
    generate_keys(Path("keys"), ROLES)
    nodes.design, nodes.common = design_file(**LOSSY), "--keys keys"
    nodes.prefix[old] = command_prefix(SECOND)
    with Cable() as cable:
        address = f"{link}://{nodes.link_address}"
        near, far = (cable.near, cable.far) if link == "serial" else (address, address)
        options = "--steps 500", f"--controller {near}", f"--bind {far} --drop 0.1"
        cable.carry_to_the_end_of(*nodes.start_all(*options))
        assert_same_as_simulated(nodes, 0.1)


@pytest.mark.parametrize(("old", "link"), [("sensor", "tcp"), ("controller", "udp")])
def test_a_node_of_the_second_release_closes_a_loop_with_its_own_device(spawn, old, link):
    """The design allows for seconds of delay, so no stall stops the start."""
    problem = lqglink.Problem(0.999, 1, 1, 1, 1, dt=0.1)
    lqglink.save_design(lqglink.solve(problem, cost=45, delay_ms=3000, loss=0.1), "design.json")
    shutil.copy(rigs.__file__, ".")
    address, running = f"{link}://{free_address()}", []
    for role, options in {
        "controller": f"--bind {address} --driver rigs:Actuator",
        "sensor": f"--controller {address} --driver rigs:Probe --driver-option states=1",
    }.items():
        words = f"{role} design.json {options} --out out --timeout {PATIENCE} --watchdog {PATIENCE}"
        running.append(spawn([*command_prefix(SECOND) * (role == old), *LQGLINK, *words.split()]))
    wait_until(lambda: last_recorded_sample("out", "controller") >= 0, "the first input")
    wait_until(lambda: lqglink.read_columns("out")["packet_used"].sum() >= 5, "packets in use")
    running[1].popen.send_signal(signal.SIGINT)
    assert running[1].popen.wait(PATIENCE) == 130
    running[0].popen.wait(PATIENCE)
    assert "Traceback" not in running[0].stderr
    columns = lqglink.read_columns("out")
    assert (columns["bits"][columns["packet_used"] > 0] > 0).all()
    assert np.nan_to_num(columns["u0"]).any()
    assert rigs.calls()[-1][1] == "stop"
