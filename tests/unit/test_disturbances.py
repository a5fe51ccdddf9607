"""Input disturbances, and the actuator saturation that both ends know of."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

import lqglink
from boards import CController, CSensor, Firmware
from lqglink.results.statistics import Average
from lqglink_common.design_file import fingerprint
from lqglink_plant.emulators import LinearEmulator
from lqglink_plant.linear_plant import PlantMismatch
from support import refusal, slow_but

LINKS = {
    "plain": {"cost": 24},
    "delay": {"cost": 40, "delay_ms": 30},
    "loss": {"cost": 24, "loss": 0.1},
    "events, delay, loss": {"cost": 45, "interval": "events", "delay_ms": 20, "loss": 0.05},
}
every_link = pytest.mark.parametrize("link", slow_but(["events, delay, loss"], LINKS))


@functools.cache
def loaded(link):
    return lqglink.solve(lqglink.load_problem("pendulum", load=0.01, track=0), **LINKS[link])


@functools.cache
def motor(**options):
    return lqglink.solve(lqglink.load_problem("motor"), **options)


def test_the_least_cost_and_the_gain(design):
    assert loaded("plain").min_cost == pytest.approx(22.9886, abs=5e-5)
    assert loaded("plain").K.tolist() == [[*design.K[0], -1]]


@every_link
@pytest.mark.slow
def test_a_load_leaves_no_offset_and_costs_no_bits(link):
    design = loaded(link)
    free, pushed = (lqglink.simulate(design, set_point=1, plant_load=load) for load in (0, 20))
    assert abs(pushed.tracking_error[0]) < pushed.tracking_error_ci[0] < 0.15
    assert pushed.bits_per_sample == pytest.approx(free.bits_per_sample, rel=0.02)
    assert pushed.notices == []
    wandering = lqglink.simulate(design)
    assert wandering.excess_cost == pytest.approx(design.predicted_cost - design.min_cost, rel=0.05)
    assert abs(wandering.cost - design.predicted_cost) < 2 * wandering.cost_ci


@every_link
@pytest.mark.slow
def test_the_c_ends_hold_it_in_float(link):
    design, bits = loaded(link), {}
    firmware = Firmware(design, "folder", is_float=True)
    assert firmware.self_test() is None
    for load in (0, 20):
        sensor, controller = CSensor(firmware, 0), CController(firmware, 0)
        assert sensor.set_point(1)
        assert controller.set_point(1)
        plant, rows = LinearEmulator(design.model, 0, PlantMismatch(load=[load])), []
        for arrives in np.random.default_rng(0).random(20_000) >= design.loss:
            plant.apply(controller.step([sensor.step(plant.read())] * int(arrives)))
            rows.append((plant.state[0] - 1, sensor.bits))
        error, bits[load] = Average(), np.mean(rows[1000:], 0)[1]
        error.add(np.array(rows)[:, 0])
    assert abs(error.mean) < error.half_width
    assert bits[20] == pytest.approx(bits[0], rel=0.05)


@pytest.mark.parametrize(
    "keys",
    [
        {"source": "pendulum-outputs", "load": 0.01},
        {"source": "spring", "load": 0.01, "N": [0.5, 0.1]},
        {
            "source": "spring",
            "load": 1e-3,
            "G": [0, 1],
            "W": 0.01,
            "time": "continuous",
            "X0": 1e-4,
        },
    ],
)
@pytest.mark.slow
def test_other_problems_with_a_load_cost_what_they_should(keys):
    design = lqglink.solve(lqglink.load_problem(**keys), excess=30, loss=0.1)
    result = lqglink.simulate(design)
    assert abs(result.cost - design.predicted_cost) < 2 * result.cost_ci
    assert result.excess_cost == pytest.approx(design.predicted_cost - design.min_cost, rel=0.05)


def test_only_the_inputs_that_have_a_load_get_a_state():
    twins = functools.partial(lqglink.Problem, [[0.5, 0], [1, 0.5]], [[1, 1], [0, 0]], [1, 0], 1, 1)
    assert "cannot be told apart" in refusal(lqglink.solve, twins(load=0.01))
    design = lqglink.solve(twins(load=[0, 0.01], track=0))
    assert design.K[:, 2:].tolist() == [[0], [-1]]
    assert abs(lqglink.simulate(design, set_point=2, plant_load=3).tracking_error[0]) < 0.01


def test_a_load_that_the_outputs_cannot_show_is_refused():
    problem = lqglink.load_problem("spring", C=[0, 1], V=1e-4, load=0.01)
    assert "measure more" in refusal(lqglink.solve, problem)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"load": -1}, "variance"),
        ({"load": [1, 2]}, "takes one number"),
        ({"input_min": 1}, "room for an input of 0"),
        ({"input_min": 0, "input_max": 0}, "below input_max"),
        ({"input_max": "much"}, "input_max"),
    ],
)
def test_wrong_keys_are_refused(keys, words):
    assert words in refusal(lqglink.load_problem, "spring", **keys)


def test_a_continuous_load_is_an_intensity_and_a_design_gives_its_keys_back():
    lqglink.save_design(motor(), "motor.json")
    problem = lqglink.load_problem("motor.json")
    assert problem.load == pytest.approx([0.1 * 0.01])
    assert fingerprint(lqglink.solve(problem)) == fingerprint(lqglink.load_design("motor.json"))


def test_a_workspaces_load_is_taken_only_when_asked_for():
    savemat("rig.mat", {"A": 0.5, "B": 1.0, "load": 3.0, "track": "x0"})
    problem = lqglink.load_problem("rig.mat")
    assert (problem.load, problem.track) == (None, None)
    assert "load (--use load=load)" in " ".join(problem.notices)
    problem = lqglink.load_problem("rig.mat", use="load=load,track=track")
    assert (problem.load, problem.track) == ([3], (0,))


def drive(design, true_model, samples, set_point, arrives=lambda sample: True, first=0.0):
    """The first state's error, the input and the bits of each sample."""
    sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
    plant, rows = LinearEmulator(true_model, 0, PlantMismatch(load=[0])), []
    plant.state[0] = plant.read()[0] = first
    for sample in range(samples):
        r = None if sample else set_point
        u = controller.step([sensor.step(plant.read(), r)] * arrives(sample), r)
        rows.append((plant.state[0] - set_point, u[0], sensor.bits))
        plant.apply(u)
    return np.array(rows).T


def test_a_wrong_input_gain_leaves_no_offset():
    means = []
    for load in (0, 0.01):
        design = lqglink.solve(lqglink.load_problem("spring", track=0, load=load))
        weak = replace(design.model, B=0.7 * design.model.B)
        means.append(drive(design, weak, 4000, 1)[0, 1000:].mean())
    assert means[0] < -0.03
    assert abs(means[1]) < 0.003


def test_a_first_state_is_not_taken_for_a_load():
    sensor = lqglink.Sensor(motor())
    sensor.step([3, 5])
    assert sensor._end.observer.state.tolist()[2] == 0
    assert abs(drive(motor(), motor().model, 600, 0, first=3)[0, 400:]).max() < 0.05


@pytest.mark.parametrize("load", [0.1, 0])
def test_a_limited_motor_settles_as_plain_lqg_does_for_no_more_bits(load):
    design = lqglink.solve(lqglink.load_problem("motor", load=load, input_min=-3, input_max=3))
    errors, inputs, bits = drive(design, design.model, 1000, 10)
    plant, plain = LinearEmulator(design.model, 0, PlantMismatch(load=[0])), []
    for _ in errors:
        plain.append(plant.state[0] - 10)
        plant.apply(np.clip(design.K[:, :2] @ (plant.state - [10, 0]), -3, 3))
    settled = [np.flatnonzero(abs(np.array(each)) > 0.2)[-1] for each in (errors, plain)]
    assert abs(settled[0] - settled[1]) <= 2
    assert abs(errors - plain).max() < 0.1
    is_clipped = abs(inputs) == 3
    assert is_clipped.sum() > 150
    assert bits[is_clipped].mean() <= 1.1 * bits[400:].mean()


@pytest.mark.slow
def test_lost_packets_do_not_part_the_ends_ideas_of_the_limits():
    design = motor(excess=50, loss=0.2)
    design = replace(design, repeats=0)
    unlimited = replace(design, model=replace(design.model, input_min=None, input_max=None))
    results = [lqglink.simulate(each, 2_000_000, plant_load=2) for each in (design, unlimited)]
    assert results[0].cost == pytest.approx(results[1].cost, rel=0.02)
    assert results[0].bits_per_sample == pytest.approx(results[1].bits_per_sample, rel=0.02)


def test_after_an_outage_that_winds_the_sensor_up_the_loop_recovers():
    errors, _, bits = drive(motor(), motor().model, 4000, 1, lambda k: not 500 < k < 900)
    assert abs(errors[2000:]).max() < 0.05
    assert bits[2000:].mean() < 1.1 * bits[100:500].mean()


def test_a_load_on_the_side_that_has_no_limit_costs_hardly_any_bits():
    problem = lqglink.load_problem("spring", load=0.01, input_min=-6)
    rates = [
        lqglink.simulate(lqglink.solve(problem), plant_load=d).bits_per_sample for d in (0, -200)
    ]
    assert rates[1] < rates[0] + 0.07


def test_design_warns_where_noise_alone_would_clip(caplog):
    lqglink.solve(lqglink.load_problem("pendulum", input_min=-40, input_max=40))
    assert not caplog.text
    design = lqglink.solve(lqglink.load_problem("spring", input_min=-0.3, input_max=0.3))
    (share,) = [int(word[:-1]) for word in caplog.text.split() if word.endswith("%")]
    assert share == pytest.approx(lqglink.simulate(design, 100_000).clipped_samples / 1000, rel=0.3)


@pytest.mark.parametrize("name", ["pendulum", "pendulum-outputs"])
def test_the_model_check_tells_an_offset_from_noise(name):
    design = lqglink.solve(lqglink.load_problem(name))
    (offset,) = lqglink.simulate(design, 20_000, plant_load=5).notices
    assert float(offset.split("a load of ")[1].split()[0]) == pytest.approx(5, rel=0.02)
    assert "raise W" not in offset
    (noise,) = lqglink.simulate(design, 20_000, noise_scale=9).notices
    assert "offset" not in noise
    assert "`lqglink fit`" in offset
    assert "`lqglink fit`" in noise
