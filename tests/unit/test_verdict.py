"""A run says whether its loop was under control."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqglink
from commands import assert_fails_and_reports, invoke
from lqglink.results.tally import OpenLoopSamples
from lqglink.results.verdict import UNDER_CONTROL
from plants import Fault, closed_loop, stage


@pytest.mark.parametrize(
    ("example", "drop", "words"),
    [
        ("pendulum", 0.9, "the loop diverged"),
        ("spring", 0.99, "the loop was open for 9"),
    ],
)
@pytest.mark.slow
def test_a_simulation_out_of_control_fails_and_reports_why(design_file, example, drop, words):
    line = f"simulate {design_file(example)} --drop {drop} --steps 5000 --json --out out"
    assert_fails_and_reports(invoke(line, status=1), words)


def test_a_short_run_that_ends_far_out_has_diverged(design):
    with pytest.raises(lqglink.RunError, match="diverged"):
        lqglink.simulate(design, 160, drop=0.999)


@pytest.mark.parametrize(("X0", "noise_scale"), [(1e12, 1), (0.05, 1e12), (0, 0)])
def test_a_far_start_or_a_noisy_plant_is_no_divergence(X0, noise_scale):
    design = lqglink.solve(lqglink.load_problem("pendulum", X0=X0))
    for steps in (1, 30, 5000):
        assert lqglink.simulate(design, steps, noise_scale=noise_scale).error is None


def test_the_verdict_has_its_reservations(design):
    assert lqglink.simulate(design, 20_000).verdict == "The loop was under control."
    lossy = lqglink.simulate(design, 100_000, drop=0.2)
    assert lossy.open_samples == pytest.approx(0.2**3 * 100_000, rel=0.2)
    assert f"The loop was open for {lossy.open_samples} of 100,000 samples" in lossy.verdict
    assert "times its target" in lqglink.simulate(design, 100_000, noise_scale=4).verdict
    assert "times its target" in lqglink.simulate(design, 300, noise_scale=1000).verdict


either_sensor = pytest.mark.parametrize("outputs", [False, True], ids=["state", "outputs"])


def lost_at(result):
    return int(
        re.search(r"out of control from sample ([\d,]+)", result.verdict)[1].replace(",", "")
    )


def broom(outputs):
    """It is balanced by a torque that cannot hold it past 0.4 radians."""
    sensor = {"C": [1, 0], "V": 1e-7} if outputs else {}
    keys = {"dt": 0.02, "time": "continuous", "input_min": -4, "input_max": 4} | sensor
    return lqglink.solve(lqglink.Problem([[0, 1], [10, 0]], [0, 1], [0, 1e-3], 1, 0.1, **keys))


@either_sensor
@pytest.mark.parametrize("at", [2900, 2960])
def test_a_fall_near_the_end_fails(outputs, at):
    def force(sample, x, u):
        return u + 10 * (np.sin(x[0]) - x[0])

    result = closed_loop(broom(outputs), 3000, Fault(at, knock=[0, 2.5]), force=force).result()
    assert at <= lost_at(result) <= at + 10
    assert "the plant fell past what its limited input can recover" in result.verdict


@either_sensor
def test_a_knock_that_the_loop_recovers_from_is_healthy(outputs):
    result = closed_loop(broom(outputs), 3000, Fault(1000, knock=[0, 0.5])).result()
    assert result.verdict == UNDER_CONTROL


@either_sensor
def test_a_limit_cycle_names_the_gain_margin_and_not_the_noise(outputs):
    design = stage(outputs, input_min=-5, input_max=5)
    result = closed_loop(
        design, 3000, Fault(500, gain=1.3 * lqglink.gain_margin(design)[1])
    ).result()
    assert 480 <= lost_at(result) <= 550
    assert "limit cycle" in result.error
    assert "outside the design's gain margin" in result.error
    assert not result.notices


@either_sensor
def test_a_dead_actuator_fails(outputs):
    run = closed_loop(stage(outputs, track=0), 3000, Fault(2000, gain=0), set_points={100: 1})
    assert 1990 <= lost_at(run.result()) <= 2020
    assert re.search("it lost the set-point.*the actuator is dead", run.result().error)


@either_sensor
def test_a_set_point_that_is_never_reached_fails(outputs):
    design = stage(outputs, track=0)
    result = closed_loop(design, 1000, set_points={100: 1}, force=lambda k, x, u: u.clip(-0.1, 0.1))
    assert "the set-point was never reached" in result.result().error


@either_sensor
def test_a_far_start_and_steps_that_settle_are_healthy(outputs):
    steps = {500: 1, 1500: -2, 2995: 3}
    result = closed_loop(stage(outputs, track=0), set_points=steps, start=[3, 0]).result()
    assert result.verdict == UNDER_CONTROL


def test_with_outputs_the_cost_is_estimated_and_the_tracking_error_is_given():
    design = stage(outputs=True, track="y0")
    result = closed_loop(design, 10_000, set_points={0: 0.001}).result()
    assert (result.verdict, result.cost) == (UNDER_CONTROL, None)
    assert result.estimated_cost == pytest.approx(design.target_cost, rel=0.1)
    assert abs(result.final_tracking_error[0]) < 1e-3


@either_sensor
def test_a_plant_that_is_noisier_than_its_model_passes_with_a_notice(outputs):
    design = stage(outputs)
    result = closed_loop(design, W=100 * design.model.W).result()
    assert result.error is None
    assert "times its target" in result.verdict


def test_a_slow_mode_may_raise_a_short_runs_cost_by_chance():
    design = lqglink.solve(lqglink.Problem(1, 0.001, 1e-4, 1, 1, dt=0.001))
    results = [lqglink.simulate(design, 2000, seed=seed) for seed in range(30)]
    assert max(result.cost for result in results) > 2 * design.target_cost
    assert {result.verdict for result in results} == {UNDER_CONTROL}


@given(st.lists(st.lists(st.booleans(), max_size=12), max_size=6))
def test_open_samples_do_not_depend_on_how_the_record_was_cut(design, blocks):
    counter, arrivals = OpenLoopSamples(design), [flag for block in blocks for flag in block]
    for block in blocks:
        counter.add(np.flatnonzero(block), len(block))
    assert counter.open_samples == sum(
        not any(arrivals[k - 2 : k + 1]) for k in range(3, len(arrivals))
    )


def test_an_actuator_that_dies_under_an_unknown_load_fails():
    design = stage(outputs=False, track=0)
    for dies_at, has_failed in ((2850, True), (3000, False)):

        def force(sample, x, u, dies_at=dies_at):
            return u * (sample < dies_at) - 3

        result = closed_loop(design, set_points={0: 2}, force=force).result()
        assert bool(result.error) == has_failed, result.verdict
        assert not has_failed or abs(lost_at(result) - dies_at) < 20


def test_a_set_point_that_the_model_nearly_reaches_at_its_limit_fails_on_a_weaker_plant():
    design = stage(outputs=False, track=0, input_max=0.4)
    result = closed_loop(design, fault=Fault(gain=0.5), set_points={0: 1}).result()
    assert "the set-point was never reached" in result.error
