"""A stand-in for a rig: a design's plant, moving by its own clock, behind two serial ports.

Usage: python stand_in_rig.py DESIGN SENSOR_PORT ACTUATOR_PORT

It is held still until the first input that is not zero. When the actuator's port is told to stop,
it prints its true cost, its inputs and its readings as JSON, and ends.
"""

import json
import os
import sys
import threading
import time
from pathlib import Path

import numpy as np
from scipy.linalg import expm, logm
from serial_device import measurement_frame, new_port, read_frame

STEPS_PER_SAMPLE = 20
PARTING_SECONDS = 10  # The sensor stops after the controller, and needs its port until then.


class Rig:
    def __init__(self, design: Path) -> None:
        model = json.loads(design.read_text())["design"]["model"]
        A, B, W, self.Q, self.R = (np.array(model[name]) for name in "ABWQR")
        states, inputs = B.shape
        self.N = np.array(model.get("N", 0 * B))
        self.C = np.array(model["C"] or np.eye(states))
        self.V = np.array(model["V"] or np.zeros((states, states)))
        held = np.vstack([np.hstack([A, B]), np.eye(inputs, states + inputs, states)])
        self.motion = expm(logm(held) / STEPS_PER_SAMPLE).real[:states]
        self.step, self.random = model["dt"] / STEPS_PER_SAMPLE, np.random.default_rng(0)
        self.noise = self.random.multivariate_normal(np.zeros(states), W / STEPS_PER_SAMPLE, 2**16)
        self.x, self.u, self.moved_at = np.zeros(states), np.zeros(inputs), np.inf
        self.steps, self.total_cost = 0, 0.0
        self.inputs: list[tuple[float, ...]] = []  # each after its time
        self.readings: list[tuple[float, ...]] = []
        self.lock = threading.Lock()

    def move(self) -> None:
        while self.moved_at + self.step <= time.perf_counter():
            self.total_cost += self.x @ self.Q @ self.x + self.u @ self.R @ self.u
            self.total_cost += 2 * self.x @ self.N @ self.u
            noise = self.noise[self.random.integers(len(self.noise))]
            self.x = self.motion @ np.append(self.x, self.u) + noise
            self.moved_at, self.steps = self.moved_at + self.step, self.steps + 1

    def measure(self) -> list[float]:
        with self.lock:
            self.move()
            noise = (
                self.random.multivariate_normal(np.zeros(len(self.V)), self.V)
                if self.V.any()
                else 0
            )
            values = np.clip(self.C @ self.x + noise, -1e30, 1e30).astype(np.float32).tolist()
            self.readings.append((time.perf_counter(), *values))
            return values

    def hold(self, u: tuple[float, ...]) -> None:
        with self.lock:
            self.move()
            self.u = np.array(u)
            self.inputs.append((time.perf_counter(), *u))
            if any(u):
                self.moved_at = min(self.moved_at, time.perf_counter())


def serve(rig: Rig, port: int, stopped: threading.Event) -> None:
    with os.fdopen(port, "rb") as stream:
        while True:
            kind, sequence, values = read_frame(stream)
            if kind == b"R":
                os.write(port, measurement_frame(sequence, rig.measure()))
            elif kind == b"U":
                rig.hold(values)
            elif kind == b"S":
                stopped.set()


def main(design: Path, sensor: Path, actuator: Path) -> None:
    rig, stopped = Rig(design), {sensor: threading.Event(), actuator: threading.Event()}
    try:
        for link, event in stopped.items():
            threading.Thread(target=serve, args=(rig, new_port(link), event), daemon=True).start()
        stopped[actuator].wait()
        stopped[sensor].wait(PARTING_SECONDS)
    finally:
        sensor.unlink()
        actuator.unlink()
    cost = rig.total_cost / max(1, rig.steps)
    logs = {"inputs": rig.inputs, "readings": rig.readings}
    print(json.dumps({"seconds": rig.steps * rig.step, "cost": cost} | logs))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
