"""Real nodes in one process, joined by in-memory channels, on a clock that the test turns.

    loop = Loop(design, link="udp", loss=0.1)
    plant, sensor, controller = loop.start_all(realtime=True)
    loop.run(60)
    sensor.kill()

Nothing here waits or depends on the machine, so a run is the same every time, to the nanosecond.
"""

import math
import random
import signal
from dataclasses import fields
from pathlib import Path

import numpy as np
import zmq
from scipy.linalg import logm
from zmq.utils import z85

import lqglink
from lqglink.problems.schedules import schedule_of
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.arrays import covariance_root
from lqglink_common.devices.limits import DeviceSettings, Limits, SafetySettings
from lqglink_common.errors import InputError, RunError
from lqglink_common.node import NodeSettings
from lqglink_common.protocol.messages import ROLES
from lqglink_common.runner import Runner
from lqglink_common.serial_timing import DEFAULT_BAUD
from lqglink_common.transport.keys import Security
from lqglink_common.transport.memory import Channel
from lqglink_common.transport.registry import TRANSPORTS
from lqglink_controller.device_node import ControllerWithDevice
from lqglink_controller.node import ControllerNode
from lqglink_plant.linear_plant import PlantMismatch
from lqglink_plant.node import PlantNode, PlantSettings
from lqglink_sensor.device_node import SensorWithDevice
from lqglink_sensor.node import SensorNode

HOP = 0.0005  # seconds: the latency of a channel, unless a test gives another
_ROUNDING = 1e-9  # A node is woken this late, so that its own clock shows the deadline as passed.


class SimulatedRunner(Runner):
    """A node with a clock of its own, which runs fast by `ppm`.

    Once it has ended, `status` is what its process would exit with, before any verdict.
    """

    def __init__(self, loop, node, driver, ppm):
        self._loop, self._driver, self._rate = loop, driver, 1 + 1e-6 * ppm
        self._offset = 1000.0 * (1 + len(loop.actors))
        super().__init__(node, lambda: self._offset + self._rate * loop.now)
        self.random_bytes = loop.random.randbytes
        self.status = self.error = self.ended_at = self.outcome = None
        self.events = []  # the loop's time, the kind and the text of each
        self.busy_until, self._has_started = loop.now, False
        node.recorder.may_wait, record_event = True, node.recorder.event

        def event(kind, text, *arguments, **options):
            self.events.append((loop.now, kind, text))
            record_event(kind, text, *arguments, **options)

        node.recorder.event = event

    @property
    def log(self):
        return "\n".join(text for _, _, text in self.events)

    def times_of(self, kind):
        return [time for time, each, _ in self.events if each == kind]

    @property
    def taps(self):
        """Its places on the channels, that of the measured link first."""
        return [source.tap for source, _ in self._attached.values()]

    def freeze(self, seconds=math.inf):
        """As SIGSTOP does. What arrives meanwhile waits."""
        self.busy_until = self._loop.now + seconds

    def thaw(self):
        self.busy_until = self._loop.now

    def kill(self):
        """As SIGKILL does: no bye, no safe input, and no end to its record."""
        for tap in self.taps:
            tap.close()
        self.node.recorder._put(None)
        self.status, self.ended_at = -signal.SIGKILL, self._loop.now

    def stop(self, number=signal.SIGINT):
        """As Ctrl-C or another signal does."""
        self.request_stop(number)
        self._loop.run_until(lambda: self.status is not None)

    def wakes_at(self):
        if self.status is not None:
            return math.inf
        due = (self.next_deadline() - self._offset) / self._rate + _ROUNDING
        return max(self.busy_until, min(due, *(s.next_arrival for s, _ in self._attached.values())))

    def wake(self):
        try:
            if not self._has_started:
                self._has_started = True
                self.node.start(self.clock())
            self.turn()
            if self.node.finished:
                self._end(None)
        except KeyboardInterrupt:
            self._end(None)
        except (RunError, InputError) as failure:
            self._end(failure)
        self.busy_until = self._loop.now

    def open_driver(self, open_driver):
        return self._driver or open_driver()

    def _end(self, failure):
        self.outcome = outcome = self.conclude(failure)
        self.__exit__()
        self.error, self.ended_at = outcome.error, self._loop.now
        failed = 2 if isinstance(failure, InputError) else 1
        self.status = failed if outcome.error else 130 if outcome.interrupted else 0

    def _wait(self, seconds):
        return [
            (key, 1) for key, (s, _) in self._attached.items() if s.next_arrival <= self._loop.now
        ]

    def _sleep(self, seconds):
        self._loop.sleep(seconds)


class Loop:
    """`faults` are those of the measured link's Channel. Records go to the folder `out`.

    An actor is anything with `wakes_at()` and `wake()`, so a test can add its own.
    """

    def __init__(self, design, link="tcp", keys=False, seed=0, **faults):
        self.design, self.seed, self.now, self.random = design, seed, 0.0, random.Random(seed)
        self.actors, self.nodes = [], {}  # `nodes` has the newest of each role
        if link == "serial":
            faults.setdefault("baud", design.baud or DEFAULT_BAUD)
        faults.setdefault("latency", HOP)
        self.link = Channel("link", lambda: self.now, TRANSPORTS[link], seed=seed, **faults)
        self.plant_link = Channel("plant", lambda: self.now, TRANSPORTS["tcp"], latency=HOP)
        self.keys = Path("keys") if keys else None
        if keys and not self.keys.exists():
            _write_fixed_keys(self.keys)

    def start(self, role, driver=None, ppm=0, **options):
        """The options are those of the node's command. `driver` is an instance, or a name."""
        design = options.pop("design", self.design)
        settings = NodeSettings(
            design,
            options.pop("seed", self.seed),
            Path(options.pop("out", "out")),
            Security(options.pop("keys", self.keys)),
            options.pop("timeout", None),
            schedule_of(design, options.pop("set_point", None)),
        )
        name = driver if isinstance(driver, str) else driver and f"tests:{type(driver).__name__}"
        node = getattr(self, f"_{role}")(settings, name, **options)
        runner = SimulatedRunner(self, node, None if name is driver else driver, ppm).__enter__()
        self.nodes[role] = runner
        self.actors.append(runner)
        return runner

    def start_all(self, sensor=(), controller=(), **plant):
        """The plant with these options, and then the sensor and the controller with theirs."""
        options = zip(ROLES, (plant, sensor, controller), strict=True)
        return [self.start(role, **dict(each)) for role, each in options]

    def sleep(self, seconds):
        """For a driver: its call takes this long, and its node does nothing else meanwhile."""
        self.now += seconds

    def run(self, seconds):
        until = self.now + seconds
        while self._step(until):
            pass
        self.now = until
        return self

    def run_until(self, condition, limit=120):
        """Returns the seconds that it took."""
        began = self.now
        while not condition():
            assert self._step(began + limit), f"it did not come true in {limit} s"
        return self.now - began

    def advance(self, samples, role="plant"):
        """Run until this role's newest node has come so many samples further."""
        node = self.nodes[role].node
        goal = max(runner.node.next_sample for runner in self.nodes.values()) + samples
        self.run_until(lambda: node.next_sample >= goal)

    def finish(self, limit=600):
        """Run until the newest node of each role has ended. Returns their statuses."""
        runners = self.nodes.values()
        self.run_until(lambda: all(runner.status is not None for runner in runners), limit)
        return {role: runner.status for role, runner in self.nodes.items()}

    def interrupt(self):
        """End the run as Ctrl-C does at the node that keeps the time, and return the report."""
        keeper = "plant" if "plant" in self.nodes else "sensor"
        self.nodes[keeper].stop()
        assert self.finish() == {role: 130 * (role == keeper) for role in self.nodes}
        return self.report()

    def report(self):
        recorded = RecordedRun(["out"])
        return recorded.result(recorded.tally())

    def columns(self):
        """Of a node that still runs, they lack up to its last quarter of a second."""
        return lqglink.read_columns("out")

    def _step(self, until):
        time, actor = math.inf, None
        for each in self.actors:
            if (due := each.wakes_at()) < time:
                time, actor = due, each
        if time > until:
            return False
        self.now = time = max(time, self.now)
        actor.wake()
        self.now = time  # A slow driver has held up its own node alone.
        return True

    def _plant(self, settings, driver, realtime=False, noise_scale=1, plant_load=None, **options):
        mismatch = PlantMismatch([noise_scale], None if plant_load is None else [plant_load])
        plant = PlantSettings(*_device(driver or "linear", **options), realtime, mismatch)
        return PlantNode(settings, self.plant_link, plant)

    def _sensor(self, settings, driver, **options):
        if driver is None:
            return SensorNode(settings, self.plant_link, self.link, **options)
        return SensorWithDevice(settings, self.link, DeviceSettings(*_device(driver, **options)))

    def _controller(self, settings, driver, drop=0.0, latency_ms=0.0, **options):
        if driver is None:
            return ControllerNode(settings, self.plant_link, self.link, drop, latency_ms, **options)
        own = DeviceSettings(*_device(driver, **options))
        return ControllerWithDevice(settings, self.link, own, drop, latency_ms)


def _write_fixed_keys(folder):
    """With new ones, each run would have other MACs, and so other frames on a noisy line."""
    folder.mkdir()
    for role in ROLES:
        secret = z85.encode(role.encode().ljust(32))
        (folder / f"{role}.secret").touch(0o600)
        (folder / f"{role}.secret").write_bytes(secret)
        (folder / f"{role}.public").write_bytes(zmq.curve_public(secret))


def _device(driver, steps=None, watchdog=None, on_silence="auto", **limits):
    assert limits.keys() <= {field.name for field in fields(Limits)}, limits
    limits = Limits(**{name: np.ravel(values).tolist() for name, values in limits.items()})
    return driver, {}, SafetySettings(limits, watchdog, on_silence), steps


class Bench(lqglink.Driver):
    """A device that reads `reading`, and logs its calls. `on_read` and `on_apply` may misbehave."""

    def __init__(self, loop, on_read=None, on_apply=None):
        self.loop, self.on_read, self.on_apply = loop, on_read, on_apply
        self.reading, self.reads = [0.01] * loop.design.model.outputs, 0
        self.calls = []  # the time and the first input of each `apply`, and the same for `stop`

    def read(self):
        self.reads += 1
        if self.on_read:
            self.on_read(self)
        return self.reading

    def apply(self, u):
        if self.on_apply:
            self.on_apply(self)
        self.calls.append((self.loop.now, u[0]))

    def stop(self):
        self.calls.append((self.loop.now, "stop"))


class Rig(lqglink.Driver):
    """The design's plant in continuous time, for a sensor and a controller to share.

    It is held still until its first input that is not zero.
    """

    def __init__(self, loop, seed=0):
        self.loop, self.model = loop, (model := loop.design.model)
        self.state, self.input = np.zeros(model.states), np.zeros(model.inputs)
        self.readings, self.inputs, self.costs = [], [], []  # The first two have the time in front.
        held = np.eye(model.states + model.inputs)
        held[: model.states] = np.hstack([model.A, model.B])
        self._rate, self._time = logm(held).real, None  # per sample
        self._noise, self._root = np.random.default_rng(seed), covariance_root(model.W)

    def read(self):
        self._catch_up()
        model, reading = self.model, self.state.copy()
        if model.C is not None:
            noise = covariance_root(model.V) @ self._noise.standard_normal(model.outputs)
            reading = model.C @ reading + noise
        self.readings.append((self.loop.now, reading))
        if self._time is not None:
            self.costs.append(self.state @ model.Q @ self.state + self.input @ model.R @ self.input)
        return reading

    def apply(self, u):
        self._catch_up()
        self.input = np.array(u, float)
        self.inputs.append((self.loop.now, self.input))
        if self._time is None and self.input.any():
            self._time = self.loop.now

    def _catch_up(self):
        while self._time is not None and self._time < self.loop.now - _ROUNDING:
            samples = min(1.0, (self.loop.now - self._time) / self.model.dt)
            term = total = np.append(self.state, self.input)
            for order in range(1, 7):  # the exponential's series
                term = self._rate @ term * (samples / order)
                total = total + term
            noise = self._root @ self._noise.standard_normal(self.model.states)
            self.state = total[: self.model.states] + math.sqrt(samples) * noise
            self._time += samples * self.model.dt
