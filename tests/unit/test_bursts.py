"""Designs for loss in bursts, the channel that imposes it, and what a run says of it."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import lqglink
from commands import invoke
from lqglink.problems.problem import model_of
from lqglink.results.bursts import Bursts
from lqglink.synthesis import linear
from lqglink.synthesis.burst_moments import burst_moments
from lqglink.synthesis.candidates import candidates_for
from lqglink.synthesis.spec import DesignSpec, revised_spec
from lqglink_common.compiled import bind
from lqglink_common.covariances import exact_moments, jump_system
from lqglink_common.design import longest_age
from lqglink_common.design_file import fingerprint, to_document
from lqglink_common.dither import is_in_outage
from lqglink_common.packets import PacketFate
from support import REFERENCE_DATA, needs_reference_data, refusal

BURSTS = {"loss": 0.05, "burst_ms": 50}
SCALAR = lqglink.Problem(1.05, 1, 1, 1, 1, dt=0.01)


@pytest.fixture(scope="module")
def bursty(pendulum):
    return lqglink.solve(pendulum, 30, interval=2, **BURSTS)


def spent(design, steps, seed=0):
    result = lqglink.simulate(design, steps, seed)
    assert (result.verdict, result.notices) == ("The loop was under control.", [])
    return result.excess_cost / (design.target_cost - design.min_cost)


@pytest.mark.parametrize(
    ("burst_ms", "least"),
    [(5, 22.9384), (20, 23.0783), (30, 23.2707), (50, 23.9146), (80, 28.1228)],
)
def test_the_least_cost(pendulum, burst_ms, least):
    candidates = candidates_for(model_of(pendulum), DesignSpec(loss=0.05, burst_ms=burst_ms))
    assert candidates.least_cost(1) == pytest.approx(least, abs=1e-4)


@pytest.mark.parametrize(
    ("cost", "interval"),
    [(26, 1), (30, "auto"), pytest.param(30, "events", marks=pytest.mark.slow)],
)
def test_the_pendulum_spends_its_excess(pendulum, cost, interval):
    design = lqglink.solve(pendulum, cost, interval=interval, **BURSTS)
    assert 0.8 <= spent(design, 1_000_000) <= 1.05


@needs_reference_data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "burst_ms", "interval"),
    [("ctms_dc_motor_position", 50, 1), ("darex_satellite", 5000, "auto")],
)
def test_published_plants_spend_their_excess(name, burst_ms, interval):
    problem = lqglink.load_problem(REFERENCE_DATA / "plants" / f"{name}.json")
    design = lqglink.solve(problem, excess=10, loss=0.05, burst_ms=burst_ms, interval=interval)
    assert 0.8 <= spent(design, 1_000_000) <= 1.05


def direct_excess(design):
    """From the coupled Lyapunov equations, written out in full."""
    system, p = jump_system(design), design.loss
    again = design.loss_model.lost_again(design.stride)
    begins, jumps = p * (1 - again) / (1 - p), (system.timely, system.missed)
    good, bad = (np.kron(*[system.onward @ jump] * 2) for jump in jumps)
    step = np.block([[(1 - begins) * good, (1 - again) * bad], [begins * good, again * bad]])
    if linear.spectral_radius(step) >= 1:
        return np.inf
    parts = np.linalg.solve(np.eye(len(step)) - step, np.kron([1 - p, p], system.noise.ravel()))
    weights = np.ravel([jump.T @ system.weight @ jump for jump in jumps])
    return weights @ parts + system.fixed_cost


@pytest.mark.parametrize("repeats", [0, 2, 8])
def test_the_moments_solve_their_equations_up_to_where_the_loop_is_unstable(repeats):
    design = replace(lqglink.solve(SCALAR, excess=200, loss=0.1, delay_ms=10), repeats=repeats)
    designs = [replace(design, burst_ms=burst_ms) for burst_ms in (20, 60, 100, 110, 300)]
    expected = [direct_excess(each) for each in designs]
    assert expected[0] < expected[-1] == np.inf
    assert [burst_moments(each).excess for each in designs] == pytest.approx(expected, rel=1e-4)
    assert burst_moments(design).excess == pytest.approx(exact_moments(design, 0.1).excess, 1e-4)


def test_the_moments_are_what_a_simulation_measures():
    problem = lqglink.load_problem("pendulum-outputs")
    design = lqglink.solve(problem, 120, interval=2, delay_ms=10, loss=0.1, burst_ms=20)
    design = replace(design, repeats=2, carry=0.5)
    result = lqglink.simulate(design)
    assert abs(result.excess_cost - burst_moments(design).excess) < 2 * result.excess_cost_ci
    assert result.excess_cost_ci < 0.04 * result.excess_cost


@pytest.mark.slow
@pytest.mark.parametrize("burst_ms", [90, 500])
def test_an_impossible_burst_is_refused_with_the_longest_that_would_do(burst_ms):
    options = {"excess": 60, "loss": 0.05}
    words = refusal(lqglink.solve, SCALAR, burst_ms=burst_ms, **options)
    longest = float(re.search(r"that would do is .*--burst (\d+)", words)[1])
    design = lqglink.solve(SCALAR, burst_ms=longest, **options)
    assert burst_moments(design).excess <= 0.6 * design.min_cost
    assert f"--burst {longest:g}" in refusal(lqglink.solve, SCALAR, burst_ms=longest + 1, **options)


@pytest.mark.slow
def test_a_large_plant_gets_a_rougher_figure_that_would_do_as_well():
    large = lqglink.Problem(1.05 * np.eye(12), np.eye(12), 1, 1, 1, dt=0.01)
    words = refusal(lqglink.solve, large, excess=200, loss=0.05, burst_ms=500)
    burst_ms = float(re.search(r"within a factor of two, is .*--burst (\d+)", words)[1])
    assert lqglink.solve(large, excess=200, loss=0.05, burst_ms=burst_ms).burst_ms >= 50


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"burst_ms": 50}, "--burst needs --loss"),
        ({"loss": 0.05, "burst_ms": -1}, "0 ms or more"),
        ({"loss": 0.05, "burst_ms": "long"}, "finite number"),
        ({"cost": 22.9, "loss": 0.05, "burst_ms": 1e9}, "from 0 to 10000 ms"),
        ({"cost": 22.9, **BURSTS}, "the least cost that it allows is 23.9146"),
    ],
)
def test_what_no_shorter_burst_would_mend(pendulum, options, words):
    assert words in refusal(lqglink.solve, pendulum, **options)


def test_a_burst_needs_a_sample_time_and_a_loss(design):
    assert "needs dt" in refusal(lqglink.solve, lqglink.Problem(2, 1, 1, 1, 1), **BURSTS)
    assert "give drop" in refusal(lqglink.simulate, design, burst_ms=50)


def test_the_design_file_keeps_the_burst(bursty):
    lqglink.save_design(bursty, "design.json")
    stored, plain = lqglink.load_design("design.json"), replace(bursty, burst_ms=0.0)
    assert fingerprint(stored) == fingerprint(bursty) != fingerprint(plain)
    assert [to_document(each)["version"] for each in (stored, plain)] == [3, 2]
    assert "burst_ms" not in to_document(plain)["design"]
    assert [revised_spec(stored, given).burst_ms for given in ({}, {"loss": 0})] == [50, None]
    assert json.loads(invoke("design design.json --json").stdout)["burst_ms"] == 50
    summary = invoke("simulate design.json --steps 5000").stdout
    assert "5% loss in outages of 50 ms" in summary
    assert "runs of lost packets" in summary


def test_the_channel_does_not_depend_on_which_samples_are_asked_for():
    def states(samples):
        is_bad = bind(is_in_outage, 3, 0.3, 0.8, np.full(2, -1), then=(0,))
        return {sample: is_bad(sample) for sample in samples}

    every = states(range(5000))
    assert np.mean(list(every.values())) == pytest.approx(0.3, abs=0.05)
    assert states([*range(4000, 0, -7), *range(0, 5000, 3)]).items() <= every.items()


def test_a_run_names_bursts_that_are_longer_than_its_design(bursty):
    seen = lqglink.simulate(bursty, 200_000)
    assert (seen.fitted_burst_ms, seen.notices) == (pytest.approx(50, rel=0.07), [])
    independent = lqglink.simulate(bursty, 200_000, burst_ms=0)
    assert (independent.fitted_burst_ms, independent.notices) == (None, [])
    assert independent.mean_burst_ms == pytest.approx(20 / 0.95, rel=0.02)
    for burst_ms in (0.0, 30.0):
        (notice,) = lqglink.simulate(
            replace(bursty, burst_ms=burst_ms), 50_000, burst_ms=50
        ).notices
        assert float(re.search(r"--burst (\d+)", notice)[1]) == pytest.approx(50, rel=0.15)


@pytest.mark.parametrize("rows", [1, 7, 3000])
def test_bursts_are_counted_alike_in_blocks_of_any_size(design, rows):
    samples, status = np.arange(2500), np.full(2500, PacketFate.USED)
    status[[0, 1, 20, 21, 22, 30, 400, 401, 2498, 2499]] = PacketFate.MISSING
    samples, status = np.insert(samples, 33, 30), np.insert(status, 33, PacketFate.TOO_LATE)
    bursts = Bursts(design)
    for start in range(0, len(samples), rows):
        bursts.add_controller({"sample": samples[start:][:rows], "status": status[start:][:rows]})
    assert list(bursts.figures(is_known=True).values()) == [2, 25, 30, None]


def test_the_watchdog_outlasts_all_but_one_outage_in_millions():
    design = lqglink.solve(lqglink.load_problem("spring"), excess=100, loss=0.05, burst_ms=300)
    assert 1e-8 < 0.05 * (1 - 1 / 30) ** longest_age(design) < 1e-7


def test_the_doubling_algorithm_gives_the_kalman_gain():
    A, C, root = np.split(np.random.default_rng(0).normal(size=(14, 6)), [6, 8])
    assert linear.doubled_gain(A, C, root) == pytest.approx(linear.kalman(A, C, root, np.eye(2))[0])
    assert linear.doubled_gain(2 * np.eye(2), np.eye(1, 2), np.eye(2)) is None
