"""`lqglink run` and `lqglink.run`: three real processes under one supervisor."""

import json
import os
import shutil
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import lqglink
import rigs
from commands import assert_fails_and_reports, invoke, invoke_json
from peers import paused_terminal
from rigs import OPTIONS, SAFE, Rig, calls, last_inputs
from support import (
    LQGLINK,
    PATIENCE,
    SAME,
    cli,
    cli_json,
    last_recorded_sample,
    page_of,
    refusal,
    wait_until,
)
from three_nodes import assert_same

PATIENT = f"--timeout {PATIENCE} --watchdog {PATIENCE}"
PATIENT_KEYWORDS = {"timeout": PATIENCE, "watchdog": PATIENCE}


@pytest.fixture
def start(spawn, design_file):
    """Starts a run of the spring, and gives it with its three nodes by role. None may stay."""
    shutil.copy(rigs.__file__, ".")
    children = {}

    def start(options, **design_options):
        words = f"--out out --json {PATIENT} {options}".split()
        run = spawn([*LQGLINK, "run", design_file("spring", **design_options), *words])

        def have_started():
            for child in psutil.Process(run.popen.pid).children():
                with suppress(psutil.Error, IndexError):
                    if "lqglink.launch.child" in (command := child.cmdline()):
                        children[command[-1]] = child
            return len(children) == 3

        wait_until(have_started, "the three nodes")
        return run, children

    yield start
    wait_for_the_end_of(*children.values())


@pytest.fixture
def endless(start):
    run, children = start(f"--steps {10**9}")
    wait_until(lambda: last_recorded_sample("out", "plant") > 0, "the first samples")
    return run, children


@pytest.fixture
def _leaves_no_process():
    before = set(psutil.Process().children(recursive=True))
    yield
    assert set(psutil.Process().children(recursive=True)) <= before


def wait_for_the_end_of(*processes):
    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    wait_until(lambda: not any(map(is_alive, processes)), "the nodes to end")


def more_calls(count):
    goal = len(calls()) + count
    wait_until(lambda: len(calls()) >= goal, f"call {goal}")


def test_a_run_equals_simulate_and_an_earlier_run_stays(design_file):
    command = f"run {design_file(cost=30)} --steps 1000 --out out {PATIENT}"
    summary = cli(command).stdout
    for words in ("bits per sample", "per second", "(lower)", "±", "target 30", "1,000 in 2,000"):
        assert words in summary
    assert "--interval auto would meet the same cost" in summary
    ran = invoke_json("report out")
    simulated = lqglink.simulate(lqglink.load_design(design_file(cost=30)), 1000).as_dict()
    assert {key: ran[key] for key in SAME} == {key: simulated[key] for key in SAME}
    assert (ran["missed_deadlines"], ran["counts"], ran["notices"]) == (0, {}, [])
    assert {part["basis"] for part in ran["traffic"].values()} == {"measured"}
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert "holds an earlier run" in invoke(command, status=2).stderr
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.mark.slow
def test_the_options_reach_the_nodes(design_file):
    Path("steps.csv").write_text("t;r\n0;0,5\n2;-3\n")
    options = "--set-point steps.csv --steps 300 --plant-load 2 --seed 5 --drop 0.05"
    options = f"{design_file('motor')} {options} --coder adaptive"
    ran = cli_json(f"run {options} {PATIENT} --latency 2 --state-limit 1000")
    simulated = invoke_json(f"simulate {options}")
    keys = [*SAME, "coder", "tracking_error", "set_point_cost", "clipped_samples"]
    assert {key: ran[key] for key in keys} == {key: simulated[key] for key in keys}
    assert ran["latency_ms"]["median"] >= 2
    assert "state limit 1000" in page_of(ran["records"])


@pytest.mark.slow
@pytest.mark.realtime
def test_in_real_time_a_run_keeps_to_the_clock_and_has_the_link_of_its_design():
    problem = lqglink.Problem(0.5, 1, 1, 1, 1, dt=0.25)
    lqglink.save_design(lqglink.solve(problem, excess=20, delay_ms=250), "design.json")
    ran = cli_json(f"run design.json --realtime --steps 24 {PATIENT}")
    assert ran["loop_seconds"] >= 22 * 0.25
    assert ran["latency_ms"]["median"] >= 250
    assert list(ran["latency_ms"]) == list(ran["jitter_ms"]) == ["median", "p99", "worst"]
    assert os.geteuid() > 0 or sum(event["kind"] == "priority" for event in ran["events"]) == 3


@pytest.mark.slow
def test_a_run_that_was_mostly_open_fails_and_reports_why(design_file):
    command = f"run {design_file('spring')} --drop 0.99 --steps 2000 --json --out out {PATIENT}"
    assert_fails_and_reports(cli(command, status=1), "the loop was open for 9")


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
@pytest.mark.slow
def test_an_interrupted_run_loses_nothing(endless, name):
    run, _ = endless
    run.popen.send_signal(getattr(signal, name))
    result = run.finish(130)
    columns = lqglink.read_columns("out")
    assert len(columns["bits"]) == result["steps"] > 0
    assert columns["bits"].sum() == result["total_bits"]
    assert not any("no ending" in notice for notice in result["notices"])


@pytest.mark.slow
def test_a_killed_supervisor_leaves_no_node_behind(endless):
    run, children = endless
    run.kill()
    wait_for_the_end_of(*children.values())
    assert not any("no ending" in notice for notice in invoke_json("report out")["notices"])


@pytest.mark.parametrize("role", ["plant", "sensor"])
@pytest.mark.slow
def test_a_killed_node_fails_the_run_by_name(endless, role):
    run, children = endless
    wait_until(lambda: last_recorded_sample("out", "controller") > 0, "the controller's record")
    children[role].kill()
    assert run.finish(1)["steps"] > 0
    assert f"the {role} was killed by signal 9" in run.stderr


@pytest.mark.slow
@pytest.mark.realtime  # The supervisor gives the sensor five seconds to stop.
def test_a_sensor_that_lags_past_the_end_is_no_interruption(start):
    run, children = start(f"{OPTIONS} --driver-option read=wait_at_the_gate --steps 50", excess=1e6)
    wait_until(lambda: len(calls()) == 20, "the gate")
    sensor = children["sensor"]
    sensor.suspend()
    pipes = {*descriptors_of(sensor).values()} & {*descriptors_of(run.popen).values()}
    Path("gate-is-open").touch()
    wait_until(lambda: not pipes <= set(descriptors_of(run.popen).values()), "the order to stop")
    sensor.resume()
    run.finish()


def descriptors_of(process):
    found = {}
    for path in Path(f"/proc/{process.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            found[path] = path.readlink()
    return found


@pytest.mark.slow
@pytest.mark.realtime
def test_no_time_out_runs_while_another_node_is_still_starting(start):
    run, children = start("--steps 100 --timeout 4")
    children["sensor"].suspend()  # as if it were compiling
    wait_until(children["controller"].net_connections, "the controller's port")
    time.sleep(5)
    children["sensor"].resume()
    assert run.finish()["steps"] == 100


@pytest.mark.slow
def test_a_suspended_supervisor_does_not_hold_the_loop(start):
    run, _ = start(f"{OPTIONS} --driver-option read=chatter --steps {10**9}")
    more_calls(30)
    run.popen.send_signal(signal.SIGSTOP)
    # Fill the pipes for the nodes' reports, as some minutes of them would.
    for path, target in descriptors_of(run.popen).items():
        if "pipe" in str(target) and not path.lstat().st_mode & 0o200:
            pipe = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
            with suppress(BlockingIOError):
                while True:
                    os.write(pipe, b"N0")  # For pickle, this is nothing at all.
            os.close(pipe)
    for _ in range(3):  # The plant reports each time that it writes its record.
        wait_for_a_write()
    run.popen.send_signal(signal.SIGCONT)
    run.popen.send_signal(signal.SIGINT)
    run.finish(130)


def wait_for_a_write():
    recorded = last_recorded_sample("out", "plant")
    wait_until(lambda: last_recorded_sample("out", "plant") > recorded, "more of the record")


@pytest.mark.slow
def test_a_paused_terminal_does_not_hold_the_nodes(design_file):
    shutil.copy(rigs.__file__, ".")
    options = f"{OPTIONS} {PATIENT} --driver-option read=chatter --steps 500 --json"
    with paused_terminal([*LQGLINK, "run", design_file("spring"), *options.split()]) as run:
        wait_until(lambda: last_inputs() == [SAFE, "stop"], "the end of the loop")
    assert json.loads(run.communicate(timeout=PATIENCE)[0])["steps"] == 500


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("crash", "The card is on fire"),
        ("hang_in_a_library --watchdog 0.5", "Error: the watchdog tripped: the driver's read has"),
    ],
    ids=["crash", "hang"],
)
@pytest.mark.slow
def test_the_last_words_of_a_plant_that_cannot_go_on_are_shown(start, fault, words):
    run, _ = start(f"{OPTIONS} --driver-option read={fault}")
    run.finish(1)
    assert words in run.stderr


@pytest.mark.usefixtures("_leaves_no_process")
class TestTheFunction:
    @pytest.mark.slow
    def test_it_gives_what_simulate_does_and_keeps_no_file(self, design_file):
        design, options = lqglink.load_design(design_file("motor")), {"set_point": 1}
        options |= {"plant_load": 2}
        ran = lqglink.run(design, 1000, 3, link="serial", **options, **PATIENT_KEYWORDS)
        assert_same(ran, lqglink.simulate(design, 1000, 3, **options), "tracking_error")
        assert (ran.link, list(Path().iterdir())) == ("serial", [])

    @pytest.mark.slow
    def test_a_driver_is_found_where_the_caller_found_it_and_its_failure_is_raised(self, design):
        device = {"driver": Rig, "driver_options": {"states": 4, "read": "unplug"}}
        with pytest.raises(lqglink.RunError, match="the driver failed in read: OSError: unpl") as e:
            lqglink.run(design, safe_input=SAFE, out="out", **device, **PATIENT_KEYWORDS)
        assert "rigs.py, line" in str(e.value)
        assert last_inputs() == [SAFE, "stop"]
        assert len(lqglink.read_columns("out")["u0"]) == 20

    @pytest.mark.slow
    def test_ctrl_c_makes_the_device_safe(self, request):
        # A shell starts its background jobs with this signal ignored.
        earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
        request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))

        def interrupt():
            wait_until(calls, "the first input")
            os.kill(os.getpid(), signal.SIGINT)

        design = lqglink.solve(lqglink.Problem(0.5, 1, 1, 1, 1, dt=PATIENCE), excess=1)
        device = {"driver": "rigs:Rig", "driver_options": {"states": 1}, "safe_input": [SAFE]}
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            lqglink.run(design, realtime=True, timeout=PATIENCE, **device)
        assert [u for _, u in calls()[1:]] == [SAFE, "stop"]

    @pytest.mark.slow
    def test_what_only_the_plant_can_check_is_refused_as_bad_input(self, design):
        assert "takes 1 or 4 numbers" in refusal(lqglink.run, design, state_limit=[1, 2])
