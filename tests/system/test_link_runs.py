"""Designs for delay, loss and events, across three processes."""

import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import lqglink
import rigs
from peers import Relay
from support import EXAMPLES, SAME, charts_of, cli, cli_json, page_of


@pytest.mark.parametrize(
    "options",
    [
        {"cost": 45, "delay_ms": 30, "interval": 2, "coder": "adaptive"},
        {"cost": 24, "loss": 0.2},
        {"cost": 45, "interval": "events", "delay_ms": 20, "loss": 0.05},
    ],
)
def test_run_equals_simulate(design_file, options):
    path = design_file(**options)
    ran = cli_json(f"run {path} --steps 1500 --seed 5")
    simulated = lqglink.simulate(lqglink.load_design(path), 1500, 5)
    assert {key: ran[key] for key in SAME} == {key: getattr(simulated, key) for key in SAME}
    assert (ran["lost_packets"] > 0, ran["counts"]) == ("loss" in options, {})
    assert {part["basis"] for part in ran["traffic"].values()} == {"measured"}


@contextmanager
def far_controller(nodes, round_trip, plant):
    nodes.start("plant", f"--realtime {plant}").wait_for("is ready")
    with (
        Relay(nodes.plant_address, round_trip / 2) as to_plant,
        Relay(nodes.link_address, round_trip / 2) as to_controller,
    ):
        nodes.start("controller", f"--plant {to_plant.address}").wait_for("is ready")
        nodes.start("sensor", f"--controller {to_controller.address}")
        yield nodes.running


@pytest.mark.parametrize("interval", [1, 3, "events"])
@pytest.mark.slow
def test_a_delay_covers_a_far_controller(nodes, design_file, interval):
    nodes.design = design_file(cost=60, delay_ms=50, interval=interval)
    with far_controller(nodes, 0.03, "--steps 400") as running:
        results = [process.finish() for process in running.values()]
    assert len({result["round_trip_ms"] for result in results}) == 1
    assert results[0]["round_trip_ms"] >= 30
    assert results[0]["excess_cost"] < 4 * (60 - results[0]["min_cost"])
    assert "round trip" in cli("report out").stdout


def test_without_a_delay_a_far_controller_stops_before_the_first_input(nodes, design_file):
    shutil.copy(rigs.__file__, ".")
    nodes.design = design_file("spring")
    with far_controller(nodes, 0.03, rigs.OPTIONS) as running:
        for process in running.values():
            process.finish(1)
            assert "the round trip takes" in process.stderr
            assert "allows for no delay; design again with --delay" in process.stderr
    assert [u for _, u in rigs.calls()] == [rigs.SAFE, "stop"]


@pytest.mark.parametrize(("fault", "status"), [("dawdle", 1), ("dawdle_once", 0)])
@pytest.mark.slow
def test_a_slow_driver_stops_a_start_and_one_slow_reply_does_not(design_file, fault, status):
    shutil.copy(rigs.__file__, ".")
    options = f"{rigs.OPTIONS} --driver-option read={fault} --driver-option after=1 --steps 100"
    done = cli(f"run {design_file('spring')} --realtime {options}", status)
    assert ("the driver's read takes" in done.stderr) == bool(status)
    assert "round trip" in done.stdout


@pytest.mark.slow
def test_in_real_time_a_run_has_the_link_of_its_design_and_says_when_it_is_worse(design_file):
    path = design_file("spring", excess=300, delay_ms=30, loss=0.1)
    ran = cli_json(f"run {path} --realtime --steps 300")
    assert ran["latency_ms"]["median"] >= 30
    assert 15 <= ran["lost_packets"] <= 50
    worse = cli(f"run {path} --realtime --steps 300 --drop 0.4")
    assert "of the packets have not come, and the design allows for 10%" in worse.stderr
    assert "design with --loss 0." in worse.stdout


def test_with_events_a_dead_sensor_is_noticed_after_the_heartbeat(nodes, design_file):
    nodes.design = design_file("spring", excess=100, interval="events", heartbeat=70)
    plant, sensor, _ = nodes.start_all("--realtime --on-silence stop")
    nodes.advance(200)
    sensor.kill()
    plant.finish(1)
    assert "no usable packet from the sensor" in plant.stderr
    columns = lqglink.read_columns("out")
    last_packet = columns["sample"][columns["packet_used"] + columns["packet_late"] > 0][-1]
    assert 100 < columns["sample"][-1] - last_packet <= 125


@pytest.mark.slow
def test_in_lockstep_nodes_rejoin_a_run_with_events(nodes, design_file):
    nodes.design = design_file("spring", excess=100, interval="events", delay_ms=20)
    nodes.start_all()
    for role in ("sensor", "controller"):
        nodes.advance(20, role)
        nodes.running[role].kill()
        nodes.start(role).wait_for("rejoined")
    nodes.advance(2000)
    nodes.interrupt()
    assert lqglink.read_columns("out")["cost"][-1000:-5].mean() < 0.05


def test_a_plant_that_does_not_know_of_the_delay_is_refused(spawn, nodes, design_file):
    nodes.design = design_file("spring", excess=100, delay_ms=20)
    spawn([sys.executable, EXAMPLES / "own_plant.py", f"tcp://{nodes.plant_address}", 100])
    controller = nodes.start("controller")
    controller.finish(1)
    assert "keeps the time of a design with delay" in controller.stderr


def test_events_are_shown_as_packets_and_bytes_and_not_beside_a_bound(design_file):
    path = design_file(cost=45, interval="events", delay_ms=20, loss=0.05)
    for command in (f"design {path}", f"simulate {path} --steps 20000 --out out"):
        summary = cli(command).stdout
        assert "bytes per second" in summary
        assert "bound" not in summary.lower()
    charts = charts_of(page_of("out"))
    assert "Bytes per second" in charts["Packets and bytes"]
    assert "Bitrate" not in charts


def test_a_design_file_keeps_its_link_when_its_target_changes(design_file):
    path = design_file(cost=45, interval="events", delay_ms=20, loss=0.05)
    changed = cli_json(f"design {path} --cost 40")
    kept = [changed[key] for key in ("interval", "delay_samples", "loss", "heartbeat")]
    assert (changed["target_cost"], kept) == (40, ["events", 2, 0.05, 40])


@pytest.mark.slow
def test_a_sweep_plots_bytes_against_cost():
    options = "--interval events --delay 20 --points 2 --steps 20000 --format svg --out out"
    tight, loose = cli_json(f"sweep pendulum {options}")["points"]
    assert tight["least_cost"] < tight["target_cost"] < loose["target_cost"]
    assert tight["bytes_per_second"] > 3 * loose["bytes_per_second"] > 0
    figure = Path("out/sweep.svg").read_text()
    assert "bytes per second" in figure
    assert "bound" not in figure
