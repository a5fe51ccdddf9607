"""Verdicts on 200 healthy runs and 50 broken ones, over the examples and the published plants."""

import functools
from itertools import product

import numpy as np
import pytest

import lqglink
from lqglink.results.excursion import state_covariance
from lqglink.results.verdict import UNDER_CONTROL
from plants import Fault, closed_loop
from support import REFERENCE_DATA

pytestmark = pytest.mark.slow

SAMPLES = 2000
EXAMPLES = ["pendulum", "cartpole", "spring", "motor"]
PUBLISHED = [
    "ctms_dc_motor_position",
    "darex_satellite",
    "ncsbench_balancing_robot",
    "pvtol",
    "carex_distillation_column",
    "darex_power_plant",
]
PLANTS = EXAMPLES + PUBLISHED * REFERENCE_DATA.is_dir()
NEED_EVERY_STATE_READ = "ncsbench_balancing_robot", "pvtol", "darex_power_plant"
TRACKED = {"darex_power_plant": 20}
WAYS = [
    "a dead actuator",
    "a reversed actuator",
    "too much gain",
    "too much delay",
    "a frozen sensor",
]
KINDS = ["outputs", "steps", "disturbance", "events", "loss"]


@functools.cache
def plain_design(plant):
    source = plant if plant in EXAMPLES else REFERENCE_DATA / "plants" / f"{plant}.json"
    return lqglink.solve(lqglink.load_problem(source), excess=1, solver="riccati")


def spreads(plant):
    """Of the states and of the inputs, under the plant's own noise."""
    covariance, K = state_covariance(plain_design(plant)), plain_design(plant).K
    K = K[:, : len(covariance)]
    return np.sqrt(np.diag(covariance)), np.sqrt(np.diag(K @ covariance @ K.T))


@functools.cache
def design_of(plant, kind):
    model, (states, inputs) = plain_design(plant).model, spreads(plant)
    keys = {key: getattr(model, key) for key in ("dt", "load", "input_min", "input_max")}
    # The column meets any looser target with no packets at all.
    options = {"excess": 0.1 if plant == "carex_distillation_column" else 20}
    if kind == "outputs":
        is_read = (np.arange(model.states) % 2 == 0) | (plant in NEED_EVERY_STATE_READ)
        keys |= {"C": np.eye(model.states)[is_read], "V": (states[is_read] / 20) ** 2}
    elif kind == "steps":
        keys["track"] = [TRACKED.get(plant, 0)]
    elif kind == "disturbance":
        keys["load"] = (inputs / 100) ** 2
    elif kind == "events":
        options["interval"] = "events"
    elif kind == "loss":
        options["loss"] = 0.05
    W = model.W + np.diag(np.diag(model.W) == 0) * (states / 100) ** 2  # as pvtol's warning asks
    problem = lqglink.Problem(model.A, model.B, W, model.Q, model.R, time="discrete", **keys)
    return lqglink.solve(problem, solver="riccati", **options)


def healthy_run(plant, kind, seed):
    """Every other one has a far start."""
    design, (states, inputs) = design_of(plant, kind), spreads(plant)
    random, fault, set_points = np.random.default_rng(seed), Fault(), {}
    if kind == "steps":
        times = np.sort(random.integers(0, SAMPLES, 3))
        set_points = dict(
            zip(
                times.tolist(), random.normal(0, 20 * states[design.model.track[0]], 3), strict=True
            )
        )
    if kind == "disturbance":
        fault = Fault(int(random.integers(0, SAMPLES // 2)), load=random.normal(0, inputs))
    start = seed % 2 * random.normal(0, 5 * states)
    return closed_loop(design, SAMPLES, fault, seed, set_points=set_points, start=start)


def test_no_healthy_run_fails_and_nearly_all_are_under_control():
    seeds = range(200 // (len(PLANTS) * len(KINDS)))
    results = {case: healthy_run(*case).result() for case in product(PLANTS, KINDS, seeds)}
    assert len(results) == 200
    assert not {case: result.error for case, result in results.items() if result.error}
    doubted = {
        case: each.verdict for case, each in results.items() if each.verdict != UNDER_CONTROL
    }
    assert len(doubted) <= 10, doubted


def fault_of(way, design, at):
    return {
        "a dead actuator": Fault(at, gain=0.0),
        "a reversed actuator": Fault(at, gain=-1.0),
        "too much gain": Fault(at, gain=2 * lqglink.gain_margin(design)[1]),
        "too much delay": Fault(at, delay=2 * lqglink.delay_margin_samples(design) + 2),
        "a frozen sensor": Fault(at, is_frozen=True),
    }[way]


def test_every_broken_run_fails():
    """These plants are unstable, since a stable one that is at rest needs no working loop."""
    for seed, (plant, kind, way) in enumerate(product(["pendulum", "cartpole"], KINDS, WAYS)):
        design, at = design_of(plant, kind), (1900, 1700, 1000)[seed % 3]
        at = min(at, 1700) if way == "too much delay" else at  # Its swing takes time to build up.
        result = closed_loop(design, SAMPLES, fault_of(way, design, at), seed).result()
        assert result.error, (plant, kind, way, at, result.verdict)
