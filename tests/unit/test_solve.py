import math

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import lqglink
from lqglink import Problem, solve
from lqglink.synthesis import solvers
from lqglink.synthesis.candidates import predicted_bits
from lqglink.synthesis.linear import Unsolved
from lqglink.synthesis.solvers import mosek_is_licensed
from support import refusal, require_module, slow_but


def cost_by_scipy(design):
    """The cost of a design at interval 1, from nothing but its plant and its gains."""
    model, J, C = design.model, design.filter_gain, design.channel
    S = solve_discrete_are(model.A, model.B, model.Q, model.R)
    kept = np.eye(model.states) - J @ C
    P = solve_discrete_lyapunov(kept @ model.A, kept @ model.W @ kept.T + J @ J.T / 12)
    return np.trace(model.W @ S + design.K.T @ (model.B.T @ S @ model.B + model.R) @ design.K @ P)


def random_problem(seed, states=None):
    random = np.random.default_rng(seed)
    states = states or int(random.integers(2, 8))
    A = random.normal(size=(states, states))
    A *= random.uniform(0.9, 1.2) / abs(np.linalg.eigvals(A)).max()
    W, Q = (root @ root.T for root in random.normal(size=(2, states, states)))
    return Problem(A, random.normal(size=(states, 1 + states // 4)), W, Q, 1)


def test_the_pendulums_regulator(design):
    assert design.min_cost == pytest.approx(22.816244, rel=1e-7)
    assert design.K[0] == pytest.approx([0.9317, 1.9130, -19.5402, -3.7600], abs=1e-4)
    assert design.upper_bound_bits == pytest.approx(1.8927 + 1.2546 + 1, abs=1e-3)


@pytest.mark.parametrize("solver", ["auto", "clarabel", "riccati"])
@pytest.mark.parametrize(
    ("factor", "bits"), [(1.000001, 8.318861), (1.0001, 4.997723), (1.05, 0.831748), (10, 0.089433)]
)
def test_the_pendulums_rate(pendulum, solver, factor, bits):
    design = solve(pendulum, excess=100 * (factor - 1), solver=solver)
    assert (design.lower_bound_bits, design.rank) == (pytest.approx(bits, abs=1e-3), 1)


def test_scs_agrees(pendulum):
    assert solve(pendulum, solver="scs").lower_bound_bits == pytest.approx(0.831748, abs=1e-3)


@pytest.mark.parametrize("A", [2, -1.1, 1, 0.9, 0.3])
@pytest.mark.parametrize("excess", [0.01, 5, 200])
def test_one_state_follows_the_closed_form(A, excess):
    design = solve(Problem(A, 0.1, 1, 1, 1), excess=excess)
    weight = (design.K.T @ design.G @ design.K).item()
    expected = max(0, math.log2(A**2 + weight / (design.target_cost - design.min_cost)) / 2)
    assert design.lower_bound_bits == pytest.approx(expected, abs=1e-3)
    assert design.rank == (expected > 0)


def test_the_one_state_example():
    design = solve(Problem(2, 0.1, 1, 1, 1), cost=900)
    assert (design.min_cost, design.lower_bound_bits) == pytest.approx((301.33186, 1.231246), 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_two_solvers_agree_and_both_meet_the_cost(seed):
    designs = [solve(random_problem(seed), solver=solver) for solver in ("clarabel", "riccati")]
    assert designs[0].lower_bound_bits == pytest.approx(designs[1].lower_bound_bits, abs=1e-3)
    assert designs[0].rank == designs[1].rank
    for design in designs:
        assert cost_by_scipy(design) == pytest.approx(design.target_cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_units_do_not_matter(pendulum, seed):
    problem = pendulum if seed < 4 else random_problem(seed)
    units = 10.0 ** np.random.default_rng(seed).choice([-4, -2.3, 0.5, 4], len(problem.A))
    square = np.outer(units, units)
    A, B = problem.A * units[:, None] / units, problem.B * units[:, None]
    rescaled = solve(Problem(A, B, problem.W * square, problem.Q / square, problem.R))
    assert rescaled.lower_bound_bits == pytest.approx(solve(problem).lower_bound_bits, abs=1e-3)
    result = lqglink.simulate(rescaled, 100_000)
    assert result.excess_cost == pytest.approx(0.05 * result.min_cost, rel=0.04)


def test_output_feedback_values():
    design = solve(lqglink.load_problem("pendulum-outputs"), cost=60)
    assert (design.min_cost, design.lower_bound_bits) == pytest.approx((36.0934, 0.1749), abs=1e-4)


AWKWARD = {
    "singular W": Problem([[1, 0.1], [0, 1]], [0, 0.1], [0, 1], 1, 1),
    "singular Q": Problem([[1, 0.1], [0, 1]], [0, 0.1], 1, [1, 0], 1),
    "singular A": Problem([[1.2, 1], [0, 0]], [0, 1], 1, 1, 1),
    "delay line": Problem(np.eye(4, k=1) + np.diag([1.1, 0, 0, 0]), [0, 0, 0, 1], [1, 0, 0, 0]),
    "quiet integrator": Problem([[1, 0.1], [0, 0.9]], [[1, 0], [0, 1]], [0, 1], 1, 1),
    "quiet unstable mode": Problem(np.diag([1.2, 0.9]), [1, 1], [0, 1], 1, 1),
    "quiet axis": Problem(np.eye(2), np.eye(2), [1, 0], 1, 1),
    "21 integrators": Problem(np.eye(21, k=1), np.eye(21)[-1], 1, 1, 1, time="continuous", dt=0.5),
    "stiff": Problem([[-1e7, 0], [1e7, 1]], [1, 0], 1, 1, 1e-2, time="continuous", dt=0.01),
    "stable but out of reach": Problem(np.diag([1.1, 0.5]), [1, 0], 1, 1, 1),
    "exact partial output": Problem([[1, 0.1], [0, 1]], [0, 0.1], 1, 1, 1, C=[1, 0], V=0),
    "twin inputs": Problem([[1, 0.1], [0, 1]], [[0, 0], [1, 1]], 1, 1, 1),
    "200 states": random_problem(0, 200),
}


@pytest.mark.parametrize("name", slow_but(AWKWARD.keys() - {"200 states"}, AWKWARD))
def test_awkward_plants_meet_their_target(name):
    result = lqglink.simulate(solve(AWKWARD[name]), 5000 if "200" in name else 200_000)
    assert (result.rank > 0, result.notices) == (True, [])
    error = abs(result.excess_cost - 0.05 * result.min_cost)
    assert error < max(2 * result.excess_cost_ci, 1e-3 * result.min_cost)
    assert result.lower_bound_bits < result.bits_per_sample < result.upper_bound_bits


def test_a_target_next_to_the_minimum_gets_a_design_that_holds(pendulum):
    design = solve(pendulum, excess=1e-10)
    # Each further factor of 100 costs log₂10 bits.
    assert design.lower_bound_bits == pytest.approx(8.318861 + 3 * math.log2(10), abs=0.01)
    result = lqglink.simulate(design, 100_000)
    assert result.excess_cost == pytest.approx(design.target_cost - design.min_cost, rel=0.03)
    assert "round-off" in refusal(solve, pendulum, cost=design.min_cost + 1e-12)


def test_auto_falls_back_and_a_named_solver_does_not(pendulum, monkeypatch):
    def fail(*_):
        raise Unsolved("it broke")

    monkeypatch.setattr(solvers, "rows_by_program", fail)
    assert solve(pendulum).solver == "riccati"
    assert "clarabel: it broke" in refusal(solve, pendulum, solver="clarabel")


def test_mosek_without_a_licence_does_not_break_auto(pendulum):
    require_module("mosek", "mosek")
    if mosek_is_licensed():
        assert solve(pendulum).solver == "mosek"
    else:
        assert solve(pendulum).solver == "clarabel"
        assert "licence" in refusal(solve, pendulum, solver="mosek")


@pytest.mark.parametrize("cost", [30, 45])
def test_auto_picks_the_interval_with_the_fewest_bits(pendulum, cost):
    best = solve(pendulum, cost=cost, interval="auto")
    assert best.lower_bound_bits == solve(pendulum, cost=cost).lower_bound_bits
    for interval in (best.interval - 1, best.interval + 1):
        other = solve(pendulum, cost=cost, interval=interval)
        assert predicted_bits(other) > predicted_bits(best)


def test_an_interval_too_long_is_refused_with_the_cost_it_allows(pendulum):
    message = refusal(solve, pendulum, cost=23, interval=4)
    least = float(message.split("allows is ")[1].split(";")[0])
    assert solve(pendulum, cost=least + 1e-3, interval=4).interval == 4
    assert "cannot meet" in refusal(solve, pendulum, cost=least - 1e-3, interval=4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"cost": 22}, "22.81624"),
        ({"excess": 0}, "22.81624"),
        ({"cost": math.nan}, "finite"),
        ({"cost": 23, "excess": 5}, "one target"),
        ({"cost": 1e30}, "at most"),
        ({"bitrate": 5}, "more than 8.0"),
        ({"bitrate": 50}, "--interval auto"),
        ({"interval": 0}, "interval"),
        ({"interval": 1000}, "cannot meet"),
        ({"solver": "ricatti"}, "did you mean 'riccati'"),
    ],
)
def test_impossible_targets_are_refused(pendulum, arguments, words):
    assert words in refusal(solve, pendulum, **arguments)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Problem(np.diag([1.5, 0.5]), [0, 1], 1, 1, 1), ["stabilised", "z = 1.5"]),
        (Problem(np.diag([1.5, 1.5]), [1, 1], 1, 1, 1), ["stabilised", "z = 1.5"]),
        (Problem(np.diag([1, 0.5]), [1, 1], 1, [0, 1], 1, V=1), ["detectable", "Q", "z = 1,"]),
        (Problem(np.diag([1.5, 0.5]), [1, 1], 1, 1, 1, C=[0, 1], V=1), ["detectable", "z = 1.5"]),
        (Problem(np.diag([3, -1]), [0, 1], 1, 1, 1, time="continuous", dt=0.1), ["s = 3"]),
        (Problem(2, 1, 0, 1, 1), ["W is zero"]),
        (Problem(0.5, 1, 1, 0, 1), ["Q is zero"]),
    ],
)
def test_hopeless_plants_are_refused_with_the_mode(problem, words):
    message = refusal(solve, problem)
    assert all(word in message for word in words), message
