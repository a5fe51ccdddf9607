"""Designs for a serial line of a given baud rate."""

import numpy as np
import pytest

import lqglink
from lqglink.launch.supervisor import local_run
from lqglink_common.node import NodeSettings
from lqglink_plant.node import PlantSettings
from support import cli_json, refusal


@pytest.mark.parametrize(
    ("baud", "interval", "least", "most"),
    [
        (9600, 1, 25.12, 25.5),
        (2400, 4, 39.71, 40.5),
        pytest.param(4800, 2, 29.15, 29.5, marks=pytest.mark.slow),
        pytest.param(1200, 7, 64.66, 65, marks=pytest.mark.slow),
    ],
)
def test_the_least_cost_on_a_line(pendulum, baud, interval, least, most):
    design = lqglink.solve(pendulum, baud=baud)
    assert (design.interval, design.delay_samples, design.baud) == (interval, interval, baud)
    assert design.least_cost == pytest.approx(least, abs=0.01)
    assert design.least_cost < design.target_cost <= most
    result = lqglink.simulate(design, 200_000, out="out")
    assert result.excess_cost == pytest.approx(design.target_cost - design.min_cost, rel=0.04)
    seconds = (lqglink.read_columns("out")["payload_bytes"] + 6) * 10 / baud
    assert np.mean(seconds > interval * design.model.dt) < 0.001
    assert not result.notices


def test_a_frame_that_takes_a_sliver_of_a_sample_is_no_delay(pendulum):
    design = lqglink.solve(pendulum, baud=1_000_000)
    assert (design.delay_samples, design.least_cost) == (0, pytest.approx(design.min_cost))
    delayed = lqglink.solve(pendulum, baud=1_000_000, delay_ms=20)
    assert (delayed.delay_samples, delayed.delay_beyond_the_line) == (2, 0.02)
    assert "gaussian" in refusal(lqglink.simulate, design, coder="adaptive")


@pytest.mark.slow
def test_a_line_on_top_of_delay_and_loss(pendulum):
    design = lqglink.solve(pendulum, baud=9600, delay_ms=15, loss=0.1)
    assert (design.interval, design.delay_samples, design.loss) == (1, 3, 0.1)
    assert design.repeats > 0
    result = lqglink.simulate(design, out="out")
    assert 0.9 < result.excess_cost / (design.target_cost - design.min_cost) < 1.05
    assert np.mean(lqglink.read_columns("out")["payload_bytes"] > 3) < 0.002
    lqglink.save_design(design, "line.json")
    again = cli_json("design line.json --loss 0")
    assert (again["baud"], again["delay_samples"], again["loss"]) == (9600, 3, 0)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"baud": 9600, "cost": 30}, "give one target"),
        ({"baud": 0}, "baud must be a whole number"),
        ({"baud": 5}, "the delay would pass the limit"),
        ({"baud": 300, "loss": 0.5}, "no design can control this plant at 300 baud"),
        ({"baud": 9600, "interval": "events"}, "give --cost"),
        ({"baud": 9600, "coder": "adaptive"}, "gaussian"),
    ],
)
def test_a_line_that_will_not_do(pendulum, options, named):
    assert named in refusal(lqglink.solve, pendulum, **options)


@pytest.mark.parametrize(("dt", "latency_ms"), [(0.01, 90), (0.05, 100)])
def test_run_adds_the_latency_that_the_line_does_not_spend(dt, latency_ms):
    design = lqglink.solve(lqglink.Problem(0.9, 1, 1, 1, 1, dt=dt), excess=300, delay_ms=100)
    planned = local_run(NodeSettings(design), PlantSettings(realtime=True), "serial", None, None)
    assert planned.latency_ms == latency_ms
