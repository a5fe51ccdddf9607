"""`lqglink run`: three real processes under one supervisor."""

import json
import os
import signal
import time
from pathlib import Path

import psutil
import pytest

import lqglink
from lqglink_common.records.reader import Record
from support import CODERS, LQGLINK, SAME, cli, cli_json, last_recorded_sample, slow_but, wait_until


def assert_run_equals_simulate(path, coder="gaussian", drop=0.0, steps=1500, extra=""):
    ran = cli_json(f"run {path} --steps {steps} --seed 5 --coder {coder} --drop {drop} {extra}")
    simulated = lqglink.simulate(lqglink.load_design(path), steps, 5, coder=coder, drop=drop)
    assert {key: ran[key] for key in SAME} == {key: getattr(simulated, key) for key in SAME}
    return ran


@pytest.mark.parametrize("coder", slow_but(["gaussian"], CODERS))
def test_run_equals_simulate(design_file, coder):
    ran = assert_run_equals_simulate(design_file(cost=23), coder)
    assert (ran["missed_deadlines"], ran["counts"], ran["notices"]) == (0, {}, [])
    for role in ("sensor", "controller"):
        (record,) = map(Record, Path(ran["records"]).glob(f"{role}*"))
        assert sum(map(len, record.blocks())) == 1500


@pytest.mark.parametrize("coder", ["gaussian", "adaptive"])
@pytest.mark.slow
def test_with_an_interval_and_loss(design_file, coder):
    ran = assert_run_equals_simulate(design_file(cost=30, interval=4), coder, drop=0.1)
    assert ran["packets"] == 375
    assert 20 < ran["lost_packets"] < 60
    assert (ran["traffic"]["resync"]["bytes"] > 0) == (coder == "adaptive")


@pytest.mark.slow
def test_with_noisy_outputs(design_file):
    ran = assert_run_equals_simulate(design_file("pendulum-outputs", cost=60), steps=20_000)
    assert abs(ran["excess_cost"] - (60 - ran["min_cost"])) < 2 * ran["excess_cost_ci"]


def test_with_nothing_to_send():
    lqglink.save_design(lqglink.solve(lqglink.Problem(0.5, 1, 1, 1, 1), excess=50), "design.json")
    assert assert_run_equals_simulate("design.json")["packets"] == 0


def test_latency_slows_a_lockstep_loop_and_changes_nothing_else(design_file):
    ran = assert_run_equals_simulate(design_file(cost=23), steps=50, extra="--latency 20")
    assert ran["latency_ms"]["median"] >= 20


@pytest.mark.slow
def test_in_real_time_late_packets_are_predicted_over(design_file):
    ran = cli_json(f"run {design_file('spring')} --realtime --steps 200 --latency 15 --drop 0.1")
    assert ran["loop_seconds"] > 1.5
    assert os.geteuid() > 0 or sum(event["kind"] == "priority" for event in ran["events"]) >= 3
    assert ran["lost_packets"] > 5
    assert 200 >= ran["missed_deadlines"] >= ran["late_packets"] > 100
    assert list(ran["latency_ms"]) == list(ran["jitter_ms"]) == ["median", "p99", "worst"]
    columns = lqglink.read_columns(ran["records"])
    assert columns["packet_used"].mean() < 0.2
    assert columns["u0"].any()


def test_the_summary_and_an_earlier_run_stays(design_file):
    command = f"run {design_file(cost=30)} --steps 1000 --out out"
    summary = cli(command).stdout
    for words in ("bits per sample", "per second", "(lower)", "±", "target 30", "1,000 in 2,000"):
        assert words in summary
    assert "--interval auto would meet the same cost" in summary
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert "holds an earlier run" in cli(command, status=2).stderr
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.fixture
def endless(spawn, design_file):
    """A run that is under way, and its three nodes by role."""
    run = spawn([*LQGLINK, "run", design_file(), "--steps", 10**9, "--out", "out", "--json"])
    wait_until(lambda: last_recorded_sample("out", "plant") > 0, "the first samples")
    children = {child.cmdline()[-1]: child for child in psutil.Process(run.popen.pid).children()}
    assert sorted(children) == ["controller", "plant", "sensor"]
    yield run, children
    wait_until(lambda: not any(map(is_alive, children.values())), "the nodes to end")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_loses_nothing(endless, number):
    run, _ = endless
    run.popen.send_signal(number)
    result = run.finish(130)
    columns = lqglink.read_columns("out")
    assert len(columns["bits"]) == result["steps"] > 0
    assert columns["bits"].sum() == result["total_bits"]
    assert not any("no ending" in notice for notice in result["notices"])


def test_a_killed_supervisor_leaves_no_node_behind(endless):
    run, children = endless
    run.kill()
    wait_until(lambda: not any(map(is_alive, children.values())), "the nodes to end")
    assert not any("no ending" in notice for notice in cli_json("report out")["notices"])


@pytest.mark.parametrize("role", ["plant", "sensor"])
def test_a_killed_node_fails_the_run_by_name(endless, role):
    run, children = endless
    children[role].kill()
    run.finish(1)
    assert f"the {role} was killed by signal 9" in run.stderr
    assert json.loads(run.stdout)["steps"] > 0


@pytest.mark.slow
def test_a_sensor_that_lags_past_the_end_is_no_interruption(spawn, design_file):
    run = spawn([*LQGLINK, "run", design_file("spring", excess=1e6), "--out", "out"])
    wait_until(lambda: last_recorded_sample("out", "plant") > 0, "the first samples")
    children = {child.cmdline()[-1]: child for child in psutil.Process(run.popen.pid).children()}
    children["sensor"].suspend()
    wait_until(lambda: not is_alive(children["plant"]), "the plant's end")
    time.sleep(1.5)
    children["sensor"].resume()
    run.finish()
