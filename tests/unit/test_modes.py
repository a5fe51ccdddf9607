"""Modes that do not decay: left out where nothing depends on them, and else named."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from lqglink import Problem, solve
from lqglink.blas_threads import on_one_thread
from lqglink.problems.problem import model_of
from lqglink.synthesis.regulator import regulate
from support import refusal

SAMPLED = {"time": "continuous", "dt": 0.02}
OSCILLATOR = np.array([[0, 2.0], [-2, 0]])
IDLE = {
    "an integrator": np.zeros((1, 1)),
    "two integrators": np.zeros((2, 2)),
    "a chain": np.eye(2, k=1),
    "an oscillator": OSCILLATOR,
    "a resonance": np.block([[OSCILLATOR, np.eye(2)], [np.zeros((2, 2)), OSCILLATOR]]),
    "several": block_diag(0, OSCILLATOR, np.eye(2, k=1)),
}


@on_one_thread()
def regulated(*matrices, **keys):
    return regulate(model_of(Problem(*matrices, **keys)))


def conveyor(**changes):
    """Its belt's travel is an integral of its speed."""
    keys = {"A": [[0, 1], [0, -1.5]], "B": [0, 3], "W": [0, 0.2], "Q": [0, 2], "R": 0.1}
    return keys | SAMPLED | {"state_names": ["travel (m)", "speed (m/s)"]} | changes


@pytest.mark.parametrize("is_measured", [False, True])
@pytest.mark.parametrize("kind", IDLE)
def test_the_cost_is_that_of_the_plant_without_them_in_any_coordinates(kind, is_measured):
    count = len(IDLE[kind])
    for seed in range(4):
        random, is_moved, is_mixed = np.random.default_rng(seed), seed % 2, seed // 2
        A, B, C = random.normal(size=(3, 3)), random.normal(size=(3, 1)), random.normal(size=(2, 3))
        expected = regulated(A, B, 1, 1, 1, **SAMPLED, **{"C": C, "V": 1} if is_measured else {})
        feed = is_moved * random.normal(size=(count, 3))
        A = np.block([[A, np.zeros((3, count))], [feed, IDLE[kind]]])
        own = np.eye(3 + count, 3)
        turn = np.linalg.qr(random.normal(size=A.shape))[0] if is_mixed else np.eye(len(A))
        units = 10 ** random.uniform(-5, 5, len(A))
        to, back = units[:, None] * turn @ own, own.T @ turn.T / units
        A = units[:, None] * (turn @ A @ turn.T) / units
        sensor = {"C": C @ back, "V": 1} if is_measured else {}
        found = regulated(A, to @ B, to @ to.T, back.T @ back, 1, **SAMPLED, **sensor)
        assert found.min_cost == pytest.approx(expected.min_cost, rel=1e-6)
        assert found.model.states == 3
        assert found.model.readings == (2 if is_measured else 3 + count)


@pytest.mark.parametrize("load", [None, 0.01])
@pytest.mark.parametrize("is_measured", [False, True])
def test_a_state_that_is_left_out_is_named(is_measured, load, caplog):
    sensor = {"C": [0, 1], "V": 1e-4} if is_measured else {}
    found = regulated(**conveyor(track="speed", load=load, **sensor))
    alone = regulated(-1.5, 3, 0.2, 2, 0.1, **SAMPLED, track=0, load=load, V=sensor.get("V"))
    for name in ("K", "min_cost", "equilibrium"):
        assert getattr(found, name) == pytest.approx(getattr(alone, name))
    model = found.model
    assert (model.state_names, model.track) == (("speed (m/s)",), (0,))
    assert sum("leaves out travel (m). " in text for text in caplog.messages) == 1
    if is_measured:
        assert model.projection is None
    else:
        assert model.projection.tolist() == [[0, 1]]
        assert model.reading_names == ("travel (m)", "speed (m/s)")


def test_of_two_coupled_masses_only_the_difference_stays(caplog):
    coupling = np.array([[-1, 1], [0.5, -0.5]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [4 * coupling, 0.2 * coupling]])
    names = ["tug (m)", "barge (m)", "tug speed (m/s)", "barge speed (m/s)"]
    Q = block_diag([[1, -1], [-1, 1]], 0, 0)
    model = regulated(A, [0, 0, 1, 0], [0, 0, 1, 1], Q, 1, **SAMPLED, state_names=names).model
    assert abs(model.projection) == pytest.approx(np.kron(np.eye(2), [1, 1]), abs=1e-11)
    assert model.projection @ [1, 1, 3, 3] == pytest.approx([0, 0], abs=1e-10)
    assert model.state_names[0] in ("tug - barge (m)", "barge - tug (m)")
    assert f"works with {model.state_names[0]} and" in caplog.text


def test_a_growing_mode_is_held_where_it_can_be_and_else_left_out_with_a_warning(caplog):
    A, Q = np.diag([1.2, 1, 0.5]), [0, 0, 1]
    assert regulated(A, [1, 1, 1], 1, Q, 1).model.state_names == ("x0", "x2")
    assert "unstable" not in caplog.text
    for keys in ({"B": [0, 1, 1]}, {"B": [1, 1, 1], "C": [0, 0, 1], "V": 1}):
        caplog.clear()
        assert regulated(A, W=1, Q=Q, R=1, **keys).model.state_names == ("x2",)
        assert "unstable, at z = 1.2" in caplog.text


def test_a_plant_that_needs_no_reduction_keeps_every_state():
    model = model_of(Problem(np.diag([1.2, 0.9, 0.5]), [1, 1, 1], 1, [0, 0, 1], 1))
    assert regulate(model).model is model


def test_a_trace_of_coupling_from_a_numerical_linearisation_is_ignored(caplog):
    A = [[0, 0, 1], [0, 0, 2], [3e-7, 1e-7, -1.5]]
    keys = {"W": [0, 0, 0.2], "Q": [0, 0, 2], "C": [0, 0, 1], "V": 1e-4}
    found = regulated(**conveyor(A=A, B=[0, 0, 3], state_names=["north", "east", "speed"], **keys))
    alone = regulated(-1.5, 3, 0.2, 2, 0.1, **SAMPLED, V=1e-4)
    assert found.min_cost == pytest.approx(alone.min_cost, rel=1e-4)
    assert "leaves out" in caplog.text


def test_a_bias_that_acts_on_the_plant_is_never_left_out():
    message = refusal(regulated, **conveyor(A=[[0, 0], [1e-3, -1.5]], state_names=["drag", "v"]))
    assert "no input in B moves the mode of drag, at z = 1 " in message


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"C": 1, "V": 1}, "Q puts no cost on the mode of travel (m), at z = 1 "),
        ({"track": "travel"}, "take it out of track"),
        ({"Q": 1, "C": [0, 1], "V": 1}, "no output in C shows the mode of travel (m), at z = 1 "),
        ({"A": [[-1, 1], [0, 0.5]], "B": [1, 0]}, "B moves the mode of speed (m/s), at z = 1.01"),
    ],
)
def test_a_refusal_names_the_states_in_any_units(changes, words, unit):
    keys = conveyor(**changes)
    keys["A"] = np.array(keys["A"]) * [[1, unit], [1, 1]]
    assert words in refusal(regulated, **keys)


def test_a_refusal_tells_the_mode_at_fault_from_its_twins():
    names = ["left", "right", "spare", "wobble", "wobble rate"]
    A = block_diag(0.3 * np.eye(3), OSCILLATOR)
    B = [[1, 0], [1, 0], [0, 1], [0, 0], [0, 0]]
    message = refusal(regulated, A, B, 1, 1, 1, **SAMPLED, state_names=names)
    assert "moves the mode of left and right, at" in message
    assert "same holds for the mode of wobble and wobble rate, at" in message
    assert "(s = 0 ± 2j per second)" in message
    assert "spare" not in message


def test_nothing_is_designed_for_what_has_no_noise_left():
    assert "W is zero" in (message := refusal(regulated, **conveyor(W=[1, 0])))
    assert "leaves out travel" in message


@pytest.mark.parametrize(("W", "is_warned"), [([1, 0], True), ([1, 1e-6], False), ([0, 1], False)])
def test_an_integrator_without_noise_is_warned_of(caplog, W, is_warned):
    names = ["angle", "speed"]
    solve(Problem([[1, 0.1], [0, 1]], [0, 1], W, 1, 1, state_names=names))
    assert ("W gives no noise to the mode of speed" in caplog.text) == is_warned


def test_a_speed_can_be_tracked_where_its_integral_has_a_trace_of_an_effect():
    A, B = [[-0.05, 0.3, 0], [0, -0.5, -1.8], [7e-8, 0, 0]], [0, 100, 0]
    keys = {"dt": 0.05, "time": "continuous", "track": 0}
    assert solve(Problem(A, B, [0.1, 1, 0], [1, 0, 0], 100, **keys)).model.states == 2
