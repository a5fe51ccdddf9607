"""Restarts, outages, signals and a full disk."""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import lqglink
from peers import Relay
from support import last_recorded_sample, require


def assert_in_control(samples=60):
    """Over the last samples before the end, packets were used and the estimate followed."""
    columns = {name: values[-samples:-5] for name, values in lqglink.read_columns("out").items()}
    assert (columns["packet_used"] + columns["packet_late"]).mean() > 0.8
    assert np.nanmedian(columns["excess_cost"]) < 0.002


@pytest.mark.parametrize(
    ("pace", "coder"),
    [("", "adaptive"), ("--realtime", "gaussian"), ("--realtime", "markov")],
)
@pytest.mark.slow
def test_killed_nodes_rejoin(nodes, pace, coder):
    option = f"--coder {coder}"
    nodes.start_all(pace, option, option)
    for role in ("sensor", "controller"):
        nodes.advance(20, role)
        nodes.running[role].kill()
        nodes.start(role, option).wait_for("rejoined")
    nodes.advance(250)
    result = nodes.interrupt()
    assert [e["role"] for e in result.events if e["kind"] == "rejoined"] == ["sensor", "controller"]
    assert result.traffic["resync"]["bytes"] > 0
    assert not pace or result.unsent_packets + result.lost_packets > 20
    assert sum("has no ending" in notice for notice in result.notices) == 2
    assert_in_control()


@pytest.mark.parametrize("pace", ["", "--realtime"])
@pytest.mark.slow
def test_a_plant_that_is_restarted_takes_up_the_run(nodes, pace):
    plant, _, _ = nodes.start_all(pace)
    nodes.advance(20)
    plant.popen.terminate()
    first = plant.finish(130)
    nodes.start("plant", pace).wait_for("rejoined")
    nodes.advance(20)
    nodes.advance(250)
    assert nodes.interrupt().run == first["run"]
    assert_in_control()


@pytest.mark.parametrize("coder", ["gaussian", "adaptive"])
def test_a_lockstep_run_outlives_a_broken_connection_with_its_cost_unchanged(nodes, coder):
    nodes.start("controller", f"--coder {coder}").wait_for("is ready")
    with Relay(nodes.link_address) as relay:
        nodes.start("plant")
        nodes.start("sensor", f"--coder {coder} --controller {relay.address}")
        for _ in range(3):
            nodes.advance(10)
            relay.cut()
        nodes.advance(10)
        nodes.interrupt()
    costs = lqglink.read_columns("out")["cost"][:-1]
    expected = lqglink.simulate(lqglink.load_design(nodes.design), len(costs))
    assert costs.mean() == pytest.approx(expected.cost, rel=1e-9)


@pytest.mark.slow
def test_a_frozen_controller_is_outlived_for_longer_than_the_headers_counter(nodes):
    _, _, controller = nodes.start_all("--realtime", "--coder adaptive", "--coder adaptive")
    nodes.advance(20)
    controller.popen.send_signal(signal.SIGSTOP)
    nodes.advance(200)
    controller.popen.send_signal(signal.SIGCONT)
    nodes.advance(250)
    result = nodes.interrupt()
    assert 128 < result.late_inputs <= result.missed_deadlines < 1.5 * result.late_inputs
    assert {"watchdog", "resumed"} <= {event["kind"] for event in result.events}
    assert_in_control()
    columns = lqglink.read_columns("out")
    held, safe = (np.flatnonzero(columns["input_source"] == source) for source in (1, 2))
    held = held[held > 0]
    assert len(held) > 20 < len(safe)
    assert (columns["u0"][held] == columns["u0"][held - 1]).all()
    assert not columns["u0"][safe].any()


@pytest.mark.parametrize("pace", ["", "--realtime"])
@pytest.mark.slow
def test_a_sensor_that_goes_quiet_is_named(nodes, pace):
    nodes.start("plant", pace).wait_for("is ready")
    sensor = nodes.start("sensor").wait_for("is ready")
    controller = nodes.start("controller", "--timeout 4")
    nodes.advance(10)
    sensor.popen.send_signal(signal.SIGSTOP)
    controller.finish(1)
    assert f"the sensor on tcp://{nodes.link_address} has been quiet for 4 s" in controller.stderr


def test_a_killed_node_loses_at_most_its_last_second(nodes):
    _, sensor, _ = nodes.start_all("--realtime")
    nodes.advance(100)
    sensor.kill()
    time.sleep(0.5)
    nodes.running["controller"].popen.terminate()
    assert nodes.running["controller"].finish(130)["total_bits"] > 0
    columns = lqglink.read_columns("out")
    last_heard = columns["sample"][columns["packet_used"] > 0][-1]
    assert last_heard - 100 <= last_recorded_sample("out", "sensor")


@pytest.mark.parametrize(("pace", "status"), [("--realtime", 0), ("", 1)])
@pytest.mark.slow
def test_a_full_disk_is_reported_and_stops_only_a_lockstep_run(nodes, pace, status):
    plant = nodes.start("plant", f"{pace} --steps {400 if pace else 10**6}").wait_for("is ready")
    resource.prlimit(plant.popen.pid, resource.RLIMIT_FSIZE, (8000, 8000))
    nodes.start("controller")
    sensor = nodes.start("sensor")
    plant.finish(status)
    assert "the plant's record is incomplete: cannot write" in plant.stderr
    assert sensor.finish(status)["steps"] >= (350 if pace else 1)  # A busy machine skips some.
    assert np.isfinite(lqglink.read_columns("out").get("x0", [])).sum() < 400


def test_priority_is_kept_at_rest_and_given_up_under_load():
    require(os.geteuid() == 0, "needs root, for real-time priority")
    script = """
import os, time
from lqglink_common.priority import Priority

priority, cores = Priority(), os.sched_getaffinity(0)
assert priority.claim("run", 0.001)
time.sleep(2.1)
assert not priority.yields_to_overload(time.perf_counter())
assert os.sched_getscheduler(0) == os.SCHED_RR
assert len(os.sched_getaffinity(0)) == 1
give_up = time.perf_counter() + 10
while not priority.yields_to_overload(time.perf_counter()):
    assert time.perf_counter() < give_up
assert os.sched_getscheduler(0) == os.SCHED_OTHER
assert os.sched_getaffinity(0) == cores
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_summary_is_worked_out_without_priority(nodes):
    require(os.geteuid() == 0, "needs root, for real-time priority")
    Path("watching.py").write_text("""
import atexit, os, lqglink

class Rig(lqglink.Driver):
    def read(self):
        return [0, 0]

    def apply(self, u):
        self.policy = os.sched_getscheduler(0)

    def stop(self):
        atexit.register(self.at_exit)

    def at_exit(self):
        open("policies", "w").write(f"{self.policy} {os.sched_getscheduler(0)}")
""")
    nodes.start_all("--realtime --steps 20 --driver watching:Rig")[0].finish()
    assert Path("policies").read_text() == f"{os.SCHED_RR} {os.SCHED_OTHER}"
