"""A loop around a plant with the faults of a real one, recorded as a device's would be."""

import tempfile
from pathlib import Path

import numpy as np

import lqglink
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.arrays import covariance_root
from lqglink_common.records.format import RunInfo
from lqglink_common.records.recorder import Recorder


def stage(outputs, **keys):
    """A positioning stage. Its sensor reads the position alone, or the whole state."""
    sensor = {"C": [1, 0], "V": 1e-6} if outputs else {}
    A, B = [[1, 0.02], [-0.04, 0.95]], [0.001, 0.1]
    keys = {"W": [1e-7, 1e-4], "Q": [50, 0.1], "R": 0.05, "dt": 0.02} | sensor | keys
    return lqglink.solve(lqglink.Problem(A, B, time="discrete", **keys))


def recorded_rig(
    design,
    samples=3000,
    seed=0,
    *,
    start=0.0,
    W=None,
    V=None,
    wild=0.0,
    missing=0.0,
    count=None,
    force=lambda sample, x, u: u,
    set_point=lambda sample: None,
):
    """`wild` and `missing` are shares of the readings, and `count` is an encoder's step.

    `force` gives what the plant really gets for an input. The result's `glitches` has their count.
    """
    model, random = design.model, np.random.default_rng(seed)
    C = np.eye(model.states) if model.C is None else model.C
    W, V = model.W if W is None else W, model.V if V is None else V
    pushes = random.standard_normal((samples, model.states)) @ covariance_root(W).T
    errors = random.standard_normal((samples, len(C)))
    errors = 0 * errors if V is None else errors @ covariance_root(np.atleast_2d(V)).T
    is_wild, is_missing = random.random((2, samples)) < [[wild], [missing]]
    errors[is_wild, 0] += random.choice([-1, 0.5, 2], is_wild.sum())
    sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
    readings, inputs = np.empty_like(errors), np.empty((samples, model.inputs))
    x = np.zeros(model.states) + start
    for k in range(samples):
        y = C @ x + errors[k]
        readings[k] = (
            np.nan if is_missing[k] else y if count is None else count * np.round(y / count)
        )
        packet = sensor.step(None if is_missing[k] else readings[k], set_point(k))
        inputs[k] = u = controller.step([packet], set_point(k))
        x = model.A @ x + model.B @ force(k, x, u) + pushes[k]
    recorded = record_of(design, {"sample": np.arange(samples), "state": readings, "input": inputs})
    recorded.glitches = int(np.sum(is_wild & ~is_missing))
    return recorded


def record_of(design, rows):
    folder, recorder = Path(tempfile.mkdtemp(dir=".")), Recorder("plant")
    is_measured = design.model.C is None
    info = RunInfo("rig", 0, simulated=True, state_known=is_measured, follows_model=False)
    recorder.begin(folder, design, info)
    recorder.add_block(rows)
    recorder.close("done", None, {})
    return RecordedRun([folder])
