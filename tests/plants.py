"""Plants that differ from their design's model, in a loop with the real two ends."""

from dataclasses import dataclass

import numpy as np

import lqglink
from lqglink.results.result import result_of
from lqglink.results.tally import Tally
from lqglink_common.arrays import covariance_root
from lqglink_common.records import format
from lqglink_common.records.format import RunInfo


@dataclass
class Fault:
    """What changes in the plant, from the sample `at` on."""

    at: int = 0
    until: int = 10**9
    gain: object = 1.0  # a factor on each input
    delay: int = 0
    load: object = 0.0
    knock: object = 0.0  # on the state, once
    noise: float = 1.0  # a factor on W
    limit: float = np.inf  # of the actuator, which the design does not know of
    A: object = None
    is_frozen: bool = False


NO_FAULT = Fault()


def closed_loop(design, steps, fault=NO_FAULT, seed=0, set_points=None, start=0.0, noise=1.0):
    """The readings and inputs of a run. `set_points` has one for each sample of a change."""
    model, random, set_points = design.model, np.random.default_rng(seed), set_points or {}
    sensor, controller = lqglink.Sensor(design, seed), lqglink.Controller(design, seed)
    C = np.eye(model.states) if model.C is None else model.C
    w = random.standard_normal((steps, model.states)) @ covariance_root(noise * model.W).T
    v = random.standard_normal((steps, len(C)))
    v = 0 * v if model.V is None else v @ covariance_root(model.V).T
    is_lost, in_flight = random.random(steps) < design.loss, [None] * design.delay_samples
    readings, inputs = np.zeros((steps, len(C))), np.zeros((steps, model.inputs))
    x = np.zeros(model.states) + start
    for k in range(steps):
        now = fault if fault.at <= k < fault.until else NO_FAULT
        if k == fault.at:
            x = x + fault.knock
        readings[k] = readings[k - 1] if now.is_frozen else C @ x + v[k]
        if abs(readings[k]).max() > 1e30:
            return readings[:k], inputs[:k]
        packet = sensor.step(readings[k], set_points.get(k))
        in_flight.append(None if is_lost[k] else packet)
        inputs[k] = controller.step([in_flight.pop(0)], set_points.get(k))
        u = inputs[max(0, k - now.delay)].clip(-now.limit, now.limit) * now.gain + now.load
        x = (model.A if now.A is None else now.A) @ x + model.B @ u + now.noise**0.5 * w[k]
    return readings, inputs


def judged(design, readings, inputs, set_points=None):
    """The Result of a run whose plant was a driver, so that nothing else is known of it."""
    state_known = design.model.C is None
    schedule = [[sample, *np.ravel(value)] for sample, value in (set_points or {}).items()]
    facts = {"driver": "rig", "state_known": state_known, "follows_model": False}
    tally = Tally(design, RunInfo("run", 0, set_point=schedule, **facts))
    dtype = format.row_dtype(format.columns_of("plant", design.model, state_known))
    columns = {"sample": np.arange(len(inputs)), "state": readings, "input": inputs}
    for block in np.array_split(format.rows_of(dtype, columns), 3):
        tally.add("plant", block)
    return result_of(tally)


def run_on(design, steps, fault=NO_FAULT, seed=0, set_points=None, **plant):
    signals = closed_loop(design, steps, fault, seed, set_points, **plant)
    return judged(design, *signals, set_points)
