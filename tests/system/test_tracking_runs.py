"""Set-points and input disturbances, through the commands and three processes."""

from pathlib import Path

import pytest

import lqglink
from support import SAME, charts_of, cli, cli_json, free_address, page_of, refusal


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"cost": 24, "loss": 0.1}, marks=pytest.mark.slow),
        {"cost": 45, "interval": "events", "delay_ms": 20, "loss": 0.05},
    ],
    ids=["loss", "events, delay, loss"],
)
def test_three_processes_reject_a_disturbance_as_the_simulation_does(options):
    design = lqglink.solve(lqglink.load_problem("pendulum", load=0.01, track=0), **options)
    ran, simulated = (
        function(design, 2000, set_point=1, plant_load=20).as_dict()
        for function in (lqglink.run, lqglink.simulate)
    )
    keys = [*SAME, "tracking_error"]
    assert {key: ran[key] for key in keys} == {key: simulated[key] for key in keys}


def test_a_run_follows_a_file_and_its_report_draws_it(design_file):
    Path("steps.csv").write_text("t;r\n0;0,5\n2;-3\n")
    options = f"{design_file('motor')} --set-point steps.csv --steps 1500 --plant-load 2"
    ran, simulated = cli_json(f"run {options} --out out"), cli_json(f"simulate {options}")
    keys = [*SAME, "tracking_error", "set_point_cost", "clipped_samples"]
    assert {key: ran[key] for key in keys} == {key: simulated[key] for key in keys}
    assert lqglink.read_columns("out")["x0"][-500:].mean() == pytest.approx(-3, abs=0.01)
    chart = charts_of(page_of("out"))["States and inputs"]
    assert "set-point" in chart
    assert "limit" in chart


@pytest.mark.parametrize("link", ["", "udp://"])
def test_nodes_with_different_set_points_refuse_each_other(nodes, design_file, link):
    nodes.design, nodes.link_address = design_file("motor"), link + free_address()
    nodes.start("plant", "--set-point 1")
    nodes.start("controller", "--set-point 1")
    sensor = nodes.start("sensor", "--set-point 2")
    sensor.finish(2)
    assert "mismatch in the set-point" in sensor.stderr
    nodes.running["controller"].kill()
    controller = nodes.start("controller")
    controller.finish(2)
    assert "mismatch in the set-point" in controller.stderr


def test_a_set_point_past_a_devices_limits_is_refused_before_anything_moves(design_file):
    command = f"run {design_file('motor')} --set-point 3 --state-limit 2,50"
    assert "angle (rad) to 3, and --state-limit is 2" in cli(command, 2).stderr
    spring = lqglink.solve(lqglink.load_problem("spring", track=0))
    assert "steady input of 4" in refusal(lqglink.run, spring, set_point=1, input_max=2)
