"""The public ends with an imperfect sensor: glitches, missing readings, and a device's units."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest

import lqglink
from lqglink.results.recorded_run import RecordedRun
from lqglink.results.replay import Replay
from lqglink_common.arrays import covariance_root
from support import refusal

_SHARED = {"time": "discrete", "dt": 0.01, "R": 0.01}
_STAGE = {"A": [[1, 0.01], [0, 0.95]], "B": [0, 0.5], "W": [0, 1e-3], "Q": [100, 0.01]}
PLANTS = {
    # Its filter takes the speed from two positions, and so overreacts to any surprise.
    "encoder": _STAGE | {"C": [[1, 0]], "V": 1e-7},
    "state": _STAGE,  # No noise moves its position within a sample.
    "load": _STAGE | {"load": 1e-5, "input_min": -20, "input_max": 20},
    "slow": {"A": 0.99, "B": 0.1, "W": 1e-4, "Q": 1, "C": 1, "V": 0.01},
    "unstable": {"A": 1.1, "B": 1, "W": 1, "Q": 1},
    "lag": {  # No noise ever reaches its actuator.
        "A": [[1, 0.01, 0], [0, 1, 0.01], [0, 0, 0.9]],
        "B": [0, 0, 0.1],
        "W": [0, 1e-4, 0],
        "Q": [10, 1, 0],
    },
}
WILD = 30.0


@functools.cache
def solved(plant, gate=6.0, **options):
    if gate is not None:
        design = solved(plant, None, **options)
        return replace(design, model=replace(design.model, outlier_gate=gate))
    return lqglink.solve(lqglink.Problem(**_SHARED, **PLANTS[plant]), **{"excess": 150} | options)


class Run:
    """`errors` has what to add to a sample's last value, or None for no reading."""

    def __init__(self, design, steps=300, errors=(), kicks=(), start=0.0, noise=1.0, drop=0.0):
        model, random = design.model, np.random.default_rng(0)
        errors, kicks = dict(errors), dict(kicks)
        C = np.eye(model.states) if model.C is None else model.C
        V = 0 * model.W if model.V is None else model.V
        w, v = (
            noise * random.standard_normal((steps, len(X))) @ covariance_root(X).T
            for X in (model.W, V)
        )
        is_lost = random.random(steps) < drop
        self.sensor, self.controller = lqglink.Sensor(design), lqglink.Controller(design)
        self.packets, self.rejected, self.readings, self.inputs, states = [], [], [], [], []
        x = np.full(model.states, start)
        for sample in range(steps):
            x = x + kicks.get(sample, 0.0)
            y, error = C @ x + v[sample], errors.get(sample, 0.0)
            y[-1] += math.nan if error is None else error
            self.packets.append(self.sensor.step(None if error is None else y))
            if self.sensor.rejected_readings > len(self.rejected):
                self.rejected.append(sample)
            u = self.controller.step([] if is_lost[sample] else self.packets[-1:])
            self.readings.append(y)
            self.inputs.append(u)
            states.append(x)
            x = model.A @ x + model.B @ u + w[sample]
        self.states = np.array(states)
        self.mean_square = np.mean(np.sum(self.states @ model.Q * self.states, 1))


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        ("encoder", {}),
        ("encoder", {"interval": "events"}),
        ("state", {"interval": 3, "delay_ms": 10, "excess": 600}),
        ("load", {}),
    ],
)
def test_one_percent_wild_and_one_percent_missing_cost_under_15_percent(plant, options):
    design, chances = solved(plant, **options), np.random.default_rng(1).random(4000)
    wild = [k for k in range(2, 4000) if chances[k] < 0.01]
    missing = [k for k in range(4000) if chances[k] > 0.99]
    run = Run(design, 4000, dict.fromkeys(wild, WILD) | dict.fromkeys(missing))
    assert (run.rejected, run.sensor.missing_readings) == (wild, len(missing))
    assert run.mean_square < 1.15 * Run(solved(plant, None, **options), 4000).mean_square


@pytest.mark.parametrize("plant", ["encoder", "state", "load"])
def test_a_glitch_is_the_same_as_no_reading_even_beside_another_or_a_gap(plant):
    errors = {50: WILD, 51: -WILD, 100: None, 101: WILD, 150: WILD, 152: 1e300}
    errors |= {151: math.nan, 200: math.inf}
    run = Run(solved(plant), errors=errors)
    assert (run.rejected, run.sensor.missing_readings) == ([50, 51, 101, 150, 152], 3)
    assert run.packets == Run(solved(plant), errors=dict.fromkeys(errors)).packets
    assert None not in run.packets


def test_the_gate_is_so_many_deviations_and_wider_after_a_gap():
    def rejected(errors):
        return Run(solved("unstable"), 21, errors, noise=0).rejected

    assert [rejected({20: size}) for size in (5.99, -6.01)] == [[], [20]]
    wider = 6 * math.hypot(1, 1.1)
    assert [rejected({19: None, 20: wider + more}) for more in (-0.01, 0.01)] == [[], [20]]


def test_a_glitch_that_gets_through_does_not_turn_the_gate_on_true_readings():
    sizes = np.arange(1, 20) * 5e-4
    runs = [Run(solved("encoder"), 30, {20: size}, noise=0) for size in sizes]
    assert {tuple(run.rejected) for run in runs} == {(), (20,)}


@pytest.mark.parametrize("plant", ["encoder", "state", "load", "slow"])
def test_a_real_disturbance_is_accepted_after_two_samples_and_so_is_its_transient(plant):
    run = Run(solved(plant), 600, errors={400: WILD}, kicks={100: 3.0})
    assert run.rejected == [100, 101, 400]
    assert abs(run.states[-50:, 0]).max() < 0.5


@pytest.mark.parametrize("plant", ["encoder", "state", "slow"])
def test_a_start_far_from_the_operating_point_is_no_glitch(plant):
    assert Run(solved(plant), start=5.0).rejected == []


@pytest.mark.parametrize(("plant", "noise"), [("encoder", 3), ("encoder", 100), ("unstable", 10)])
def test_a_plant_noisier_than_its_model_keeps_its_readings(plant, noise):
    run = Run(solved(plant), 2000, noise=noise)
    assert len(run.rejected) < 0.03 * 2000
    assert run.mean_square < 1.3 * Run(solved(plant, None), 2000, noise=noise).mean_square


def test_a_state_without_noise_has_room_for_a_mistaken_input_and_still_a_gate():
    assert Run(solved("lag"), 1000, errors={500: WILD}, drop=0.05).rejected == [500]


def test_the_first_readings_after_a_long_gap_or_a_restart_are_accepted():
    sensor = lqglink.Sensor(solved("load"))
    for interrupt in (lambda: sensor.skip(100), sensor.resync):
        for _ in range(200):
            sensor.step([0, 0])
        rejected = sensor.rejected_readings
        interrupt()
        sensor.step([5, 0])
        assert sensor.rejected_readings == rejected


@pytest.mark.parametrize("plant", ["encoder", "state"])
def test_a_sensor_slower_than_the_loop_needs_no_gate(plant):
    """The encoder's steady gain would overcorrect its speed until the loop diverged."""
    design = solved(plant, None)
    run = Run(design, 1500, dict.fromkeys(k for k in range(1500) if k % 3))
    assert (run.sensor.missing_readings, run.controller.age) == (1000, 0)
    assert run.mean_square < 4 * Run(design, 1500).mean_square


@pytest.mark.parametrize("gate", [None, 6.0])
def test_packets_stop_while_readings_stay_away_and_no_prediction_overflows(gate):
    design = solved("unstable", gate)
    sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
    packets = [sensor.step(reading) for reading in [None, 1.0] + [None] * 8000]
    for packet in packets:
        controller.step([packet])
    assert [k for k, packet in enumerate(packets) if packet] == list(range(12))
    assert controller.age == 7990
    assert -20 < controller.step([sensor.step(10.0)])[0] < 0
    assert (controller.age, sensor.missing_readings, sensor.rejected_readings) == (0, 8001, 0)


def test_without_a_gate_nan_is_refused_with_both_ways_out():
    sensor = lqglink.Sensor(solved("state", None))
    assert all(word in refusal(sensor.step, [0, math.nan]) for word in ("None", "outlier_gate"))
    assert sensor.step(None)
    assert (sensor.sample, sensor.missing_readings) == (1, 1)


def test_a_replay_sees_what_the_sensor_saw():
    design = solved("encoder")
    run = Run(design, errors={60: WILD, 61: None, 62: WILD, 90: None}, kicks={200: 1.0})
    rows = {"sample": np.arange(300), "state": np.array(run.readings)}
    replay = Replay(design.model, design.sensor_gain, False)
    replayed = replay.over(rows | {"input": np.array(run.inputs)})
    assert np.flatnonzero(replayed.is_rejected).tolist() == run.rejected == [60, 62, 200, 201]
    assert replay.observer.state.tolist() == run.sensor._end.observer.state.tolist()


def test_a_simulation_counts_its_rejections_and_records_them():
    design = solved("state", 2.0)
    counts = lqglink.simulate(design, 2000, out="out").counts
    assert 0 < counts["sensor"]["rejected_readings"] < 200
    assert RecordedRun(["out"]).tally().counts["sensor"] == counts["sensor"]


def test_the_ends_take_and_give_a_devices_units_and_drop_what_the_model_leaves_out():
    drive = _SHARED | _STAGE | {"Q": [0, 1]}
    keys = {"operating_point": [0, 100], "operating_input": 10}
    speed_alone = {"A": 0.95, "B": 0.5, "W": 1e-3, "Q": 1}
    inputs = []
    for problem, reading in ((drive | keys, [1e6, 100.5]), (_SHARED | speed_alone, 0.5)):
        design = lqglink.solve(lqglink.Problem(**problem), excess=50)
        sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
        inputs.append([controller.step([sensor.step(y)])[0] for y in (reading, None, reading)])
    assert inputs[0] == pytest.approx(np.add(inputs[1], 10))
    assert inputs[1][0] < -0.1
