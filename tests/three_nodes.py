"""For tests of the plant, the sensor and the controller in simulated time."""

import functools
import math
from dataclasses import replace

import msgpack
import numpy as np

import lqglink
from lqglink_common.coders.registry import choose_coder
from lqglink_common.transport.memory import Tap
from peers import hello
from rigs import SAFE
from simulated_time import Bench, Loop
from support import SAME


@functools.cache
def solved(example="spring", **options):
    """The spring is stable, and so outlives any fault. Its samples last 10 ms."""
    return lqglink.solve(lqglink.load_problem(example), **options)


def with_coder(design, name):
    return replace(design, coder=choose_coder(design.coder, name))


def on_a_bench(design, on_read=None, on_apply=None, **options):
    """A loop whose plant node has a device, in real time unless the options say otherwise."""
    loop = Loop(design)
    bench = Bench(loop, on_read, on_apply)
    loop.start_all(driver=bench, **{"realtime": True, "safe_input": SAFE} | options)
    return loop, bench


def inputs_of(bench):
    return [u for _, u in bench.calls]


def run_to(loop, sample):
    """Until the plant has applied the inputs of all earlier samples, and has not read this one."""
    loop.run_until(lambda: loop.nodes["plant"].node.next_sample >= sample)


def statuses(status):
    return {"plant": status, "sensor": status, "controller": status}


def samples_with(columns, source):
    return columns["sample"][columns["input_source"] == source].tolist()


def span(first, last):
    return list(range(first, last + 1))


def assert_same(ran, simulated, *more_keys):
    keys = [*SAME, *more_keys]
    assert {k: getattr(ran, k) for k in keys} == {k: getattr(simulated, k) for k in keys}


def assert_in_control(columns):
    """Over the spring's last samples, every packet was used and the estimate followed."""
    assert columns["packet_used"][-60:-1].all()
    assert np.median(columns["excess_cost"][-60:-1]) < 0.002


class Client:
    """A stand-in on a channel, which says what a test wants."""

    def __init__(self, loop, channel):
        self._loop, self._tap = loop, Tap(channel, "stand-in", False)

    def send(self, *messages):
        for each in messages:
            self._tap.write(each if isinstance(each, bytes) else msgpack.packb(each))

    def answer(self):
        self._loop.run_until(lambda: self._tap.next_arrival < math.inf)
        self._loop.run(max(0.0, self._tap.next_arrival - self._loop.now) + 1e-9)
        return msgpack.unpackb(self._tap.read()[0])

    def greet(self, role="sensor", **changes):
        self.send(hello(self._loop.design, role, **changes))
        return self.answer()
