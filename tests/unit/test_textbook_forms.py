"""N, G and E, weights that miss a mode, rounded covariances, and transfer functions."""

import control
import numpy as np
import pytest
from scipy import linalg, signal

import lqglink
from lqglink import Problem, load_problem, solve
from lqglink_common.design_file import fingerprint, to_document
from support import refusal

RANDOM = np.random.default_rng(0)
A, B, N = RANDOM.normal(size=(3, 3)), RANDOM.normal(size=(3, 2)), 0.4 * RANDOM.normal(size=(3, 2))
E, G, Q, R = RANDOM.normal(size=(3, 3)), RANDOM.normal(size=(3, 2)), 2 * np.eye(3), np.diag([1, 3])


def assert_is_lqr(design, A, B, W, Q, R, N=None):
    S = linalg.solve_discrete_are(A, B, Q, R, s=N)
    K = -np.linalg.solve(B.T @ S @ B + R, B.T @ S @ A + (0 if N is None else N.T))
    assert pytest.approx(K, abs=1e-9) == design.K
    assert design.min_cost == pytest.approx(np.trace(S @ W), abs=1e-12)


def test_a_cross_weight_is_in_the_gain_the_measured_cost_and_the_file():
    design = solve(Problem(A, B, 1, Q, R, N=N), excess=10)
    assert_is_lqr(design, A, B, np.eye(3), Q, R, N)
    lqglink.save_design(design, "design.json")
    result = lqglink.simulate(stored := lqglink.load_design("design.json"))
    assert result.cost == pytest.approx(design.target_cost, rel=0.01)
    assert (to_document(stored)["version"], fingerprint(stored)) == (2, fingerprint(design))
    assert solve(load_problem("design.json")).min_cost == pytest.approx(design.min_cost)
    assert to_document(solve(Problem(A, B, 1, Q, R, N=0)))["version"] == 1


def test_a_cost_on_outputs_with_feedthrough():
    C, D = RANDOM.normal(size=(4, 3)), RANDOM.normal(size=(4, 2))
    weights = C.T @ C, D.T @ D, C.T @ D
    assert_is_lqr(solve(Problem(A, B, 1, *weights[:2], N=weights[2])), A, B, np.eye(3), *weights)


def test_a_noise_input_and_a_descriptor():
    W, inverse = np.diag([1.0, 4.0]), np.linalg.inv(E)
    assert_is_lqr(solve(Problem(A, B, [1, 4], Q, R, G=G)), A, B, G @ W @ G.T, Q, R)
    assert_is_lqr(solve(Problem(A, B, 1, Q, R, E=E)), inverse @ A, inverse @ B, np.eye(3), Q, R)
    both = Problem(A, B, W, Q, R, G=G, E=E, time="continuous", dt=0.1)
    inlet = inverse @ G
    plain = Problem(inverse @ A, inverse @ B, inlet @ W @ inlet.T, Q, R, time="continuous", dt=0.1)
    for key in "ABW":
        assert getattr(both, key) == pytest.approx(getattr(plain, key))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"N": 9 * N}, "N is too large"),
        ({"N": N[:, 0]}, "N must be 3×2 like B"),
        ({"N": 1}, "N must be 3×2 like B"),
        ({"G": G, "W": np.eye(3)}, "W must be 2×2"),
        ({"G": G.T}, "G must have 3 rows"),
        ({"E": [1, 1, 0]}, "E is singular"),
        ({"E": np.ones((3, 3))}, "E is singular"),
        ({"E": 1e-200}, "divided by E"),
    ],
)
def test_refusals(keys, words):
    assert words in refusal(Problem, A, B, Q=Q, R=R, **keys)


@pytest.mark.parametrize("weights", [[0, 1], [0, 0]])
def test_an_unstable_mode_that_costs_nothing_is_still_held(weights):
    A, B = np.diag([1.3, 0.5]), np.ones((2, 1))
    design = solve(Problem(A, B, 1, weights, 1))
    assert_is_lqr(design, A, B, np.eye(2), np.diag(weights), np.eye(1))
    assert lqglink.simulate(design).cost == pytest.approx(design.target_cost, rel=0.02)


def test_a_marginal_mode_that_costs_nothing_is_left_out_unless_nothing_costs():
    A, B = np.diag([1, 0.5]), np.ones((2, 1))
    assert solve(Problem(A, B, 1, [0, 1], 1)).model.state_names == ("x1",)
    assert "Q puts no cost on the mode of x0" in refusal(solve, Problem(A, B, 1, [0, 0], 1))


@pytest.mark.parametrize("seed", range(20))
def test_covariances_rounded_to_four_digits(seed):
    random, size = np.random.default_rng(seed), 2 + seed % 5
    root = random.normal(size=(size, 1)) * 10.0 ** random.uniform(-2, 0.5, (size, 1))
    exact = root @ root.T
    for typed in (np.vectorize(lambda v: float(f"{v:.4g}"))(exact), exact.round(4)):
        problem = Problem(np.eye(size), 1, typed, 1, 1)
        assert pytest.approx(exact, rel=5e-3, abs=2e-4) == problem.W
        assert np.linalg.eigvalsh(problem.W)[0] > -1e-13
        if np.linalg.eigvalsh(typed)[0] < -1e-5 * typed.max():
            assert "four digits" in problem.notices[0]


@pytest.mark.parametrize("W", [[[1, 1.01], [1.01, 1]], [1, -0.0001], [[0, 0.1], [0.1, 1]]])
def test_what_rounding_cannot_explain_is_refused(W):
    assert "indefinite" in refusal(Problem, np.eye(2), 1, W)


def response(problem, z):
    return problem.C @ np.linalg.solve(z * np.eye(len(problem.A)) - problem.A, problem.B)


@pytest.mark.parametrize(
    "system",
    [
        control.tf([2, 1], [4, 2, 8], 0.1),
        signal.TransferFunction([2, 1], [4, 2, 8], dt=0.1),
        signal.TransferFunction([2, 1], [4, 2, 8], dt=0.1).to_zpk(),
    ],
)
def test_transfer_functions(system):
    problem = load_problem(system, V=1e-4, R=1)
    assert (response(problem, 3).item(), problem.dt) == (pytest.approx(7 / 50), 0.1)
    assert pytest.approx(problem.C.T @ problem.C) == problem.Q
    assert pytest.approx(problem.B @ problem.B.T) == problem.W
    assert "weighs the outputs" in problem.notices[0]
    assert solve(problem).rank > 0


def test_entries_that_share_a_pole_share_its_state():
    unstable = [1, -1.5]
    system = control.tf([[[1], [2]], [[3], [4]]], [[unstable, unstable], [[1, 0.2], [1, 0.5]]], 1)
    problem = load_problem(system, V=1e-4)
    assert (len(problem.A), response(problem, 3)) == (3, pytest.approx(system(3)))
    assert solve(problem).rank > 0


@pytest.mark.parametrize("dt", [0, 0.3, 0.01, 0.001])
@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_of_transfer_functions_keeps_its_order_or_is_refused(seed, dt):
    A, B, C = (np.random.default_rng(seed).normal(size=s) for s in ((4, 4), (4, 2), (2, 4)))
    system = control.ss(A, B, C, 0)
    try:
        problem = load_problem(control.ss2tf(system.sample(dt) if dt else system), dt=dt or 0.1)
    except lqglink.InputError as error:
        assert "give a state-space model" in str(error)
        assert 0 < dt < 0.3
    else:
        assert len(problem.A) == 4


def test_entries_with_poles_far_apart_lose_no_state():
    poles = np.poly([-1e4, -1e4, -0.01, 0]), np.poly([0.1, -0.2, -1])
    assert len(load_problem(control.tf([[[1e8]], [[1]]], [[p] for p in poles]), dt=0.01).A) == 7


def test_a_time_base_is_said_where_it_is_assumed():
    for make in (control.tf([1], [1, 1], None), control.ss(-1, 1, 1, 0, None)):
        problem = load_problem(make, dt=0.1)
        assert problem.A.item() == pytest.approx(np.exp(-0.1))
        assert "assumed continuous" in problem.notices[-1]
        assert "dt=None" not in str(load_problem(make, time="discrete").notices)
    for known in (control.ss(-1, 1, 1, 0, 0), signal.StateSpace(-1, 1, 1, 0)):
        assert "dt=None" not in str(load_problem(known, dt=0.1).notices)


def test_other_systems_are_refused():
    assert "more zeros than poles" in refusal(load_problem, control.tf([1, 0], [1]), dt=1)
    assert "plain gain" in refusal(load_problem, control.tf([2], [1]), dt=1)
    assert "FrequencyResponseData" in refusal(load_problem, control.frd([1, 2], [1, 2]))
