"""In lockstep, three nodes give what `simulate` does, bit for bit, for every kind of design."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import lqglink
from lqglink_common.records.reader import Record
from simulated_time import Loop
from support import CODERS, charts_of, page_of, slow_but
from three_nodes import assert_same, run_to, solved, statuses, with_coder

EVENTS = {"cost": 45, "interval": "events", "delay_ms": 20, "loss": 0.05}


def run_as_simulated(design, steps=600, drop=None, latency_ms=0, set_point=None, plant_load=None):
    loop, shared = Loop(design, seed=5), {"set_point": set_point}
    impaired = {"drop": design.loss if drop is None else drop, "latency_ms": latency_ms}
    loop.start_all(shared, shared | impaired, steps=steps, plant_load=plant_load, **shared)
    assert loop.finish() == statuses(0)
    simulated = lqglink.simulate(design, steps, 5, drop=drop, plant_load=plant_load, **shared)
    ran = loop.report()
    assert_same(ran, simulated, "tracking_error", "set_point_cost", "clipped_samples")
    return ran


@pytest.mark.parametrize("coder", slow_but(["gaussian"], CODERS))
def test_every_coder(design, coder):
    ran = run_as_simulated(with_coder(design, coder))
    assert (ran.missed_deadlines, ran.counts, ran.notices) == (0, {}, [])
    for role in ("sensor", "controller"):
        (record,) = map(Record, Path("out").glob(f"{role}*"))
        assert sum(map(len, record.blocks())) == 600


@pytest.mark.parametrize("coder", slow_but(["gaussian"], ["gaussian", "adaptive"]))
def test_an_interval_and_dropped_packets(coder):
    ran = run_as_simulated(with_coder(solved("pendulum", cost=30, interval=4), coder), 1500, 0.1)
    assert ran.packets == 375
    assert 20 < ran.lost_packets < 60
    assert (ran.traffic["resync"]["bytes"] > 0) == (coder == "adaptive")


@pytest.mark.parametrize(
    "options",
    [
        {"cost": 45, "delay_ms": 30, "interval": 2},
        pytest.param(
            {"cost": 45, "delay_ms": 30, "interval": 2, "coder": "adaptive"}, marks=pytest.mark.slow
        ),
        {"cost": 24, "loss": 0.2},
        EVENTS,
    ],
)
def test_designs_for_delay_loss_and_events(options):
    ran = run_as_simulated(solved("pendulum", **options), 1500)
    assert (ran.lost_packets > 0, ran.counts) == ("loss" in options, {})


@pytest.mark.slow
def test_noisy_outputs():
    ran = run_as_simulated(solved("pendulum-outputs", cost=60), 20_000)
    assert abs(ran.excess_cost - (60 - ran.min_cost)) < 2 * ran.excess_cost_ci


def test_nothing_to_send():
    assert run_as_simulated(lqglink.solve(lqglink.Problem(0.5, 1, 1, 1, 1), excess=50)).packets == 0


def test_latency_slows_the_loop_and_changes_nothing_else(design):
    ran = run_as_simulated(design, 50, latency_ms=20)
    assert ran.latency_ms["median"] == pytest.approx(21.5, rel=0.02)


@pytest.mark.parametrize("options", [{"cost": 24, "loss": 0.1}, EVENTS], ids=["loss", "events"])
@pytest.mark.slow
def test_an_input_disturbance_is_rejected(options):
    design = lqglink.solve(lqglink.load_problem("pendulum", load=0.01, track=0), **options)
    assert run_as_simulated(design, 1000, set_point=1, plant_load=20).tracking_error


@pytest.mark.slow
def test_a_run_follows_a_file_and_its_report_draws_it():
    Path("steps.csv").write_text("t;r\n0;0,5\n2;-3\n")
    run_as_simulated(solved("motor"), 1500, set_point="steps.csv", plant_load=2)
    assert lqglink.read_columns("out")["x0"][-500:].mean() == pytest.approx(-3, abs=0.01)
    chart = charts_of(page_of("out"))["States and inputs"]
    assert "set-point" in chart
    assert "limit" in chart


@pytest.mark.parametrize(
    ("example", "options"),
    [
        ("pendulum", {"cost": 23}),
        ("pendulum-outputs", {"cost": 60, "interval": 3}),
        pytest.param(
            "pendulum-outputs",
            {"cost": 60, "interval": 3, "coder": "adaptive"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_loop_of_ones_own_gives_the_packets_and_inputs_of_the_nodes(example, options):
    loop = Loop(design := solved(example, **options), seed=1)
    loop.start_all(steps=600)
    assert loop.finish() == statuses(0)
    columns, letter = loop.columns(), "x" if design.model.C is None else "y"
    measurements = [values for name, values in columns.items() if re.match(rf"{letter}\d", name)]

    sensor, controller = lqglink.Sensor(design, seed=1), lqglink.Controller(design, seed=1)
    packets, inputs, bits = [], [], []
    for measurement in np.column_stack(measurements):
        packet = sensor.step(measurement)
        inputs.append(controller.step([packet])[0])
        packets += [packet] if packet else []
        bits.append(sensor.bits)
    assert (inputs, bits) == (columns["u0"].tolist(), columns["bits"].tolist())
    sent = [each.content for each in loop.link.history if each.sender.role == "sensor"]
    assert sent[2:] == packets  # after a hello and a sync
    assert len(packets) == 600 // design.stride


def test_even_a_real_time_run_with_faults_repeats_exactly():
    def run(seed):
        shutil.rmtree("out", ignore_errors=True)
        loop = Loop(solved(), "udp", seed=seed, loss=0.1, damage=0.01, duplication=0.1)
        plant, sensor, _ = loop.start_all(realtime=True, steps=300)
        run_to(loop, 100)
        sensor.kill(), plant.freeze(0.1), loop.start("sensor", ppm=100)
        assert loop.finish() == statuses(0)
        columns = {name: values.tobytes() for name, values in loop.columns().items()}
        return columns, [(sent.start, sent.content) for sent in loop.link.history]

    assert run(1) == run(1) != run(2)
