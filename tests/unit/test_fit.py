"""`lqglink fit`: from a recorded run to a problem whose noise fits it."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lqglink
from commands import invoke, invoke_json
from lqglink.problems.problem_file import problem_text
from lqglink.results.recorded_run import RecordedRun
from lqglink.studies.noise_fit import fit_noise
from lqglink_common.records.format import RunInfo
from lqglink_common.records.recorder import Recorder
from support import refusal


@functools.cache
def solved(name, **keys):
    return lqglink.solve(lqglink.load_problem(name, **keys))


def refitted(design, **mismatch):
    lqglink.simulate(design, 20_000, out="out", **mismatch)
    printed = invoke_json("fit out -o fitted.toml")
    return lqglink.load_problem("fitted.toml"), printed


def model_check(problem, true_model, **mismatch):
    """Of the problem's design, on the plant that really is there."""
    design = lqglink.solve(problem)
    real = replace(design.model, W=true_model.W, V=true_model.V)
    return lqglink.simulate(replace(design, model=real), 100_000, 1, **mismatch).innovation_ratio


@pytest.mark.parametrize(
    ("name", "scale", "mismatch"),
    [
        ("pendulum", [0.1, 10, 3, 0.4], {}),
        ("pendulum", [10, 0.1, 0.1, 10], {"drop": 0.05}),
        ("motor", [10, 0.1], {"plant_load": 2, "set_point": [[0, 10], [60, -5]]}),
        ("motor", [0.1, 10], {}),
    ],
)
def test_each_variance_is_recovered(name, scale, mismatch):
    design = solved(name)
    problem, printed = refitted(design, noise_scale=scale, **mismatch)
    assert np.diag(problem.W) == pytest.approx(scale * np.diag(design.model.W), rel=0.1)
    assert (printed["W"], printed["notices"]) == (problem.W.tolist(), [])
    for key in (
        "A",
        "B",
        "Q",
        "R",
        "X0",
        "dt",
        "name",
        "state_names",
        "track",
        "load",
        "input_max",
    ):
        assert np.array_equal(getattr(problem, key), getattr(design.model, key)), key
    check = model_check(
        problem, design.model, noise_scale=scale, plant_load=mismatch.get("plant_load")
    )
    assert check == pytest.approx(1, abs=0.1)


def record_as_hardware(design, true_model, samples=20_000, spoil=lambda rows: None):
    """A run on a plant that is not its design's model, with only what a driver would give."""
    lqglink.simulate(replace(design, model=true_model), samples, out="true")
    rows = np.concatenate(list(RecordedRun(["true"]).blocks("plant")))
    spoil(rows)
    recorder, is_measured = Recorder("plant"), design.model.C is None
    info = RunInfo("rig", 0, simulated=True, state_known=is_measured, follows_model=False)
    recorder.begin(Path("out"), design, info)
    readings = rows["state" if is_measured else "output"]
    recorder.add_block({"sample": rows["sample"], "state": readings, "input": rows["input"]})
    recorder.close("done", None, {})
    return RecordedRun(["out"])


@pytest.mark.parametrize(("process", "measurement"), [(5, 0.3), (0.2, 8)])
@pytest.mark.slow
def test_from_outputs_the_two_sizes_are_recovered(process, measurement):
    design = solved("pendulum-outputs", V=0.01)
    true_model = replace(design.model, W=process * design.model.W, V=measurement * design.model.V)
    fit = fit_noise(record_as_hardware(design, true_model))
    assert np.diag(fit.model.W) == pytest.approx(np.diag(true_model.W), rel=0.1)
    assert np.diag(fit.model.V) == pytest.approx(np.diag(true_model.V), rel=0.1)
    Path("fitted.toml").write_text(problem_text(vars(fit.model), ""))
    assert model_check(lqglink.load_problem("fitted.toml"), true_model) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", ["pendulum", "motor"])
def test_skipped_samples_are_not_taken_for_noise(name):
    def skip(rows):
        rows["state"][::97] = rows["input"][::101] = rows["state"][5000:5100] = np.nan

    design = solved(name)
    recorded = record_as_hardware(design, design.model, spoil=skip)
    assert np.diag(fit_noise(recorded).model.W) == pytest.approx(np.diag(design.model.W), rel=0.1)
    assert recorded.tally().cost.mean == pytest.approx(design.target_cost, rel=0.25)


def test_a_steady_load_becomes_a_load_and_not_more_noise():
    design = solved("pendulum", track=0)
    problem, printed = refitted(design, plant_load=20)
    assert np.diag(problem.W) == pytest.approx(0.005, rel=0.05)
    assert "`load` is added" in printed["notices"][0]
    result = lqglink.simulate(lqglink.solve(problem), plant_load=20)
    assert abs(result.tracking_error[0]) < result.tracking_error_ci[0]


def test_of_inputs_that_act_alike_the_first_gets_the_load():
    lqglink.simulate(
        lqglink.solve(lqglink.Problem(0.9, [1, 1], 0.01, 1, 1)), 5000, plant_load=[0, 1], out="out"
    )
    assert (fit_noise(RecordedRun(["out"])).model.load > 0).tolist() == [True, False]


def test_a_load_that_is_followed_too_slowly_or_quickly_casts_no_doubt_on_the_model():
    lqglink.simulate(solved("motor"), 20_000, noise_scale=0.01, out="out")
    assert fit_noise(RecordedRun(["out"])).notices == []


def test_a_wrong_model_is_named():
    design = solved("spring")
    recorded = record_as_hardware(design, replace(design.model, B=4 * design.model.B), 5000)
    assert "A, B or dt is off" in fit_noise(recorded).notices[0]


def misread(change):
    """The record of a spring at its set-point, with its readings changed."""
    design = solved("spring", track=0, input_min=-5, input_max=5)
    lqglink.simulate(design, 3000, set_point=1, out="true")
    rows = np.concatenate(list(RecordedRun(["true"]).blocks("plant")))
    recorder = Recorder("plant")
    recorder.begin(Path("out"), design, RunInfo("rig", 0, simulated=True, set_point=[[0, 1]]))
    recorder.add_block(
        {"sample": rows["sample"], "state": change(rows["state"]), "input": rows["input"]}
    )
    recorder.close("done", None, {})
    return RecordedRun(["out"])


def test_a_reversed_actuator_is_not_taken_for_a_load():
    assert "out of control from sample 0" in refusal(fit_noise, misread(np.negative))
    assert "the set-point was never reached" in invoke("report out").stdout


def test_a_biased_sensor_is_not_taken_for_a_load():
    fit = fit_noise(misread(lambda state: state + np.array([0, 0.2])))
    assert fit.model.load is None
    assert "the sign and size of B" in fit.notices[-1]


def test_too_little_is_refused_and_no_other_file_is_replaced(design):
    lqglink.simulate(design, 150, out="out")
    assert "149 usable samples" in refusal(fit_noise, RecordedRun(["out"]))
    assert "plant's record" in refusal(fit_noise, RecordedRun(Path("out").glob("sensor*")))
    Path("mine.toml").write_text("A = 1")
    assert "exists and is not a fit" in invoke("fit out -o mine.toml", 2).stderr
    assert Path("mine.toml").read_text() == "A = 1"


def test_names_stay_text():
    name = 'a "rig"\n[x]\\ \x7f \U0001f9ed'
    model = replace(solved("spring").model, name=name, description=name, state_names=(name, "v"))
    Path("named.toml").write_text(problem_text(vars(model), ""), encoding="utf-8")
    problem = lqglink.load_problem("named.toml")
    assert problem.name == problem.description == problem.state_names[0] == name
