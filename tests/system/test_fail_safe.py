"""A loop that is not under control goes safe, says why, and fails. Nothing else stops it."""

import json
import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import lqglink
import rigs
from lqglink_common.protocol.watchdog import Watchdog
from rigs import OPTIONS, SAFE, calls
from support import LQGLINK, PATIENCE, cli, cli_json, last_recorded_sample, wait_until


@pytest.fixture(autouse=True)
def _rig(_in_scratch_folder):
    shutil.copy(rigs.__file__, ".")


def more_calls(count):
    goal = len(calls()) + count
    wait_until(lambda: len(calls()) >= goal, f"call {goal}")


def last_inputs():
    return [u for _, u in calls()[-2:]]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_without_its_sensor_the_pendulum_goes_safe_and_fails(nodes, design_file, number):
    nodes.design = design_file()
    plant, sensor, controller = nodes.start_all(
        f"--realtime --steps 1000 {OPTIONS} --driver-option states=4"
    )
    more_calls(20)
    sensor.popen.send_signal(number)
    for node in (plant, controller):
        node.finish(1)
        assert "no usable packet from the sensor for 0.5 s" in node.stderr
    assert last_inputs() == [SAFE, "stop"]
    columns = lqglink.read_columns("out")
    last_packet = columns["sample"][columns["packet_used"] + columns["packet_late"] > 0][-1]
    assert columns["sample"][-1] - last_packet <= 52


def test_a_stable_plant_waits_safely_for_its_sensor(nodes):
    plant, sensor, _ = nodes.start_all(f"--realtime {OPTIONS}")
    more_calls(20)
    sensor.popen.send_signal(signal.SIGSTOP)
    more_calls(100)
    assert last_inputs() == [SAFE, SAFE]
    sensor.popen.send_signal(signal.SIGCONT)
    plant.wait_for("control resumes")
    wait_until(lambda: SAFE not in last_inputs(), "a controlled input")
    nodes.advance(250)
    # Of the measurements that piled up, only the newest was worth a packet.
    assert nodes.interrupt().unsent_packets >= 90


@pytest.mark.parametrize("options", [{"excess": 3000, "interval": 80}, {"excess": 10_000}])
@pytest.mark.slow
def test_a_designs_own_silences_do_not_trip_the_watchdog(design_file, options):
    ran = cli_json(
        f"run {design_file('spring', **options)} --realtime --steps 170 --on-silence stop"
    )
    assert (ran["rank"], ran["steps"]) == ("interval" in options, 170)


class Terminal:
    """A pseudo-terminal with somebody reading it."""

    def __init__(self, command):
        self.master, slave = os.openpty()
        self.popen = subprocess.Popen(map(str, command), stdout=subprocess.PIPE, stderr=slave)
        os.close(slave)
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with suppress(OSError):
            while os.read(self.master, 65536):
                pass


@pytest.mark.parametrize("command", ["plant", "run"])
@pytest.mark.slow
def test_a_paused_terminal_does_not_hold_the_loop(nodes, command):
    options = f"--realtime --json --out out {OPTIONS} --driver-option read=chatter"
    if command == "plant":
        options += f" --bind {nodes.plant_address} --timeout {PATIENCE}"
        nodes.start("sensor"), nodes.start("controller")
    terminal = Terminal([*LQGLINK, command, nodes.design, *options.split()])
    try:
        more_calls(30)
        os.write(terminal.master, b"\x13")  # Ctrl-S
        more_calls(500)
        os.write(terminal.master, b"\x11")
        terminal.popen.send_signal(signal.SIGINT)
        result = json.loads(terminal.popen.communicate(timeout=PATIENCE)[0])
    finally:
        terminal.popen.kill()
    assert "watchdog" not in {event["kind"] for event in result["events"]}


@pytest.mark.slow
def test_a_suspended_supervisor_does_not_hold_the_loop(spawn, design_file):
    options = f"--realtime --json {OPTIONS} --driver-option read=chatter"
    run = spawn([*LQGLINK, "run", design_file("spring"), *options.split()])
    more_calls(30)
    run.popen.send_signal(signal.SIGSTOP)
    # Fill the pipe for the plant's reports, as some minutes of them would.
    for path in Path(f"/proc/{run.popen.pid}/fd").iterdir():
        if "pipe" in str(path.readlink()) and not path.lstat().st_mode & 0o200:
            pipe = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
            with suppress(BlockingIOError):
                while True:
                    os.write(pipe, b"N0")  # For pickle, this is nothing at all.
            os.close(pipe)
    more_calls(200)
    run.popen.send_signal(signal.SIGCONT)
    run.popen.send_signal(signal.SIGINT)
    assert "watchdog" not in {event["kind"] for event in run.finish(130)["events"]}


def test_ctrl_z_does_not_suspend_a_node(nodes):
    plant, _, _ = nodes.start_all(f"--realtime {OPTIONS}")
    more_calls(10)
    plant.popen.send_signal(signal.SIGTSTP)
    plant.wait_for("cannot be suspended")
    more_calls(10)


@pytest.mark.slow
def test_a_stalled_disk_does_not_hold_a_lockstep_loop(nodes):
    nodes.start_all(f"{OPTIONS} --driver-option read=stall_the_disk")
    more_calls(30)
    time.sleep(2)
    more_calls(30)
    assert last_recorded_sample("out", "plant") < 30
    Path("disk-is-back").touch()
    steps = nodes.interrupt().steps
    assert np.isfinite(lqglink.read_columns("out")["x0"]).sum() >= steps - 1


@pytest.mark.parametrize(
    ("pace", "call", "fault", "words"),
    [
        ("--realtime", "read", "hang", "rigs.py, line"),
        ("", "apply", "hang", "rigs.py, line"),
        ("--realtime", "read", "hang_in_a_library", "cannot be interrupted"),
    ],
)
def test_a_driver_call_that_hangs_ends_the_run_safely(nodes, pace, call, fault, words):
    for node in nodes.start_all(f"{pace} {OPTIONS} --driver-option {call}={fault}"):
        assert node.finish(1)["steps"] > 0
        assert f"the driver's {call} has not returned for 0.5 s" in node.stderr
        assert words in node.stderr
    assert last_inputs() == [SAFE, "stop"]
    assert "has not returned" in nodes.report().verdict


@pytest.mark.slow
def test_run_reports_a_call_that_cannot_be_interrupted(design_file):
    command = f"run {design_file('spring')} {OPTIONS} --driver-option read=hang_in_a_library"
    assert "Error: the watchdog tripped: the driver's read has not" in cli(command, 1).stderr


@pytest.mark.parametrize("coder", ["gaussian", "adaptive"])
@pytest.mark.slow
def test_after_a_stall_samples_are_skipped_and_the_ends_stay_in_step(nodes, coder):
    plant, _, _ = nodes.start_all(f"--realtime {OPTIONS}", f"--coder {coder}", f"--coder {coder}")
    more_calls(50)
    plant.popen.send_signal(signal.SIGSTOP)
    time.sleep(0.3)
    plant.popen.send_signal(signal.SIGCONT)
    more_calls(100)
    result = nodes.interrupt()
    times = np.array([time for time, _ in calls()[:-2]])
    assert (times[10:] - times[:-10]).min() > 0.07
    assert result.skipped_samples >= 25
    assert "skipped" in {event["kind"] for event in result.events}
    assert np.isfinite(result.cost)
    columns = lqglink.read_columns("out")
    assert (columns["packet_used"] + columns["packet_late"])[-60:-5].mean() > 0.7
    # What the plant was about to send when it stopped can set the controller's clock back, once.
    assert result.counts.get("controller", {}).get("out_of_sync", 0) <= 1


@pytest.mark.slow
def test_an_emulators_time_runs_on_through_a_stall(nodes):
    plant, _, _ = nodes.start_all("--realtime")
    nodes.advance(10)
    plant.popen.send_signal(signal.SIGSTOP)
    time.sleep(0.3)
    plant.popen.send_signal(signal.SIGCONT)
    nodes.advance(80)
    nodes.interrupt()
    columns = lqglink.read_columns("out")
    skipped = np.flatnonzero(columns["input_source"] == 3)
    skipped = skipped[skipped > 0]
    assert len(set(columns["x0"][skipped])) == len(skipped) >= 25
    assert (columns["u0"][skipped] == columns["u0"][skipped - 1]).all()


def test_a_stall_past_the_watchdog_is_named(nodes, design_file):
    nodes.design = design_file()
    plant, _, _ = nodes.start_all("--realtime --steps 500")
    nodes.advance(10)
    plant.popen.send_signal(signal.SIGSTOP)
    time.sleep(1)
    plant.popen.send_signal(signal.SIGCONT)
    plant.finish(1)
    assert "the watchdog tripped: the plant's process was held up for" in plant.stderr


def test_a_slow_driver_is_named_with_its_figure(design_file):
    command = f"run {design_file('spring')} --realtime --steps 300 {OPTIONS} --on-silence stop"
    message = cli(f"{command} --driver-option read=dawdle", status=1).stderr.splitlines()[-1]
    assert float(message.partition("the driver's read took ")[2].partition(" ms")[0]) >= 15
    assert "controller" not in message


def test_an_undamped_plant_never_counts_as_stable():
    def ends_run(damping, stiffness):
        A = [[0, 1], [-stiffness, -damping]]
        problem = lqglink.Problem(A, [[0], [1]], 1, 1, 1, dt=0.01, time="continuous")
        return Watchdog(lqglink.solve(problem, solver="riccati"), None, "auto").ends_run

    assert all(ends_run(0, stiffness) for stiffness in range(1, 12))
    assert not ends_run(0.01, 4)


def test_the_last_words_of_a_library_that_crashes_are_shown(design_file):
    command = f"run {design_file('spring')} {OPTIONS} --driver-option read=crash"
    assert "The card is on fire" in cli(command, status=1).stderr


def test_a_library_may_print_without_letting_python_run(nodes):
    plant, _, _ = nodes.start_all(f"{OPTIONS} --driver-option read=flood --steps 22")
    assert plant.finish()["steps"] == 22


@pytest.mark.parametrize("stage", ["--driver rigs:NeverReady", "--driver-option after=0"])
def test_ctrl_c_ends_a_wait_for_the_device(nodes, stage):
    is_constructor = "NeverReady" in stage
    plant, _, _ = nodes.start_all(
        stage if is_constructor else f"{OPTIONS} {stage} --driver-option read=hang"
    )
    plant.wait_for("Looking for the card" if is_constructor else "a sensor connected")
    plant.popen.send_signal(signal.SIGINT)
    plant.finish(130)


def test_a_run_that_ends_with_its_watchdog_tripped_fails(nodes):
    plant, sensor, _ = nodes.start_all(f"--realtime --steps 400 {OPTIONS}")
    more_calls(100)
    sensor.kill()
    plant.finish(1)
    assert "control never came back after the watchdog tripped" in plant.stderr


def test_in_lockstep_the_watchdog_counts_seconds_of_predictions():
    lqglink.save_design(lqglink.solve(lqglink.Problem(0.5, 1, 1, 1, 1), excess=1), "design.json")
    options = f"{OPTIONS} --driver-option states=1 --driver-option read=dawdle --on-silence stop"
    assert "mere predictions" in cli(f"run design.json --drop 0.9999 {options}", status=1).stderr
