"""The model check and `fit` on plants with glitches, start-ups, limits and wrong dynamics."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import lqglink
from commands import invoke, invoke_json
from lqglink.results.innovations import Innovations
from lqglink.results.model_check import model_check, model_check_line, model_figures
from lqglink.results.replay import Replay
from lqglink.results.residuals import Residuals
from lqglink.results.tally import Tally
from lqglink.studies.noise_fit import fit_noise
from lqglink_common.records.format import RunInfo
from plants import Fault, closed_loop, stage

stage = functools.cache(stage)
both_sensors = pytest.mark.parametrize("outputs", [False, True], ids=["state", "outputs"])
LIMITED = {"input_min": -3, "input_max": 3, "track": 0}


def steps(until):
    return {sample: 2.0 * (sample // 150 % 2) for sample in range(150, until + 1, 150)}


def check(trace, has_failed=False):
    return model_check(trace.recorded().tally(), has_failed)


def gated(design, gate=6.0):
    return replace(design, model=replace(design.model, outlier_gate=gate))


def assert_noise_is_the_models(fit, model):
    assert np.diag(fit.model.W) == pytest.approx(np.diag(model.W), rel=0.2)
    assert model.V is None or pytest.approx(model.V, rel=0.2) == fit.model.V
    assert fit.model.load is None


@both_sensors
@pytest.mark.parametrize("wild", [0.002, 0.08])
def test_outliers_are_counted_and_the_gate_is_advised(outputs, wild):
    trace = closed_loop(stage(outputs), wild=wild)
    (notice,) = check(trace)
    assert f"had {trace.glitches} outliers" in notice
    assert "`outlier_gate = 6`" in notice
    assert "noise is" not in notice
    assert check(trace, has_failed=True) == [notice]


@both_sensors
def test_a_gate_that_does_its_job_gets_no_notice(outputs):
    trace = closed_loop(gated(stage(outputs)), wild=0.01, missing=0.05)
    assert check(trace) == []
    assert model_figures(trace.recorded().tally())["outliers"] == trace.glitches


def test_a_gate_that_rejects_ordinary_noise_is_named():
    (notice,) = check(closed_loop(gated(stage(True), 1.5)))
    assert "do not look like glitches" in notice


def test_a_V_that_stands_in_for_outliers_does_not_pass_the_check():
    design = stage(True, V=0.02)
    tally = closed_loop(design, V=1e-6, wild=0.01).recorded().tally()
    # What the sensor quantized, glitches and all, may well have the design's variance.
    tally.innovations.add({"innovation": np.ones(3000)})
    assert model_figures(tally)["innovation_ratio"] < 0.05
    assert "`lqglink fit`" in model_check(tally, False)[0]


@both_sensors
def test_an_offset_shows_through_outliers_unless_the_run_failed(outputs):
    trace = closed_loop(stage(outputs), wild=0.005, force=lambda k, x, u: u + 0.5)
    outliers, offset = check(trace)
    assert float(offset.split("a load of ")[1].split()[0]) == pytest.approx(0.5, rel=0.03)
    assert check(trace, has_failed=True) == [outliers]


@both_sensors
@pytest.mark.parametrize(
    ("keys", "faults"),
    [
        ({}, {"samples": 400, "start": [3, 0], "force": lambda k, x, u: u - 0.3 * x[0] ** 3}),
        ({}, {"force": lambda k, x, u: u + 30 * (k % 1000 == 500)}),
        ({}, {"count": 0.003}),
        ({}, {"count": 0.02}),
        ({}, {"missing": 0.05}),
        (LIMITED, {"set_points": steps(2000)}),
    ],
    ids=["start-up", "knocks", "encoder", "coarse encoder", "missing", "saturation"],
)
def test_a_healthy_rig_gets_no_notice(outputs, keys, faults):
    assert check(closed_loop(stage(outputs, **keys), **{"samples": 2000} | faults)) == []


@both_sensors
def test_a_load_that_comes_late_is_no_steady_offset(outputs):
    (notice,) = check(closed_loop(stage(outputs), force=lambda k, x, u: u + (k > 2000)))
    assert "In 1,000 samples, the first near sample 2,000" in notice


@both_sensors
def test_colour_is_named_unless_noise_explains_it(outputs):
    design = stage(outputs)
    (notice,) = check(closed_loop(design, force=lambda k, x, u: u + 0.3 * np.sin(0.5 * k)))
    assert "not white" in notice
    assert check(closed_loop(design, W=np.diag([3e-7, 1e-2]))) == []


def test_a_wrong_B_is_not_white_to_a_filter_on_outputs():
    (notice,) = check(closed_loop(stage(True), force=lambda k, x, u: 3 * u))
    assert "not white" in notice


def test_the_findings_do_not_depend_on_the_blocks_and_few_rows_are_kept():
    design, random = stage(False), np.random.default_rng(0)
    rows = {"sample": np.arange(70_000), "state": 1e-3 * random.standard_normal((70_000, 2))}
    rows["input"] = np.zeros((70_000, 1))
    rows["state"][500::1000] += 1
    found = []
    for length in (999, 70_000):
        residuals = Residuals(design, RunInfo("rig", 0, follows_model=False))
        replay = Replay(design.model, design.sensor_gain, True)
        for first in range(0, 70_000, length):
            block = {name: values[first : first + length] for name, values in rows.items()}
            residuals.add(block, replay.over(block))
        assert sum(len(each["sample"]) for each in residuals._waiting) < 2**15
        found.append((residuals.findings().outliers, residuals.findings().offsets.noise_ratio()))
    assert found[0] == found[1]
    assert found[0][0] == 70


def test_the_innovation_ratio_is_the_plain_mean_less_any_transient():
    clean = np.random.default_rng(0).chisquare(1, 40_000)
    knocked = clean + np.pad(1e6 * 0.9 ** np.arange(300), (20_000, 19_700))
    ratios = []
    for values in (clean, knocked):
        innovations = Innovations(stage(False))
        for block in np.array_split(values, 7):
            innovations.add({"innovation": block})
        ratios.append(innovations.ratio().value)
    assert ratios[0] == pytest.approx(clean[50:].mean(), rel=1e-12)
    assert ratios[1] == pytest.approx(ratios[0], rel=0.005)


def test_with_events_the_rate_of_packets_is_the_check():
    design = replace(stage(False), interval="events", heartbeat=25, event_rate=0.1)
    tally = Tally(design, RunInfo("rig", 0))
    tally.innovations.add({"innovation": np.where(np.arange(5000) % 4, np.nan, 1.0)})
    figures = model_figures(tally)
    assert figures == {
        "innovation_ratio": None,
        "packet_rate_ratio": pytest.approx(2.5),
        "outliers": None,
    }
    assert (
        model_check_line(type("Figures", (), figures)) == "rate of packets 2.5 times the design's"
    )


def test_a_short_run_at_a_low_rate_is_not_blamed_for_chance(pendulum):
    design = lqglink.solve(pendulum, 200)
    results = [lqglink.simulate(design, 160, seed) for seed in range(4)]
    assert min(result.innovation_ratio for result in results) < 0.5
    assert not any(result.notices for result in results)


@pytest.mark.parametrize("outputs", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_fit_leaves_out_every_fault_and_says_so(outputs):
    def force(sample, x, u):
        """An amplifier that clips early, a stiffening spring, and a knock."""
        return np.clip(u, -2.5, 2.5) - 0.3 * max(0, -x[0]) ** 3 + 30 * (sample == 3500)

    design = stage(outputs, **LIMITED)
    faults = {"start": [-2, 0], "wild": 0.005, "missing": 0.01, "force": force}
    trace = closed_loop(design, 5000, set_points=steps(1200), **faults)
    fit = fit_noise(trace.recorded())
    assert_noise_is_the_models(fit, design.model)
    assert fit.model.outlier_gate == 6
    assert fit.left_out["outliers"] == pytest.approx(trace.glitches, abs=2)
    assert all(fit.left_out[cause] for cause in ("missing", "start_up", "transients", "saturated"))


def test_fit_trims_nothing_from_gaussian_noise():
    trace = closed_loop(design := stage(False), 5000)
    model, x, u = design.model, trace.rows["state"], trace.rows["input"]
    noise = x[1:] - x[:-1] @ model.A.T - u[:-1] @ model.B.T
    fit = fit_noise(trace.recorded())
    assert pytest.approx(np.cov(noise.T), rel=1e-6) == fit.model.W
    assert (fit.samples, fit.notices, fit.model.outlier_gate) == (4999, [], None)


@pytest.mark.slow
def test_fit_finds_an_encoders_rounding_among_glitches():
    design, count = stage(True, V=1e-4), 0.001
    fit = fit_noise(closed_loop(design, V=0.0, count=count, wild=0.01).recorded())
    assert fit.model.V[0, 0] == pytest.approx(count**2 / 12, rel=0.4)
    assert np.diag(fit.model.W) == pytest.approx(np.diag(design.model.W), rel=0.2)


def test_the_command_writes_the_gate_and_lists_what_it_left_out():
    trace = closed_loop(stage(False), wild=0.01)
    command = f"fit {trace.recorded().records[0].path} -o fitted.toml"
    assert f"{trace.glitches} with an outlier" in invoke(command).stdout
    assert lqglink.load_problem("fitted.toml").outlier_gate == 6
    printed = invoke_json(command)
    assert (printed["outlier_gate"], printed["left_out"]["outliers"]) == (6, trace.glitches)


def test_load_is_not_advised_for_a_force_that_acts_away_from_the_inputs():
    """The current's offset is far larger than the speed's, but costs far less."""
    model = lqglink.Problem([[0.5, 0], [0.01, 0.99]], [1, 0], 1e-4, [1e-6, 1], 1, dt=0.01)
    design = lqglink.solve(model, excess=1)
    run = closed_loop(design, fault=Fault(load=0.1), drift=[0, -0.02])
    assert "`load` would not remove" in run.result().notices[-1]
