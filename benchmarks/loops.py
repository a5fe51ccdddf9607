"""How fast the loop runs: in one process, in lockstep across three, and by the clock."""

import socket
import subprocess
import tempfile
import time
from statistics import median
from typing import Any

import numpy as np

import lqglink
import ring
from measuring import LQGLINK, Finding, Findings, command_json

_ROUNDS = 7


def _numpy_seconds_per_sample(design: lqglink.Design) -> float:
    """The same loop in plain NumPy, with both filters and no coding."""
    A, B, K, C, J = design.model.A, design.model.B, design.K, design.channel, design.filter_gain
    Q, R, noise_root = design.model.Q, design.model.R, np.linalg.cholesky(design.model.W)
    random, cost, samples = np.random.default_rng(0), np.zeros(()), 20_000
    x, at_sensor, at_controller = np.zeros((3, len(A)))
    began = time.perf_counter()
    for _ in range(samples):
        dither = random.random(len(C)) - 0.5
        symbols = np.floor(C @ (x - at_sensor) + dither + 0.5)
        at_sensor = at_sensor + J @ (symbols - dither)
        at_sensor = A @ at_sensor + B @ (K @ at_sensor)
        at_controller = at_controller + J @ (symbols - dither)
        u = K @ at_controller
        at_controller = A @ at_controller + B @ u
        cost = cost + x @ Q @ x + u @ R @ u
        x = A @ x + B @ u + noise_root @ random.standard_normal(len(A))
    return (time.perf_counter() - began) / samples


def simulation() -> Findings:
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "adaptive": (50, {"cost": 23, "coder": "adaptive", "cutoffs": [8191, 3, 3, 3]}),
        "gaussian": (50, {"cost": 23}),
        "delay": (30, {"cost": 45, "delay_ms": 50}),
        "loss": (30, {"cost": 24, "loss": 0.2}),
        "events": (30, {"cost": 45, "interval": "events", "delay_ms": 20, "loss": 0.05}),
    }
    for name, (least, options) in cases.items():
        design = lqglink.solve(lqglink.load_problem("pendulum"), **options)
        lqglink.simulate(design, 1000)
        ours, plain = [], []
        for _ in range(_ROUNDS):
            began = time.perf_counter()
            steps = lqglink.simulate(design).steps
            ours.append((time.perf_counter() - began) / steps)
            plain.append(_numpy_seconds_per_sample(design))
        ratio = median(plain) / median(ours)
        measured = f"{ratio:.0f}× ({median(ours) * 1e6:.2f} against {median(plain) * 1e6:.1f} µs)"
        yield Finding(
            f"simulate, {name}, over plain NumPy", measured, f"≥ {least}×", ratio >= least
        )


def ends(samples: int = 20_000) -> Findings:
    design = lqglink.solve(lqglink.load_problem("pendulum"), cost=23)
    sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
    A, B, x = design.model.A, design.model.B, np.zeros(design.model.states)
    random, ours, plain = np.random.default_rng(0), [], []
    for _ in range(_ROUNDS):
        seconds = 0.0
        for noise in random.multivariate_normal(np.zeros(len(x)), design.model.W, samples):
            began = time.perf_counter()
            u = controller.step([sensor.step(x)])
            seconds += time.perf_counter() - began
            x = A @ x + B @ u + noise
        ours.append(seconds / samples)
        plain.append(_numpy_seconds_per_sample(design))
    ratio = median(ours) / median(plain)
    measured = f"{ratio:.2f}× ({median(ours) * 1e6:.1f} against {median(plain) * 1e6:.1f} µs)"
    yield Finding("both ends' step, over plain NumPy", measured, "< 0.5×", ratio < 0.5)


def lockstep(samples: int = 15_000) -> Findings:
    cases = {
        "default": "",
        "delay, TCP": "--cost 30 --delay 10",
        "delay, UDP": "--cost 30 --delay 10 --link udp",
    }
    for name, options in cases.items():
        ours, bare = [], []
        for _ in range(_ROUNDS):
            bare.append(ring.lockstep_seconds_per_sample(samples))
            result = command_json(f"run pendulum {options} --steps {samples}")
            ours.append(result["loop_seconds"] / samples)
        ratio = median(ours) / median(bare)
        measured = f"{ratio:.2f}× ({median(ours) * 1e6:.0f} against {median(bare) * 1e6:.0f} µs)"
        yield Finding(f"lockstep, {name}, over a bare ring", measured, "≤ 1.5×", ratio <= 1.5)


def realtime(rounds: int = 20, samples: int = 3_000, dt: float = 0.001) -> Findings:
    """Short runs in turn, so that both meet the same moods of the machine."""
    ours = bare = 0.0
    with tempfile.TemporaryDirectory() as folder:
        command_json(f"design spring --dt {dt} -o {folder}/design.json")
        for _ in range(rounds):
            bare += ring.paced_misses(samples, dt) / (rounds * samples)
            result = command_json(f"run {folder}/design.json --realtime --steps {samples}", True)
            ours += (result["missed_deadlines"] + samples - result["steps"]) / (rounds * samples)
    priority = "with" if any(e["kind"] == "priority" for e in result["events"]) else "without"
    measured = f"{ours:.3%} against a bare ring's {bare:.3%}, {priority} priority"
    met = ours <= max(bare + 0.001, 1.5 * bare)
    yield Finding("deadlines missed at 1 kHz", measured, "≤ +0.1% or 1.5×", met)
    yield Finding(
        "loop latency at 1 kHz, in the last run",
        "median {median:.2f} ms, p99 {p99:.2f} ms".format(**result["latency_ms"]),
    )


def startup() -> Findings:
    # A port of our own where nothing listens: the clock stops before a peer matters.
    placeholder = socket.socket()
    placeholder.bind(("127.0.0.1", 0))
    nowhere = f"127.0.0.1:{placeholder.getsockname()[1]}"
    addresses = {
        "plant": "--bind 127.0.0.1:0",
        "controller": f"--bind 127.0.0.1:0 --plant {nowhere}",
        "sensor": f"--plant {nowhere} --controller {nowhere}",
    }
    with placeholder, tempfile.TemporaryDirectory() as folder:
        command_json(f"design pendulum -o {folder}/design.json")
        for role, options in addresses.items():
            for _ in range(2):
                began = time.perf_counter()
                command = [*LQGLINK, role, "design.json", *options.split()]
                with subprocess.Popen(
                    command, cwd=folder, stderr=subprocess.PIPE, text=True
                ) as node:
                    next(line for line in node.stderr or () if "is ready" in line)
                    seconds = time.perf_counter() - began
                    node.kill()
            yield Finding(f"second start of the {role}", f"{seconds:.2f} s", "< 2 s", seconds < 2)
