"""Plants and sensors that differ from their design's model, in a loop with the real two ends."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lqglink
from lqglink.results.recorded_run import RecordedRun
from lqglink.results.result import result_of
from lqglink.results.tally import Tally
from lqglink_common.arrays import covariance_root
from lqglink_common.records import format
from lqglink_common.records.format import RunInfo
from lqglink_common.records.recorder import Recorder


def stage(outputs, **keys):
    """The design for a positioning stage. Its sensor reads the position, or the whole state."""
    sensor = {"C": [1, 0], "V": 1e-6} if outputs else {}
    A, B = [[1, 0.02], [-0.04, 0.95]], [0.001, 0.1]
    keys = {"W": [1e-7, 1e-4], "Q": [50, 0.1], "R": 0.05, "dt": 0.02} | sensor | keys
    return lqglink.solve(lqglink.Problem(A, B, time="discrete", **keys))


@dataclass(frozen=True)
class Fault:
    """What changes in the plant, from the sample `at` on."""

    at: int = 0
    gain: object = 1.0  # a factor on each input
    delay: int = 0
    load: object = 0.0
    knock: object = 0.0  # on the state, once
    is_frozen: bool = False  # The sensor repeats its last reading.


NO_FAULT = Fault()


class Trace(NamedTuple):
    """All that a device's record has, and the truth."""

    design: lqglink.Design
    info: RunInfo
    rows: dict
    states: np.ndarray
    glitches: int

    def result(self):
        tally = Tally(self.design, self.info)
        columns = format.columns_of("plant", self.design.model, self.info.state_known)
        for block in np.array_split(format.rows_of(format.row_dtype(columns), self.rows), 3):
            tally.add("plant", block)
        return result_of(tally)

    def recorded(self):
        folder, recorder = Path(tempfile.mkdtemp(dir=".")), Recorder("plant")
        recorder.begin(folder, self.design, self.info)
        recorder.add_block(self.rows)
        recorder.close("done", None, {})
        return RecordedRun([folder])


def closed_loop(
    design,
    samples=3000,
    fault=NO_FAULT,
    seed=0,
    *,
    set_points=(),
    start=0.0,
    W=None,
    V=None,
    wild=0.0,
    missing=0.0,
    count=None,
    drift=0.0,
    force=lambda sample, x, u: u,
):
    """`wild` and `missing` are shares of the readings, and `count` is an encoder's step.

    `drift` adds to every next state.
    `set_points` has one for each sample of a change, and `force` gives what the plant really gets
    for an input. The link has the design's delay and loss.
    """
    model, random, set_points = design.model, np.random.default_rng(seed), dict(set_points)
    C = np.eye(model.states) if model.C is None else model.C
    W, V = model.W if W is None else W, model.V if V is None else V
    pushes = random.standard_normal((samples, model.states)) @ covariance_root(W).T
    errors = random.standard_normal((samples, len(C)))
    errors = 0 * errors if V is None else errors @ covariance_root(np.atleast_2d(V)).T
    is_wild, is_missing = random.random((2, samples)) < [[wild], [missing]]
    errors[is_wild, 0] += random.choice([-1, 0.5, 2], is_wild.sum())
    errors[is_missing] = np.nan
    is_lost, in_flight = random.random(samples) < design.loss, [None] * design.delay_samples
    sensor, controller = lqglink.Sensor(design, seed), lqglink.Controller(design, seed)
    readings, inputs = np.zeros_like(errors), np.zeros((samples, model.inputs))
    states, x = np.zeros_like(pushes), np.zeros(model.states) + start
    for k in range(samples):
        states[k] = x = x + fault.knock if k == fault.at else x
        if k % 10 == 0 and abs(x).max() > 1e12:
            samples = k
            break
        now, y = fault if k >= fault.at else NO_FAULT, C @ x + errors[k]
        y = y if count is None else count * np.round(y / count)
        readings[k] = readings[k - 1] if now.is_frozen else y
        packet = sensor.step(None if is_missing[k] else readings[k], set_points.get(k))
        in_flight.append(None if is_lost[k] else packet)
        inputs[k] = controller.step([in_flight.pop(0)], set_points.get(k))
        u = force(k, x, inputs[max(0, k - now.delay)] * now.gain + now.load)
        x = model.A @ x + model.B @ u + pushes[k] + drift
    schedule = [[sample, *np.ravel(value).tolist()] for sample, value in set_points.items()]
    facts = {"simulated": True, "state_known": model.C is None, "follows_model": False}
    rows = {"sample": np.arange(samples), "state": readings[:samples], "input": inputs[:samples]}
    info = RunInfo("rig", seed, set_point=schedule, **facts)
    return Trace(design, info, rows, states[:samples], int(np.sum(is_wild & ~is_missing)))
