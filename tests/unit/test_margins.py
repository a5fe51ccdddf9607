"""Gain and delay margins, against the loop's eigenvalues and against the real ends."""

import logging
import re
from collections import deque
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import lqglink
from commands import invoke
from lqglink.results.margins import is_stable_with, margin_advice, margins_of
from lqglink.results.summary import design_lines
from lqglink_common.disturbances import augmented
from support import SAMPLES, refusal, slow_but

SERVO = {"A": [[1, 0.01], [0, 0.92]], "B": [0.003, 0.6], "W": [0, 0.004], "Q": [100, 0.01]}
SERVO |= {"R": 0.01, "C": [1, 0], "V": 2e-7, "dt": 0.01}


def solve(problem, **options):
    problem = lqglink.load_problem(problem) if isinstance(problem, str) else problem
    return lqglink.solve(problem, solver="riccati", **options)


def resonant():
    """A slow mode, and a fast one with hardly any damping."""
    A = block_diag(0.98, expm(np.array([[-2e-4, 0.9], [-0.9, -2e-4]])))
    return solve(lqglink.Problem(A, [1, 0, 0.02], 1, 1, 300), excess=1)


def alike():
    eye = np.eye(5)
    return solve(lqglink.Problem(1.002 * eye, eye, 1, 1, 70), excess=20)


KINDS = {
    "state": lambda: solve("pendulum", cost=23),
    "interval": lambda: solve("pendulum", cost=45, interval=9),
    "outputs, interval, delay": lambda: solve(
        "pendulum-outputs", cost=150, interval=3, delay_ms=20
    ),
    "an integrator": lambda: solve(lqglink.Problem(**SERVO), excess=300, interval=4),
    "a load and limits": lambda: solve(
        lqglink.load_problem("pendulum", load=0.01, input_min=-1e30, input_max=1e30),
        excess=50,
        interval=2,
        delay_ms=30,
    ),
    "loss": lambda: replace(solve("pendulum", cost=26), loss=0.05, repeats=1),
    "events": lambda: lqglink.load_design(SAMPLES / "design-v2-events.json"),
    # The last two grow too slowly past an edge to be simulated.
    "resonant": resonant,
    "loops that are alike": alike,
}


@cache
def of_kind(kind):
    return KINDS[kind]()


def radius(design, gain=1.0, delay=0):
    """Of the whole loop over one interval, written as the ends compute it."""
    plant, model, d = design.model, augmented(design.model), design.delay_samples
    sizes = [plant.states, model.states * (model.C is not None), model.states]
    sizes += [design.rank] * d + [plant.inputs] * delay
    x, observed, estimate, *rest = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    in_flight, inputs = rest[:d], rest[d:]
    gains = [np.linalg.matrix_power(model.A, age) @ design.filter_gain for age in range(d + 1)]
    for sample in range(design.stride):
        if model.C is not None:
            residual = model.C[:, : plant.states] @ x - model.C @ observed
            observed = observed + design.sensor_gain @ residual
        error = (x if model.C is None else observed) - estimate
        error = error - sum(each @ sent for each, sent in zip(gains[1:], in_flight, strict=True))
        in_flight.insert(0, design.channel @ error * (sample == 0))
        estimate = estimate + gains[d] @ in_flight.pop()
        inputs.insert(0, u := design.K @ estimate)
        estimate = model.A @ estimate + model.B @ u
        if model.C is not None:
            observed = model.A @ observed + model.B @ u
        x = plant.A @ x + gain * plant.B @ inputs.pop()
    return abs(np.linalg.eigvals(np.vstack([x, observed, estimate, *in_flight, *inputs]))).max()


def diverges(design, gain=1.0, delay=0):
    """With the real ends, from a state that is large beside the quantizer's step."""
    model, sensor, controller = design.model, lqglink.Sensor(design), lqglink.Controller(design)
    x, inputs = np.full(model.states, 1e3), deque([np.zeros(model.inputs)] * delay)
    for _ in range(20_000):
        inputs.append(controller.step([sensor.step(x if model.C is None else model.C @ x)]))
        x = model.A @ x + gain * model.B @ inputs.popleft()
        if not 10 < (size := abs(x).max()) < 1e8:
            return size > 10
    raise AssertionError("it neither settled nor diverged")


@pytest.mark.parametrize(
    ("options", "gain", "delay"),
    [
        ({"cost": 23}, (0.464, 16.91), 8),
        ({"cost": 30, "interval": 4}, (0.543, 5.68), 7),
        ({"cost": 45, "interval": 9}, (0.632, 2.60), 7),
    ],
)
def test_the_pendulums_margins(options, gain, delay):
    design = solve("pendulum", **options)
    assert lqglink.gain_margin(design) == pytest.approx(gain, rel=0.003)
    assert lqglink.delay_margin_samples(design) == delay


def check_against_eigenvalues(design):
    (low, high), delay = margins_of(design)
    for gain in np.geomspace(max(1.001 * low, 0.01), 0.999 * high, 9):
        assert radius(design, gain) < 1
    assert radius(design, 1.001 * high) > 1
    assert low == 0 or radius(design, 0.999 * low) > 1
    if delay is None or delay > 30:
        assert all(radius(design, delay=each) < 1 for each in (1, 7, 30))
    else:
        assert all(radius(design, delay=each) < 1 for each in range(delay + 1))
        assert radius(design, delay=delay + 1) > 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_edges_are_where_an_eigenvalue_leaves_the_unit_circle(kind):
    design = of_kind(kind)
    check_against_eigenvalues(design)
    for gain, delay in [(0.6, 0), (1.4, 1), (2, 3), (0.8, 9), (30, 0), (-1, 0)]:
        assert is_stable_with(design, gain, delay) == (radius(design, gain, delay) < 1)


@pytest.mark.slow
def test_the_edges_of_random_plants():
    random = np.random.default_rng(0)
    for case in range(10):
        A, B = expm(random.normal(0, 0.1, (3, 3))), random.normal(size=(3, 2))
        keys = {"C": random.normal(size=(2, 3)), "V": 1} if case % 2 else {}
        keys |= {"load": 0.01} if case % 3 == 0 else {}
        link = {"interval": 1 + case % 4, "delay_ms": 1000 * (case % 5)}
        problem = lqglink.Problem(A, B, 1, 1, 10, dt=1, **keys)
        check_against_eigenvalues(solve(problem, excess=1000, **link))


@pytest.mark.parametrize("kind", slow_but(["state", "an integrator"], list(KINDS)[:-2]))
def test_the_real_ends_are_stable_just_inside_an_edge_and_diverge_just_outside(kind):
    design = of_kind(kind)
    (low, high), delay = margins_of(design)
    assert (diverges(design, 0.95 * high), diverges(design, 1.05 * high)) == (False, True)
    if low:
        assert (diverges(design, 1.05 * low), diverges(design, 0.95 * low)) == (False, True)
    assert (diverges(design, delay=delay), diverges(design, delay=delay + 1)) == (False, True)


def test_the_margin_ends_at_the_first_unstable_delay_though_a_longer_one_is_stable():
    design = of_kind("resonant")
    delay = lqglink.delay_margin_samples(design)
    assert any(radius(design, delay=delay + more) < 1 for more in range(2, 8))


def test_the_margin_ends_at_a_narrow_range_of_unstable_gains():
    A = block_diag(0.98, expm(np.array([[-2e-3, 2.6], [-2.6, -2e-3]])))
    design = solve(
        lqglink.Problem(A, [1, 0, 0.1], 1, 1, 300, C=[1, 1, 0], V=1), excess=3, interval=3
    )
    check_against_eigenvalues(design)
    high = lqglink.gain_margin(design)[1]
    assert max(radius(design, 1.1 * high), radius(design, 2 * high)) < 1


def test_open_ends():
    silent = solve("spring", excess=1e6)
    assert margins_of(silent) == ((0, None), None)
    assert is_stable_with(silent, 100, 100)
    assert lqglink.gain_margin(of_kind("an integrator"))[0] == 0
    gentle = solve(lqglink.Problem(0.9, 1, 1, 1, 1000), excess=0.01)
    assert gentle.rank == 1
    assert lqglink.delay_margin_samples(gentle) is None
    assert "up to 1,000 samples" in dict(design_lines(gentle, 1))["Delay margin"]


def test_the_longest_interval():
    design = solve(lqglink.Problem(1, 0.01, 1, 1, 1), excess=2000, interval=1000)
    (_, high), delay = margins_of(design)
    assert radius(design, 0.999 * high) < 1 < radius(design, 1.001 * high)
    assert delay is None or is_stable_with(design, delay=delay)


def test_a_summary_says_which_loop_the_margins_are_of():
    state, loss, events = (
        dict(design_lines(of_kind(kind), 1)).get("Margins are for")
        for kind in ("state", "loss", "events")
    )
    assert (state, loss) == (None, "the loop with no packet lost")
    assert "a packet in every sample" in events


def test_advice_names_only_a_small_margin():
    assert not margin_advice(of_kind("state"))
    assert "0.632 to 2.6 times" in margin_advice(of_kind("interval"))[0]


def test_only_a_design_has_margins(pendulum):
    assert "takes a Design" in refusal(lqglink.gain_margin, pendulum)


def test_the_design_command_gives_them():
    command = "design pendulum --cost 23 --solver riccati"
    assert re.search(r"Gain margin +stable with 0.464 to 16.9 times", invoke(command).stdout)
    assert '"delay_margin_samples": 8' in invoke(f"{command} --json").stdout


def warnings_of(caplog, problem, **options):
    with caplog.at_level(logging.WARNING, "lqglink"):
        caplog.clear()
        solve(problem, **options)
    return [message for message in caplog.messages if "gain error" in message]


@pytest.mark.parametrize(
    ("problem", "options", "named"),
    [
        (lqglink.Problem(**SERVO), {"excess": 300, "interval": 4}, "interval"),
        ("pendulum", {"excess": 100}, "excess"),
        ("pendulum", {"cost": 45, "interval": 9}, "cost"),
        ("pendulum", {"baud": 2400}, "baud"),
        pytest.param("pendulum", {"bitrate": 60, "interval": 4}, "bitrate", marks=pytest.mark.slow),
    ],
)
def test_the_warning_names_options_that_restore_the_margin(caplog, problem, options, named):
    (warning,) = warnings_of(caplog, problem, **options)
    remedy = {name: float(value) for name, value in re.findall(r"--(\w+) ([\d.]+)", warning)}
    assert named in remedy
    better = solve(problem, **options | remedy)
    assert max(radius(better, 0.5), radius(better, 2)) < 1


def test_no_warning_with_margin_enough_or_where_fewer_savings_would_not_help(caplog):
    assert not warnings_of(caplog, "pendulum", cost=23)
    fragile = lqglink.Problem(2, 1, 1, 1, 1)
    assert not margins_of(solve(fragile, excess=100)).tolerates(2)
    assert not warnings_of(caplog, fragile, excess=100)
