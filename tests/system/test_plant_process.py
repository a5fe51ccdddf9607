"""The plant node as a process: signals, hung driver calls, and output or a disk that blocks."""

import json
import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import lqglink
import rigs
from lqglink.results.recorded_run import RecordedRun
from peers import StandIns, paused_terminal
from rigs import OPTIONS, SAFE, calls, last_inputs
from support import (
    LQGLINK,
    PATIENCE,
    last_recorded_sample,
    require,
    slow_but,
    wait_until,
)

PATIENT = f"{OPTIONS} --watchdog {PATIENCE}"


@pytest.fixture(autouse=True)
def _rig(_in_scratch_folder):
    shutil.copy(rigs.__file__, ".")


def stand_ins(nodes):
    return StandIns(nodes.plant_address, lqglink.load_design(nodes.design))


@pytest.mark.parametrize("name", slow_but(["SIGTERM"], ["SIGINT", "SIGTERM", "SIGHUP"]))
def test_a_signal_brings_the_safe_input(nodes, name):
    plant = nodes.start("plant", PATIENT).wait_for("is ready")
    plant.popen.send_signal(getattr(signal, name))
    plant.finish(130)
    assert [u for _, u in calls()] == [SAFE, "stop"]


def test_neither_ctrl_z_nor_a_library_that_prints_with_pythons_lock_holds_the_loop(nodes):
    plant = nodes.start("plant", f"{PATIENT} --driver-option read=flood --steps 22")
    with stand_ins(nodes) as peers:
        peers.step(10)
        plant.popen.send_signal(signal.SIGTSTP)
        plant.wait_for("cannot be suspended")
        assert peers.step_to_the_end() is None
    assert plant.finish()["steps"] == 22


@pytest.mark.parametrize(
    ("pace", "call", "fault", "words"),
    [
        pytest.param("--realtime", "read", "hang", "rigs.py, line", marks=pytest.mark.slow),
        ("", "apply", "hang", "rigs.py, line"),
        # Another thread has the watchdog's time to apply the safe input.
        pytest.param(
            *("--realtime", "read", "hang_in_a_library", "cannot be interrupted"),
            marks=[pytest.mark.slow, pytest.mark.realtime],
        ),
    ],
)
@pytest.mark.slow
def test_a_driver_call_that_hangs_ends_the_run_safely(nodes, pace, call, fault, words):
    plant = nodes.start("plant", f"{pace} {OPTIONS} --driver-option {call}={fault}")
    with stand_ins(nodes) as peers:
        told = peers.step_to_the_end()
    assert plant.finish(1)["steps"] > 0
    for text in (told, plant.stderr, nodes.report().verdict):
        assert f"the driver's {call} has not returned for 0.5 s" in text
        assert words in text
    assert last_inputs() == [SAFE, "stop"]


@pytest.mark.slow
def test_the_safety_options_reach_the_device(nodes):
    limits = "--operating-point 1,0 --operating-input 3 --input-min 2 --input-max 4 --state-limit 5"
    plant = nodes.start("plant", f"{OPTIONS} {limits} --on-silence stop --watchdog 0.75")
    with stand_ins(nodes):
        plant.finish(1)
    assert "no command came in time from the controller for 0.75 s" in plant.stderr
    assert [u for _, u in calls()] == [SAFE, "stop"]
    assert RecordedRun(["out"]).info.limits == {
        "operating_point": [1, 0],
        "operating_input": [3],
        "input_min": [2],
        "input_max": [4],
        "state_limit": [5],
        "safe_input": [SAFE],
    }


@pytest.mark.slow
def test_a_plant_that_is_left_alone_fails_after_its_time_out(nodes):
    plant = nodes.start("plant", "--timeout 0.5")
    plant.finish(1)
    assert f"no controller joined tcp://{nodes.plant_address} within 0.5 s" in plant.stderr


@pytest.mark.slow
def test_ctrl_c_ends_a_wait_for_the_drivers_constructor(nodes):
    plant = nodes.start("plant", "--driver rigs:NeverReady").wait_for("Looking for the card")
    plant.popen.send_signal(signal.SIGINT)
    plant.finish(130)


@pytest.mark.slow
def test_ctrl_c_ends_a_wait_for_the_first_reading(nodes):
    plant = nodes.start("plant", f"{PATIENT} --driver-option after=0 --driver-option read=hang")
    with stand_ins(nodes):
        wait_until(Path("hanging").exists, "the first read")
        plant.popen.send_signal(signal.SIGINT)
        plant.finish(130)


@pytest.mark.slow
def test_a_paused_terminal_does_not_hold_the_loop(nodes):
    options = f"{PATIENT} --driver-option read=chatter --steps 500 --json --timeout {PATIENCE}"
    command = [*LQGLINK, "plant", nodes.design, "--bind", nodes.plant_address, *options.split()]
    with paused_terminal(command) as plant, stand_ins(nodes) as peers:
        assert peers.step_to_the_end() is None
    assert json.loads(plant.communicate(timeout=PATIENCE)[0])["steps"] == 500


@pytest.mark.slow
def test_a_stalled_disk_does_not_hold_a_lockstep_loop(nodes):
    plant = nodes.start("plant", f"{PATIENT} --driver-option read=stall_the_disk")
    with stand_ins(nodes) as peers:
        wait_until(lambda: peers.step(10) or Path("disk-is-stalled").exists(), "a write")
        recorded = last_recorded_sample("out", "plant")
        assert peers.step(1000) is None
        assert last_recorded_sample("out", "plant") == recorded
        Path("disk-is-back").touch()
        plant.popen.send_signal(signal.SIGINT)
        steps = plant.finish(130)["steps"]
    assert np.isfinite(lqglink.read_columns("out")["x0"]).sum() == steps >= 1000


@pytest.mark.slow
def test_a_write_that_is_cut_short_ends_a_lockstep_run_with_a_readable_record(nodes):
    plant = nodes.start("plant").wait_for("is ready")
    resource.prlimit(plant.popen.pid, resource.RLIMIT_FSIZE, (8000, 8000))
    with stand_ins(nodes) as peers:
        assert "the plant's record is incomplete: cannot write" in peers.step_to_the_end()
    plant.finish(1)
    assert last_recorded_sample("out", "plant") < 400


@pytest.mark.slow
def test_the_summary_is_worked_out_without_priority(nodes):
    require(os.geteuid() == 0, "needs root, for real-time priority")
    options = f"--realtime --steps 5 --driver rigs:PriorityWatcher --watchdog {PATIENCE}"
    plant = nodes.start("plant", options)
    with stand_ins(nodes) as peers:
        peers.step_to_the_end()
    plant.popen.wait(PATIENCE)
    assert Path("policies").read_text() == f"{os.SCHED_RR} {os.SCHED_OTHER}"


def test_priority_is_kept_at_rest_and_given_up_under_load():
    require(os.geteuid() == 0, "needs root, for real-time priority")
    script = """
import os
from lqglink_common import priority

used, cores, held = 0.0, os.sched_getaffinity(0), priority.Priority()
priority.process_time = lambda: used
assert held.claim("run", 0.001, 0)
used += 0.79
assert not held.yields_to_overload(2)
assert (os.sched_getscheduler(0), len(os.sched_getaffinity(0))) == (os.SCHED_RR, 1)
used += 0.81
assert not held.yields_to_overload(3.9)
assert held.yields_to_overload(4)
assert (os.sched_getscheduler(0), os.sched_getaffinity(0)) == (os.SCHED_OTHER, cores)
"""
    subprocess.run([LQGLINK[0], "-c", script], check=True)


@pytest.mark.slow
def test_a_node_imports_neither_the_solver_nor_plotting(nodes):
    nodes.prefix["plant"] = ["env", "PYTHONPROFILEIMPORTTIME=1"]
    imports = nodes.start("plant").wait_for("is ready").stderr
    assert "numba" in imports
    assert "cvxpy" not in imports
    assert "matplotlib" not in imports


@pytest.mark.slow
def test_a_first_start_says_that_it_is_compiling(nodes, tmp_path):
    nodes.prefix["plant"] = ["env", f"NUMBA_CACHE_DIR={tmp_path}"]
    nodes.start("plant").wait_for("Compiling")
