"""The serial link in C: two boards on a clock that the test turns, and each with a Python node."""

import os
import random
import select
import time
import tty
from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cobs import cobs
from scipy.linalg import expm, logm

import lqglink
import rigs
from boards import CLink, Firmware
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import Security, generate_keys
from support import LQGLINK, PATIENCE, SAMPLES

SECRET = bytes(range(32))
TICK = 0.0005  # seconds


@pytest.fixture(scope="module")
def firmware(tmp_path_factory, pendulum):
    """Float firmware, by the name of its design."""
    solvers = {
        "pendulum": lambda: lqglink.solve(pendulum, cost=26, delay_ms=10),
        "spring": lambda: lqglink.solve(lqglink.load_problem("spring"), excess=30, delay_ms=20),
        "rig": lambda: lqglink.solve(
            lqglink.load_problem("spring", track=0, load=0.1, input_min=-8, input_max=8),
            excess=60,
            delay_ms=20,
        ),
        "sparse": lambda: lqglink.solve(lqglink.Problem(1, 1, 1, 1, 1, dt=0.01), 200, interval=200),
        "line": lambda: lqglink.load_design(SAMPLES / "design-v2-baud.json"),
        "events": lambda: lqglink.solve(
            pendulum, cost=40, interval="events", delay_ms=10, loss=0.05
        ),
    }
    built = {}

    def named(name):
        if name not in built:
            built[name] = Firmware(solvers[name](), tmp_path_factory.mktemp(name), is_float=True)
        return built[name]

    return named


class Boards:
    """A plant between two boards, whose clocks are about to wrap round. It rests until an input."""

    def __init__(self, firmware, drift=0.0, latency=0.0, loss=0.0):
        self._firmware, self._drift, self._model = firmware, drift, firmware.design.model
        self._baud, self._random = firmware.data.sizes["BAUD"], random.Random(1)
        self.now, self.latency, self.loss = 0.0, latency, loss
        self.lines, self.links = {"sensor": deque(), "controller": deque()}, {}
        self.written, self.inputs, self._free_at = bytearray(), [], {}
        self.steps = {role: [] for role in self.lines}  # the next sample, and the time
        self._noise = np.random.default_rng(1)
        self._state, self._u, self._costs = np.zeros(self._model.states), np.zeros(1), []
        held = np.vstack(
            [
                np.hstack([self._model.A, self._model.B]),
                np.eye(1, len(self._state) + 1, len(self._state)),
            ]
        )
        self._motion = expm(logm(held) * TICK / self._model.dt).real[:-1]
        for role in self.lines:
            self.start(role)

    def start(self, role, **options):
        def write(content):
            start = max(self.now, self._free_at.get(role, 0.0))
            self._free_at[role] = end = start + 10 * len(content) / self._baud
            self.written += content * (role == "sensor")
            if self._random.random() >= self.loss:
                self.lines[role].append((end + self.latency, content))

        options = {"secret": SECRET, "baud": self._baud} | options
        self.links[role] = CLink(self._firmware, role, write, **options)

    def _poll(self, role, other, rate):
        line, received = self.lines[other], b""
        while line and line[0][0] <= self.now:
            received += line.popleft()[1]
        return self.links[role].poll(4290 + rate * self.now, received)

    def run(self, seconds, stalled=None):
        model, ticks = self._model, round(seconds / TICK)
        spread = model.W * TICK / model.dt
        for noise in self._noise.multivariate_normal(np.zeros(model.states), spread, ticks):
            self.now += TICK
            if stalled != "sensor" and self._poll("sensor", "controller", 1 + self._drift):
                self.links["sensor"].send(self._state)
                self.steps["sensor"].append((self.links["sensor"].sample, self.now))
            if stalled != "controller" and self._poll("controller", "sensor", 1):
                is_closed, self._u = self.links["controller"].act()
                self.steps["controller"].append((self.links["controller"].sample, self.now))
                self.inputs.append((self.now, is_closed, self._u[0]))
                self._costs.append(
                    self._state @ model.Q @ self._state + self._u @ model.R @ self._u
                )
            if self.inputs:
                self._state = self._motion @ np.append(self._state, self._u) + noise
        return self.statuses

    @property
    def statuses(self):
        return tuple(link.status for link in self.links.values())

    @property
    def cost(self):
        return np.mean(self._costs)


RUNNING = ("running", "running")


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("pendulum", {"drift": 0.005, "latency": 0.005}),
        ("pendulum", {"drift": -0.005}),
        ("line", {"drift": 0.002}),
        ("events", {"drift": -0.002, "loss": 0.05}),
    ],
)
@pytest.mark.slow
def test_two_boards_hold_the_plant(firmware, name, faults):
    boards, design = Boards(firmware(name), **faults), firmware(name).design
    assert boards.run(40) == RUNNING
    assert 0.6 < boards.cost / design.target_cost < 1.4
    assert all(is_closed for _, is_closed, _ in boards.inputs[design.delay_samples + 1 :])
    assert abs(boards.links["sensor"].sample - boards.links["controller"].sample) <= 1


@pytest.mark.parametrize("drift", [-0.012, 0.012])
def test_the_clock_is_followed_between_sparse_packets(firmware, drift):
    boards = Boards(firmware("sparse"), drift)
    boards.run(22)
    for _ in range(8):
        boards.run(0.3)
        gap = np.subtract(*(np.array(boards.steps[role][-1]) for role in boards.links))
        assert abs(gap[1] - 0.01 * gap[0]) < 0.002


def test_a_board_that_polls_once_a_period_still_goes_safe(firmware):
    boards = Boards(firmware("spring"))
    boards.run(2)
    board, start, inputs = boards.links["controller"], 4290 + boards.steps["controller"][-1][1], []
    for tick in range(1, 100):
        if board.poll(start + 0.01 * tick + 0.002):
            inputs.append(board.act())
    assert (board.status, inputs[-1][0], inputs[-1][1].item()) == ("silent", False, 0)


def test_a_stale_hello_does_not_stop_the_handshake(firmware):
    boards = Boards(firmware("spring"))
    boards.run(TICK)
    boards.run(0.02, stalled="sensor")
    _, stale = boards.lines["controller"][-1]  # the answer to the sensor's first call
    boards.lines["controller"].clear()
    boards.start("controller")
    while not any(content[1] == 0x90 for _, content in boards.lines["controller"]):
        boards.run(TICK)
    boards.lines["controller"].appendleft((boards.now, stale))
    assert boards.run(5) == RUNNING


def test_a_reading_past_all_bounds_stops_the_controller(firmware):
    boards = Boards(firmware("spring"))
    boards.run(1)
    boards.links["sensor"].send([3e38, 0])
    assert boards.run(0.1) == ("failed", "overflowed")
    assert max(abs(u) for _, _, u in boards.inputs) < 100


def test_frames_of_many_blocks_are_cobs():
    eye = np.eye(6)
    design = lqglink.solve(
        lqglink.Problem(eye / 2, eye, 1, 1, 1, dt=0.01), excess=1, table_bytes=300
    )
    firmware, lines = Firmware(replace(design, loss=0.1, repeats=8), "folder"), ([], [])
    roles = ("sensor", "controller")
    links = [CLink(firmware, r, line.append, baud=0) for r, line in zip(roles, lines, strict=True)]
    frames = []
    for now in np.arange(0, 1, 0.002):
        if links[0].poll(now, b"".join(lines[1])):
            links[0].send(np.full(6, 3e14) * np.random.default_rng(len(frames)).normal(size=6))
        lines[1].clear()
        if links[1].poll(now, b"".join(lines[0])):
            links[1].act()
        frames += [frame.strip(b"\0") for frame in lines[0]]
        lines[0].clear()
    assert any(frame[0] == 0xFF for frame in frames)
    assert all(cobs.encode(cobs.decode(frame)) == frame for frame in frames)
    assert links[1].status == "running"


def test_an_unstable_plant_goes_safe_after_a_cut_and_stays_so(firmware):
    boards = Boards(firmware("pendulum"))
    assert boards.run(2) == RUNNING
    boards.loss = 1.0
    assert boards.run(1) == ("running", "silent")
    assert next(at for at, is_closed, _ in boards.inputs[2:] if not is_closed) == pytest.approx(
        2.52, abs=0.02
    )
    boards.loss = 0.0
    assert boards.run(11) == ("silent", "silent")
    assert {row[1:] for row in boards.inputs[-1000:]} == {(False, 0.0)}


@pytest.mark.parametrize(
    "fault", ["cut", "long cut", "sensor", "controller", "sensor stalls", "controller stalls"]
)
def test_a_stable_plant_comes_back_under_control(firmware, fault):
    boards = Boards(firmware("spring"))
    assert boards.run(2) == RUNNING
    if "cut" in fault:
        boards.loss = 1.0
        expected = ("silent" if fault == "long cut" else "running", "silent")
        assert boards.run(35 if fault == "long cut" else 3) == expected
        boards.loss = 0.0
    elif "stalls" in fault:
        boards.run(3, stalled=fault.split()[0])
    else:
        boards.start(fault)
    assert boards.run(3) == RUNNING
    assert boards.inputs[-1][1] and boards.inputs[-1][2]
    assert abs(boards.links["sensor"].sample - boards.links["controller"].sample) <= 1


@pytest.mark.parametrize("seconds", [0.6, 3, 35])
def test_with_a_load_and_limits_the_set_point_is_held_again_after_a_cut(firmware, seconds):
    boards = Boards(firmware("rig"))
    assert all(link.set_point(1) for link in boards.links.values())
    assert boards.run(2) == RUNNING
    boards.loss = 1.0
    assert boards.run(seconds)[1] == "silent"
    boards.loss = 0.0
    assert boards.run(4) == RUNNING
    assert boards._state[0] == pytest.approx(1, abs=0.05)


def test_a_latency_that_jumps_is_not_taken_for_the_clock(firmware):
    boards = Boards(firmware("spring"))
    boards.run(2)
    boards.latency = 0.1
    boards.run(10)
    assert abs(boards.links["sensor"].sample - boards.links["controller"].sample) <= 1


@pytest.mark.parametrize(
    ("options", "latency", "statuses"),
    [
        ({"seed": 1}, 0.0, ("mismatch", "mismatch")),
        ({"secret": bytes(32)}, 0.0, ("unreadable", "unreadable")),
        ({}, 0.05, ("failed", "too slow")),
    ],
)
def test_a_loop_that_cannot_close_says_why(firmware, options, latency, statuses):
    boards = Boards(firmware("pendulum"), latency=latency)
    boards.start("sensor", **options)
    assert boards.run(3) == statuses
    assert not boards.inputs


def test_a_recording_of_the_sensor_gives_no_input(firmware):
    boards = Boards(firmware("spring"))
    boards.run(2)
    recording, count = bytes(boards.written), len(boards.inputs)
    boards.start("controller")
    for number, frame in enumerate(recording.split(b"\0")):
        boards.lines["sensor"].append((2 + 0.01 * number, frame + b"\0"))
    assert boards.run(3, stalled="sensor")[1] == "joining"
    assert len(boards.inputs) == count


@pytest.mark.parametrize("role", ["sensor", "controller"])
@pytest.mark.parametrize("status", ["ended", "failed"])
def test_either_board_can_end_the_run(firmware, role, status):
    boards = Boards(firmware("spring"))
    boards.run(1)
    boards.links[role].stop(status == "failed")
    assert boards.run(0.002) == (status, status)
    assert boards.inputs[-1][1:] == (False, 0.0)


class Port:
    """A board on a pseudo-terminal, and the command for the node at its other end."""

    def __init__(self, firmware, role, keys):
        self._ours, theirs = os.openpty()
        tty.setraw(theirs)
        self._theirs, self.options = theirs, ["--json", "--out", "out", "--timeout", PATIENCE]
        self.address = f"serial://{os.ttyname(theirs)}"
        if keys:
            generate_keys(Path("keys"), ROLES)
            self.options += ["--keys", "keys"]
        Path("rigs.py").symlink_to(rigs.__file__)
        lqglink.save_design(firmware.design, "design.json")
        secret = Security(Path("keys") if keys else None).link_secret(role)
        self.link = CLink(firmware, role, lambda content: os.write(self._ours, content), 0, secret)

    def dues(self, node):
        """Yields whenever the board is due, until the node has ended."""
        node.wait_for("is ready")
        while True:
            has_ended = node.popen.poll() is not None
            is_ready = select.select([self._ours], [], [], 0.001)[0]
            if self.link.poll(time.perf_counter(), os.read(self._ours, 4096) if is_ready else b""):
                yield
            if has_ended and not is_ready:
                return


@pytest.mark.parametrize("keys", [True, False])
def test_a_board_is_the_sensor_of_one_python_controller_after_another(firmware, spawn, keys):
    port = Port(firmware("spring"), "sensor", keys)
    device = ["--driver", "rigs:Actuator", "--steps", 150, "--watchdog", 5, "--bind", port.address]
    for _ in range(1 + keys):
        node = spawn([*LQGLINK, "controller", "design.json", *device, *port.options])
        sizes = [port.link.send([1.0, 0.0]) for _ in port.dues(node)]
        result = node.finish()
        assert 100 < result["packets"] <= np.count_nonzero(sizes)
        assert result["authenticated"] == keys
        assert (
            np.median([u for _, u in rigs.calls()[50:-2]]) * firmware("spring").design.K[0, 0] > 0
        )
        assert port.link.status == "ended"


def test_a_board_is_the_controller_of_a_python_sensor(firmware, spawn):
    port = Port(firmware("spring"), "controller", keys=True)
    device = ["--driver", "rigs:Probe", "--steps", 150, "--controller", port.address]
    node = spawn([*LQGLINK, "sensor", "design.json", *device, *port.options])
    inputs = [port.link.act() for _ in port.dues(node)]
    assert node.finish()["packets"] > 100
    assert sum(is_closed and u[0] != 0 for is_closed, u in inputs) > 100
    assert port.link.status == "ended"
