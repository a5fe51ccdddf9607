"""Real-time runs of a rig with an input disturbance and saturation."""

import signal

import pytest

import lqglink
from support import slow_but


def motor(**options):
    return lqglink.solve(lqglink.load_problem("motor"), **options)


@pytest.mark.parametrize("link", slow_but(["udp"], ["tcp", "udp"]))
def test_nodes_restart_their_filters_after_an_outage_under_load(nodes, link):
    lqglink.save_design(motor(excess=80, delay_ms=20), "motor.json")
    nodes.design, nodes.common = "motor.json", "--set-point 1"
    nodes.link_address = f"{link}://{nodes.link_address}"
    plant, _, controller = nodes.start_all("--realtime --plant-load 5 --on-silence wait")
    nodes.advance(150)
    controller.popen.send_signal(signal.SIGSTOP)
    plant.wait_for("holding the safe input")
    nodes.advance(50)
    controller.popen.send_signal(signal.SIGCONT)
    plant.wait_for("control resumes")
    nodes.advance(400)
    nodes.interrupt()
    errors = lqglink.read_columns("out")["x0"] - 1
    assert errors.max() > 1
    assert abs(errors[-50:]).max() < 0.1
