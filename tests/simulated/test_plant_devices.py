"""The plant's device: its limits, its faults, the nonlinear emulators, and what a run reports."""

import math
from io import FileIO

import numpy as np
import pytest

import lqglink
from commands import invoke
from rigs import SAFE
from simulated_time import Loop, Rig
from support import page_of, refusal, require_module
from three_nodes import inputs_of, on_a_bench, run_to, solved, statuses

LIMITS = {
    "realtime": False,
    "operating_point": [10, 0],
    "operating_input": 3,
    "input_min": 2,
    "input_max": 4,
    "state_limit": 1,
}


def run(design, status=0, **options):
    loop = Loop(design)
    loop.start_all(**options)
    assert loop.finish() == statuses(status)
    return loop


def test_inputs_stay_within_limits_and_end_safe():
    loop, bench = on_a_bench(solved(), steps=30, **LIMITS)
    bench.reading = [10.5, 0]
    assert loop.finish() == statuses(0)
    inputs, result = inputs_of(bench), loop.report()
    assert inputs[30:] == [SAFE, "stop"]
    assert 2 == min(inputs[:30]) <= max(inputs[:30]) <= 4
    assert result.counts["plant"]["saturated_inputs"] == inputs.count(2) + inputs.count(4)
    assert result.excess_cost is None
    assert set(loop.columns()["x0"]) == {0.5}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda: [math.nan, 0], "a reading is not finite"),
        (lambda: [11.5, 0], "position (m) is out of bounds"),
        (lambda: 1 / 0, "the driver failed in read: ZeroDivisionError"),
    ],
)
def test_a_bad_reading_ends_the_run_safely(fault, words):
    def on_read(bench):
        bench.reading = [10.5, 0] if bench.reads <= 20 else fault()

    loop, bench = on_a_bench(solved(), on_read, **LIMITS)
    assert loop.finish() == statuses(1)
    assert all(words in node.error for node in loop.nodes.values())
    assert inputs_of(bench)[20:] == [SAFE, "stop"]
    assert words in loop.report().verdict


def test_an_emulator_rehearses_a_devices_limits():
    limits = {"operating_point": [10, 0], "operating_input": 3, "safe_input": 3, "input_max": 3.01}
    loop = run(solved(), steps=2000, **limits)
    columns = loop.columns()
    assert columns["u0"].max() == pytest.approx(0.01)
    assert abs(columns["x0"]).max() < 1
    assert all("Check A, B" not in notice for notice in loop.report().notices)


def test_a_set_point_past_a_devices_limits_is_refused_before_anything_moves():
    too_far = refusal(Loop(solved("motor")).start, "plant", set_point=3, state_limit=[2, 50])
    assert "angle (rad) to 3, and --state-limit is 2" in too_far
    spring = Loop(lqglink.solve(lqglink.load_problem("spring", track=0)))
    assert "steady input of 4" in refusal(spring.start, "plant", set_point=1, input_max=2)


@pytest.mark.parametrize(("name", "steps", "angle"), [("cartpole", 6000, 2), ("mujoco", 1500, 1)])
@pytest.mark.slow
def test_nonlinear_pendulums_stay_up_for_a_minute(name, steps, angle):
    if name == "mujoco":
        require_module("mujoco", "mujoco")
    columns = run(solved(name), driver=name, steps=steps).columns()
    assert len(columns["time"]) * solved(name).model.dt == 60
    assert 0.01 < abs(columns[f"x{angle}"]).max() < 0.3


@pytest.mark.slow
def test_mujocos_own_saturation_is_counted_and_recorded():
    require_module("mujoco", "mujoco")
    design = lqglink.solve(lqglink.load_problem("mujoco", X0=[0, 0, 400, 0]))
    loop = run(design, 1, driver="mujoco", steps=20_000)
    assert loop.report().counts["plant"]["saturated_inputs"] > 0
    assert abs(loop.columns()["u0"]).max() == 3


def test_the_cart_pole_falls_under_the_papers_noise():
    assert "the pole fell" in run(solved("pendulum"), 1, driver="cartpole").nodes["plant"].error


@pytest.mark.parametrize(
    "options", [{"controller": {"drop": 0.9}}, {"input_min": -1, "input_max": 1}]
)
@pytest.mark.slow
def test_a_run_that_diverges_fails_and_reports_why(options):
    loop = run(solved("pendulum"), 1, steps=20_000, **options)
    assert loop.nodes["plant"].error.startswith("the loop diverged")
    assert "The run failed: the loop diverged" in invoke("report out").stdout.splitlines()[1]


def test_outputs_alone_give_a_verdict_and_an_estimated_cost():
    loop = Loop(solved("pendulum-outputs"))
    loop.start_all(driver=Rig(loop), realtime=True, steps=600)
    assert loop.finish() == statuses(0)
    result = loop.report()
    assert (result.verdict, result.cost) == ("The loop was under control.", None)
    assert result.estimated_cost == pytest.approx(loop.columns()["estimated_cost"].mean())
    assert 0.2 < result.estimated_cost / result.target_cost < 5


@pytest.mark.slow
def test_the_page_shows_what_the_plant_ran_with():
    run(solved(), input_max=7.25, steps=30)
    page = page_of("out")
    for words in ("<td>linear</td>", "input max 7.25", "-26.668, -7.5463"):
        assert words in page


@pytest.mark.parametrize("realtime", [False, True])
def test_a_full_disk_is_reported_and_stops_only_a_lockstep_run(realtime, caplog):
    loop = Loop(solved())
    plant, sensor, _ = loop.start_all(realtime=realtime, steps=1000)
    run_to(loop, 200)
    recorder = plant.node.recorder
    recorder._file.close()
    recorder._file = FileIO("/dev/full", "w")
    assert loop.finish() == statuses(0 if realtime else 1)
    told = caplog.text if realtime else plant.error
    assert "the plant's record is incomplete: cannot write" in told
    assert (sensor.outcome.samples == 1000) == realtime
    assert 0 < np.isfinite(loop.columns()["x0"]).sum() <= 200
