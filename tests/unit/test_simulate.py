import numpy as np
import pytest

import lqglink
from lqglink.results.statistics import Average, Durations
from support import CODERS, refusal, slow_but


def allowed(result):
    return result.target_cost - result.min_cost


@pytest.mark.parametrize(("cost", "bits"), [(23, 4.975), (30, 3.527)])
@pytest.mark.slow
def test_the_papers_experiment(pendulum, cost, bits):
    design = lqglink.solve(pendulum, cost=cost)
    result = lqglink.simulate(design, 400_000, coder="adaptive", cutoffs=[8191, 3, 3, 3])
    assert result.bits_per_sample == pytest.approx(bits, abs=0.05)
    assert result.excess_cost == pytest.approx(allowed(result), rel=0.02)
    assert result.bits_per_sample_ci < 0.1  # The coder's learning is no sampling error.


@pytest.mark.parametrize(
    ("cost", "interval", "most"),
    [(22.82, 1, 4.96), (23, 1, 2.28), (25, "auto", 0.89), (30, "auto", 0.43), (45, "auto", 0.23)],
)
def test_the_headline_bitrates(pendulum, cost, interval, most):
    result = lqglink.simulate(lqglink.solve(pendulum, cost=cost, interval=interval), 400_000, 1)
    assert result.lower_bound_bits < result.bits_per_sample <= most
    assert result.excess_cost <= 1.02 * allowed(result)
    assert result.packets == -(-400_000 // result.interval)


@pytest.mark.slow
def test_a_budget_in_bits_per_second_is_kept(pendulum):
    result = lqglink.simulate(lqglink.solve(pendulum, bitrate=50, interval="auto"))
    assert 48 < result.bits_per_second <= 51
    assert result.min_cost + result.excess_cost <= 30
    assert result.cost <= 30


@pytest.mark.slow
def test_the_coder_changes_the_bits_and_nothing_else(design):
    results = [lqglink.simulate(design, 5000, coder=coder) for coder in CODERS]
    assert len({result.cost for result in results}) == 1
    assert len({result.total_bits for result in results}) == len(CODERS)


def test_the_seed_decides_the_run(design):
    costs = [lqglink.simulate(design, 2000, seed).cost for seed in (1, 1, 2)]
    assert costs[0] == costs[1] != costs[2]


@pytest.mark.parametrize("cost", [36.1, 60])
def test_output_feedback_meets_its_target(cost):
    result = lqglink.simulate(lqglink.solve(lqglink.load_problem("pendulum-outputs"), cost=cost))
    assert result.excess_cost == pytest.approx(allowed(result), rel=0.04)
    assert abs(result.cost - cost) < 2 * result.cost_ci


@pytest.mark.parametrize("coder", slow_but(["gaussian"], CODERS))
def test_a_stable_plant_with_a_loose_target_sends_nothing(coder):
    design = lqglink.solve(lqglink.Problem(0.5, 1, 1, 1, 1), excess=50)
    result = lqglink.simulate(design, 20_000, coder=coder)
    assert (result.rank, result.total_bits, result.packets) == (0, 0, 0)
    assert result.cost == pytest.approx(4 / 3, rel=0.05)


def test_gaussian_rides_through_loss(design):
    result = lqglink.simulate(design, 400_000, drop=0.05)
    assert result.lost_packets == pytest.approx(20_000, rel=0.03)
    assert 1.0 < result.excess_cost <= 1.3


@pytest.mark.slow
def test_a_noisier_plant_is_noticed_and_loses_no_symbol(design):
    result = lqglink.simulate(design, 100_000, noise_scale=4)
    assert result.innovation_ratio == pytest.approx(3.8, abs=0.3)
    assert "does not match its model" in result.notices[0]
    assert "raise W" in result.notices[0]
    # The coders share nothing, so a symbol that either changed would change its cost.
    assert result.cost == lqglink.simulate(design, 100_000, noise_scale=4, coder="adaptive").cost
    assert lqglink.simulate(design, 100_000).notices == []


def test_a_loop_that_diverges_says_so():
    design = lqglink.solve(lqglink.Problem(3, 1, 1, 1, 1))
    with pytest.raises(lqglink.RunError, match="diverged"):
        lqglink.simulate(design, drop=0.5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"steps": 0}, "steps"),
        ({"seed": -1}, "seed"),
        ({"drop": 1.0}, "drop"),
        ({"drop": float("nan")}, "drop"),
        ({"noise_scale": -1}, "noise scale"),
        ({"coder": "gausian"}, "did you mean 'gaussian'"),
        ({"cutoffs": [3]}, "adaptive or markov"),
    ],
)
def test_bad_arguments_are_refused(design, arguments, words):
    assert words in refusal(lqglink.simulate, design, **arguments)


@pytest.mark.slow
def test_confidence_intervals_cover_the_truth(design):
    results = [lqglink.simulate(design, 50_000, seed) for seed in range(60)]
    assert 51 <= sum(abs(r.cost - 23) < r.cost_ci for r in results) < 60


def test_an_average_does_not_depend_on_how_its_stream_was_cut():
    values, whole, pieces = np.random.default_rng(0).normal(size=10_000), Average(), Average()
    whole.add(values)
    for piece in np.split(values, [0, 1, 700, 701, 4097]):
        pieces.add(piece)
    assert (whole.mean, whole.half_width) == (pieces.mean, pieces.half_width)


def test_percentiles_are_within_one_percent():
    seconds, durations = np.random.default_rng(0).lognormal(-8, 1, 50_000), Durations()
    durations.add(np.append(seconds, np.nan))
    expected = 1000 * np.percentile(seconds, [50, 99, 100])
    assert list(durations.milliseconds().values()) == pytest.approx(expected, rel=0.011)
