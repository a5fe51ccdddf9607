"""Problems from Python, and how they are sampled."""

import control
import numpy as np
import pytest
from scipy import integrate, linalg, signal

from lqglink import Problem, load_problem
from support import refusal

A, B = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.0], [1.0]])


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_objects(make):
    system = A, B, [[1, 0]], [[0]]
    discrete = load_problem(make(*system, dt=0.1))
    assert (discrete.A.tolist(), discrete.dt, discrete.C) == (A.tolist(), 0.1, None)
    sampled = load_problem(make(*system), dt=0.1, V=2)
    expected = signal.cont2discrete(tuple(map(np.array, system)), 0.1)
    assert np.hstack([sampled.A, sampled.B]) == pytest.approx(np.hstack(expected[:2]))
    assert (sampled.C.tolist(), sampled.V.item()) == ([[1, 0]], 20)
    assert "needs dt" in refusal(load_problem, make(*system))


def test_sampled_noise_is_the_integral():
    W = np.array([[2.0, 0.5], [0.5, 1.0]])
    expected, _ = integrate.quad_vec(lambda s: linalg.expm(A * s) @ W @ linalg.expm(A.T * s), 0, 2)
    assert pytest.approx(expected) == Problem(A, B, W, time="continuous", dt=2).W


def test_a_stiff_plant_is_sampled_without_overflow():
    problem = Problem(np.diag([-1e9, -1.0]), [1, 1], 1, time="continuous", dt=1)
    assert np.diag(problem.W) == pytest.approx([0.5e-9, (1 - np.exp(-2)) / 2], rel=1e-6)
    assert problem.B.ravel() == pytest.approx([1e-9, 1 - np.exp(-1)], rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_round_off_in_a_weight_is_forgiven(dtype):
    vector = np.array([0.1, 0.7], dtype)
    weight = np.outer(vector, vector) + np.finfo(dtype).eps * np.array([[-0.01, 0.1], [0, -0.4]])
    Q = Problem(A, B, Q=weight).Q
    assert (Q == Q.T).all()
    assert np.linalg.eigvalsh(Q)[0] > -1e-15
    assert pytest.approx(weight, rel=1e-4) == Q
