"""`--set-point -` in real processes."""

import subprocess

import pytest

import lqglink
from support import LQGLINK

pytestmark = pytest.mark.slow


@pytest.fixture
def tracking():
    problem = lqglink.load_problem("spring", track=0)
    lqglink.save_design(lqglink.solve(problem, excess=60), "design.json")
    return "design.json"


def type_in(process, text):
    process.popen.stdin.write(text.encode())
    process.popen.stdin.flush()


def test_run_takes_lines_from_a_pipe_that_stays_open(spawn, tracking):
    options = ["--set-point", "-", "--steps", "100000000", "--out", "out", "--json"]
    run = spawn([*LQGLINK, "run", tracking, *options], stdin=subprocess.PIPE)
    type_in(run, "up\n0.5\n")
    run.wait_for("The set-point is 0.5 from sample")
    run.popen.terminate()
    result = run.finish(130)
    run.popen.stdin.close()
    assert run.stderr.count("A line is ignored") == 1
    assert result["traffic"]["set_point"]["bytes"] > 0


def test_a_sensor_goes_on_after_its_input_ends_and_the_others_need_no_option(nodes, tracking):
    nodes.design = tracking
    nodes.start("plant")
    nodes.start("controller")
    sensor = nodes.start("sensor", "--set-point -", stdin=subprocess.PIPE)
    type_in(sensor, "0.5")
    sensor.popen.stdin.close()
    sensor.wait_for("The set-point is 0.5 from sample")
    nodes.advance(5000)
    nodes.interrupt()
    columns = lqglink.read_columns("out")
    assert columns["set_point0"][-100] == 0.5
    assert columns["x0"][-1100:-100].mean() == pytest.approx(0.5, abs=0.05)
