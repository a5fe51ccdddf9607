"""A sensor and a controller on a serial line in simulated time, each either a node or a board.

    pair = pairs(("board", "node"), "spring", latency=0.005)
    assert pair.run(2) == RUNNING
    pair.sensor.stop(failed=True)

Both kinds of end have `status` in the firmware's words, `sample`, `reading`, `times`, `freeze`,
`kill` and `stop`, so that one scenario runs against either.
"""

import functools
import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from cobs import cobs

import lqglink
from boards import CLink, Firmware, example
from lqglink.problems.schedules import schedule_of
from lqglink_common.packets import PACKET_PATIENCE
from lqglink_common.protocol import frames
from lqglink_common.runner import TEND_PERIOD
from lqglink_common.transport.keys import Security
from lqglink_common.transport.memory import Tap
from simulated_time import Loop, Rig
from support import SAMPLES

KINDS = ("node", "board")
RUNNING = ("running", "running")
PACKET = 0  # in place of a frame's kind
NO_READING = object()
# A common LoRa module, as it is shipped.
RADIO = {"baud": 9600, "air_rate": 2400, "preamble": 0.08, "is_half_duplex": True}

every_pair = pytest.mark.parametrize("kinds", list(product(KINDS, KINDS)), ids="-".join)
# Between them, these two have each kind of end in each role.
mixed_pairs = pytest.mark.parametrize("kinds", [KINDS, KINDS[::-1]], ids="-".join)

_WRAP = 2**32 / 1e6  # seconds, after which a board's clock starts again
_REASONS = {
    "refused this": "mismatch",
    "design again with": "too slow",
    "link's delay": "too slow",
    "no usable packet": "silent",
    "has been quiet": "silent",
}


def _rig():
    problem = lqglink.load_problem("spring", track=0, load=0.1, input_min=-8, input_max=8)
    return lqglink.solve(problem, excess=60, delay_ms=20)


def _wide():
    eye = np.eye(6)
    problem = lqglink.Problem(eye / 2, eye, 1, 1, 1, dt=0.01)
    return replace(lqglink.solve(problem, excess=1, table_bytes=300), loss=0.1, repeats=8)


def _oven(dt=0.1, delay_ms=200, growth=None, **options):
    """Slow enough for a LoRa module. `growth` is the factor on its state in each sample."""
    problem = lqglink.Problem(growth or 1 - dt / 300, dt, dt / 100, 1, 1, dt=dt)
    return lqglink.solve(
        problem, excess=1000 if 0.1 < dt < 60 else 100, delay_ms=delay_ms, **options
    )


DESIGNS = {
    "spring": example("spring", excess=30, delay_ms=20),
    "interval": example("spring", excess=60, delay_ms=20, interval=8),
    "pendulum": example(cost=26, delay_ms=10),
    "events": example(cost=40, interval="events", delay_ms=10, loss=0.05),
    "line": lambda: lqglink.load_design(SAMPLES / "design-v2-baud.json"),
    "sparse": lambda: lqglink.solve(lqglink.Problem(1, 1, 1, 1, 1, dt=0.01), 200, interval=200),
    "rig": _rig,
    "wide": _wide,
    "radio": lambda: _oven(interval=5),
    "busy radio": lambda: _oven(interval=3),
    "full radio": lambda: _oven(interval=2),
    "radio, events": lambda: _oven(interval="events", heartbeat=60),
    "overloaded radio": lambda: _oven(dt=0.1056, growth=1.02, delay_ms=200),
    "slow radio": lambda: _oven(dt=2, interval=3, delay_ms=2000),
    "minutes": lambda: _oven(dt=60, delay_ms=0),
    "duty cycle": lambda: _oven(dt=1, interval=15, delay_ms=1000, duty_cycle=0.01),
    "1200 baud": example(baud=1200),
    "slow pendulum": example(cost=60, interval=5, delay_ms=20),
    "bursts": example(cost=140, delay_ms=140),
}
_SET_POINTS = {"rig": 1}


class Frame(NamedTuple):
    time: float  # when it began to leave
    kind: int
    body: bytes  # with its checksum
    content: bytes  # as it was on the line


class Instrument(lqglink.Driver):
    """One end's hold on the rig. A `reading` takes the place of the rig's."""

    def __init__(self, pair):
        self._pair, self.reading = pair, None
        self.times = {}  # of each sample that it has read or applied
        self._is_broken = False

    def read(self):
        self._note_call()
        reading = self._pair.rig.read()
        if self.reading is NO_READING:
            return None
        return reading if self.reading is None else self.reading

    def apply(self, u):
        self._note_call()
        self._pair.rig.apply(u)

    def _note_call(self):
        self.times[self.sample] = self._pair.loop.now
        if self._is_broken:
            self._is_broken = False
            raise OSError("a fault")


class Node(Instrument):
    def __init__(self, pair, role, **options):
        super().__init__(pair)
        self._lead = pair.design.delay_samples * (role == "controller")
        driver = lqglink.Driver()
        driver.read, driver.apply = self.read, self.apply
        self.runner = pair.loop.start(role, driver, set_point=pair.set_point, **options)
        self.freeze = self.runner.freeze

    @property
    def sample(self):
        return self.runner.node.next_sample + self._lead

    @property
    def status(self):
        runner = self.runner
        if runner.status is not None:
            reasons = (status for words, status in _REASONS.items() if words in str(runner.error))
            return next(reasons, "failed" if runner.error else "ended")
        by_event = dict.fromkeys(("joined", "rejoined", "resumed"), "running")
        by_event |= {"watchdog": "silent", "keys": "unreadable"}
        by_event |= {"refused": "mismatch", "turned_away": "busy"}
        kinds = (kind for _, kind, _ in reversed(runner.events) if kind in by_event)
        return by_event.get(next(kinds, None), "joining")

    def kill(self):
        if self.runner.status is None:
            self.runner.kill()

    def stop(self, failed=False):
        if failed:
            self._is_broken = True
            self._pair.loop.run_until(lambda: self.runner.status is not None)
        else:
            self.runner.stop()


class Board(Instrument):
    """It polls when bytes come, when a sample is due, and as often as a node runs its timers.

    Its clock of microseconds wraps round a second after it starts.
    """

    _is_applying = False  # Then its link has moved on to the next sample already.

    def __init__(self, pair, role, ppm=0, seed=0, keys=None, secret=None, firmware=None, **setup):
        super().__init__(pair)
        self._loop = loop = pair.loop
        self._role, self._rate, self._started = role, 1 + 1e-6 * ppm, loop.now
        self._tap = Tap(loop.link, role, listens=role == "controller")
        secret = secret or Security(keys or loop.keys).link_secret(role)
        parts = self._tap.write, loop.random.randbytes, seed, secret, loop.link.baud
        self.link = CLink(firmware or pair.firmware, role, *parts, **setup)
        self._due = self._busy_until = loop.now
        loop.actors.append(self)

    @property
    def sample(self):
        return self.link.sample - self._is_applying

    @property
    def status(self):
        return self.link.status

    def freeze(self, seconds=math.inf):
        self._busy_until = self._loop.now + seconds

    def kill(self):
        self._tap.close()
        self.freeze()

    def stop(self, failed=False):
        self.link.stop(failed)
        if self._role == "sensor":
            self.freeze()
        self._due = self._loop.now

    def wakes_at(self):
        return max(self._busy_until, min(self._due, self._tap.next_arrival))

    def wake(self):
        link, now = self.link, self._loop.now
        received = b"".join(content for content, _ in iter(self._tap.read, None))
        if link.poll(_WRAP - 1 + self._rate * (now - self._started), received):
            self._step()
        waits = (wait := link.wait), wait + PACKET_PATIENCE * self._pair.design.model.dt
        self._due = now + min(each for each in (*waits, TEND_PERIOD) if each > 1e-7) / self._rate

    def _step(self):
        if self._role == "sensor":
            self.link.send(self.read())
            return
        is_closed, u = self.link.act()
        assert is_closed == (self.status == "running")
        assert is_closed or not u.any()
        self._is_applying = True
        self.apply(u)
        self._is_applying = False


class Pair:
    """`kinds` are the sensor's and the controller's. `faults` are those of the line."""

    def __init__(self, kinds, firmware, set_point=None, keys=True, **faults):
        self.kinds = dict(zip(("sensor", "controller"), kinds, strict=True))
        self.firmware, self.design, self.set_point = firmware, firmware.design, set_point
        self.loop = Loop(self.design, "serial", keys, **faults)
        self.line, self.rig, self.ends = self.loop.link, Rig(self.loop), []
        self.sensor = self.controller = None

    def add(self, role, **options):
        """One more end, beside any that has this role."""
        self.ends.append((Board if self.kinds[role] == "board" else Node)(self, role, **options))
        return self.ends[-1]

    def start(self, role, **options):
        """In place of any end that has this role."""
        if old := getattr(self, role):
            old.kill()
        setattr(self, role, self.add(role, **options))
        return self

    def run(self, seconds):
        self.loop.run(seconds)
        return self.statuses

    def time_until(self, end, status):
        return self.loop.run_until(lambda: end.status == status)

    @property
    def statuses(self):
        return self.sensor.status, self.controller.status

    @property
    def lag(self):
        """The seconds by which the controller's last sample began after the sensor's."""
        sample = min(max(self.sensor.times), max(self.controller.times))
        return self.controller.times[sample] - self.sensor.times[sample]

    @property
    def latency(self):
        """What the controller takes a packet's to be."""
        if self.kinds["controller"] == "board":
            return self.controller.link.latency
        return self.controller.runner.node._tracker.latency

    def inputs(self, since=0.0):
        """The first entry of each, which is zero only while the loop is not under control."""
        return np.array([u[0] for time, u in self.rig.inputs if time >= since])

    def sent(self, role, kind=None, since=0.0, first=0):
        """The frames from a time on, or from a place in the line's history."""
        found = []
        for each in self.line.history[first:]:
            if each.sender.role == role and each.start >= since:
                body = cobs.decode(each.content.strip(b"\0"))
                own = PACKET if frames.is_data(body) else body[0]
                found += [Frame(each.start, own, body, each.content)] * (kind in (None, own))
        return found

    def run_until_sent(self, role, kind):
        """Returns the frame, which has yet to arrive."""
        seen, found = len(self.line.history), []

        def has_sent():
            nonlocal seen
            found.extend(self.sent(role, kind, first=seen))
            seen = len(self.line.history)
            return found

        self.loop.run_until(has_sent)
        return found[0]

    def inject(self, receiver, content):
        """Bytes from a third party on the line."""
        tap = Tap(self.line, "stranger", listens=receiver == "sensor")
        tap.write(content)
        tap.close()


@functools.cache
def _firmware(name, folder):
    design = DESIGNS[name]()
    schedule = schedule_of(design, _SET_POINTS.get(name))
    is_float = name != "wide"  # whose symbols must have no run of zeros
    return Firmware(design, folder / f"firmware-{name}", is_float, schedule)


@pytest.fixture
def pairs(tmp_path_factory):
    """Makes a pair and starts its ends. `sensor` and `controller` are their options, or None."""
    made = []

    def make(kinds, name="spring", sensor=(), controller=(), **faults):
        firmware = _firmware(name, tmp_path_factory.getbasetemp())
        pair = Pair(kinds, firmware, _SET_POINTS.get(name), **faults)
        made.append(pair)
        for role, options in (("controller", controller), ("sensor", sensor)):
            if options is not None:
                pair.start(role, **dict(options))
        return pair

    yield make
    for pair in made:
        for end in pair.ends:
            end.kill()
