"""`lower_bound_bits` is a bound, the design is close to it, and searches cover every interval."""

import logging
import math

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from lqglink import InputError, Problem, solve
from lqglink.synthesis import descent, intervals, solvers
from lqglink.synthesis.candidates import predicted_bits
from lqglink.synthesis.descent import certified_information, whiten


def chain(states, dt, inputs=1):
    """Masses and springs with little damping, pushed at one end or at both."""
    random, masses = np.random.default_rng(states), states // 2
    springs = random.uniform(0.5, 2, masses + 1)
    S = np.diag(springs[:-1] + springs[1:]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    S /= random.uniform(0.5, 2, (masses, 1))
    A = np.block([[0 * S, np.eye(masses)], [-S, -0.01 * S]])
    return Problem(A, np.eye(states)[:, [masses, -1][:inputs]], 1, 1, 1, time="continuous", dt=dt)


def assert_is_close_above_its_bound(design):
    gap = design.packet_information_bits - design.lower_bound_bits
    assert 0 <= gap <= max(0.005 * design.lower_bound_bits, 1e-6)


@pytest.mark.parametrize("a", [0.5, 0.9999, 1.0, 1.0001, 2.0, 50.0])
@pytest.mark.parametrize("excess", [1e-6, 0.3, 20, 5000])
def test_one_state_is_never_above_its_formula(a, excess):
    design = solve(Problem(a, 0.1, 1, 1, 1), excess=excess, solver="riccati")
    weight = (design.K.T @ design.G @ design.K).item()
    exact = max(0, math.log2(a**2 + weight / (design.target_cost - design.min_cost)) / 2)
    assert exact * (1 - 1e-5) - 1e-9 <= design.lower_bound_bits <= exact


@pytest.mark.parametrize(
    ("states", "dt", "inputs", "excess"),
    [(8, 1e-4, 1, 5), (8, 1e-2, 2, 0.5), (20, 1e-4, 1, 50), (34, 1e-3, 1, 5), (60, 1e-2, 2, 5)],
)
def test_lightly_damped_chains(states, dt, inputs, excess):
    design = solve(chain(states, dt, inputs), excess=excess)
    assert_is_close_above_its_bound(design)
    assert design.rank <= inputs

    # The rate and cost of this channel by SciPy alone, so that the bound has something to be under.
    A, W, C = design.model.A, design.model.W, math.sqrt(12) * design.channel
    prior = solve_discrete_are(A.T, C.T, W, np.eye(len(C)))
    innovation = C @ prior @ C.T + np.eye(len(C))
    posterior = prior - prior @ C.T @ np.linalg.solve(innovation, C @ prior)
    cost = np.trace(design.K.T @ design.G @ design.K @ posterior)
    assert cost == pytest.approx(design.target_cost - design.min_cost, rel=1e-4)
    assert np.linalg.slogdet(innovation)[1] / math.log(4) == pytest.approx(
        design.lower_bound_bits, 1e-3
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_prices_of_a_poor_channel_prove_no_more_than_is_true(seed):
    random = np.random.default_rng(seed)
    size = 2 + seed % 4
    A, noise, weight = random.normal(size=(3, size, size))
    A *= random.uniform(0.9, 1.3) / abs(np.linalg.eigvals(A)).max()
    best, price = descent.descend(whiten(A, noise, weight, weight.T), 3.0)
    bounds = []
    for error in 10.0 ** np.arange(-4, 0.5, 0.25):
        rows = best.rows + error * np.linalg.norm(best.rows) * random.normal(size=best.rows.shape)
        multiplier = price * math.exp(error * random.normal())
        bounds.append(certified_information(best.with_rows(rows)[0], multiplier, 3.0))
    assert 0.99 * best.information < max(bounds) <= best.information + 2e-6 * price


def test_a_row_that_is_missing_is_found_and_an_idle_one_dropped():
    A, weight = np.diag([0.9, 0.8, 0.1]), np.diag([1, 1, 0.01])
    for first_rows in (np.eye(3), np.eye(1, 3)):
        frame, _ = descent.descend(whiten(A, np.eye(3), weight, first_rows), 0.5)
        assert (len(frame.rows), frame.distortion) == (2, pytest.approx(0.5, 1e-5))


@pytest.mark.parametrize(
    "problem",
    [
        Problem(A=np.diag([1, 0.5]), B=1, W=[0, 1], C=1, V=0.1, Q=1, R=1),
        Problem(A=np.diag([1, 0.5]), B=1, W=[1e-24, 1], Q=1, R=1),
        Problem(A=np.diag([1.5, 0.5]), B=[1, 1], W=[0, 1], Q=1, R=1),
        Problem(A=np.diag([1.5, 1, 0.5]), B=1, W=[0, 0, 1], C=1, V=0.1, Q=1, R=1),
        Problem(A=[[1, 0.1, 0], [0, 1, 0], [1, 0, 0.9]], B=[0, 1, 1], W=[0, 0, 1], Q=1, R=1),
    ],
)
def test_modes_without_noise(problem):
    assert_is_close_above_its_bound(solve(problem))


def test_a_gap_that_stays_open_is_told_with_both_figures(monkeypatch, caplog):
    problem = chain(20, 1e-3)
    truth = solve(problem).lower_bound_bits
    monkeypatch.setattr(solvers, "descend", lambda *given: descent.descend(*given, most_steps=4))
    monkeypatch.setattr(logging.getLogger("lqglink"), "propagate", True)
    design = solve(problem, solver="riccati")
    assert design.lower_bound_bits < truth < design.packet_information_bits
    assert f"at least {design.lower_bound_bits:.6g}" in caplog.text
    assert f"takes {design.packet_information_bits:.6g}" in caplog.text


def scanned(problem, tried, figure, **target):
    for interval in tried:
        try:
            yield figure(solve(problem, interval=int(interval), solver="riccati", **target))
        except InputError:
            continue


@pytest.mark.parametrize(("states", "dt", "excess"), [(8, 1e-2, 30), (12, 1e-3, 5), (8, 1e-4, 5)])
@pytest.mark.slow
def test_auto_is_as_good_as_a_scan(states, dt, excess):
    problem, tried = chain(states, dt), np.unique(np.geomspace(20, 1000, 40).round())
    best = min(scanned(problem, tried, predicted_bits, excess=excess))
    assert predicted_bits(solve(problem, excess=excess, interval="auto")) < 1.03 * best


@pytest.mark.parametrize("coder", [{"table_bytes": 24}, {"coder": "adaptive", "cutoffs": [9]}])
@pytest.mark.slow
def test_auto_passes_over_intervals_that_the_coder_cannot_serve(coder):
    design = solve(chain(8, 1e-2), excess=30, interval="auto", **coder)
    assert (design.rank, design.interval > 30) == (1, True)


@pytest.mark.slow
def test_auto_never_builds_a_learning_coder_for_a_hopeless_interval(monkeypatch):
    def priced(design):
        assert design.packet_information_bits < 15  # Its alphabet would take minutes to learn.
        return predicted_bits(design)

    monkeypatch.setattr(intervals, "predicted_bits", priced)
    assert solve(chain(8, 1e-2), excess=30, interval="auto", coder="adaptive").interval > 100


@pytest.mark.slow
def test_a_budget_near_the_least_rate_finds_the_best_interval(pendulum):
    best = min(scanned(pendulum, (17, 20, 23), lambda design: design.target_cost, bitrate=12))
    assert solve(pendulum, bitrate=12, interval="auto").target_cost < 1.005 * best


@pytest.mark.slow
def test_a_budget_searches_every_interval():
    def excess(design):
        return design.target_cost - design.min_cost

    eye = np.eye(5)  # Five channels, so a packet is at its best with far more than two bits.
    problem = Problem(-0.1 * eye, eye, np.geomspace(1, 3, 5), 1, 1, time="continuous", dt=0.01)
    design = solve(problem, bitrate=20, interval="auto")
    assert predicted_bits(design) <= 0.2 * 1.005
    assert excess(design) < 1.03 * min(scanned(problem, (10, 20, 30), excess, bitrate=20))
