"""A driver that logs its calls to the file `calls`, and misbehaves on request."""

import atexit
import ctypes
import json
import os
import signal
import time
from pathlib import Path

import lqglink

SAFE = 2.5
OPTIONS = f"--driver rigs:Rig --safe-input {SAFE}"


class Rig(lqglink.Driver):
    """It reads a small, steady state. `read` and `apply` name what else those calls do."""

    def __init__(self, states="2", read="behave", apply="behave", after="20"):
        self.reading, self.reads, self.after = [0.01] * int(states), 0, int(after)
        self.on_read, self.on_apply = globals()[read], globals()[apply]
        self.log = Path("calls").open("w", buffering=1)  # noqa: SIM115

    def read(self):
        self.reads += 1
        if self.reads > self.after:
            self.on_read()
        return self.reading

    def apply(self, u):
        if self.reads > self.after and u[0] != SAFE:
            self.on_apply()
        print(json.dumps([time.perf_counter(), u[0]]), file=self.log)

    def stop(self):
        print(json.dumps([time.perf_counter(), "stop"]), file=self.log)


class Probe(lqglink.Driver):
    """Only a sensor."""

    def __init__(self, states="2", read="behave"):
        self.reading, self.reads, self.on_read = [0.01] * int(states), 0, globals()[read]

    def read(self):
        self.reads += 1
        return (self.reads > 100 and self.on_read()) or self.reading


class Actuator(Rig):
    """Only an actuator."""

    read = lqglink.Driver.read

    def apply(self, u):
        self.reads += 1
        super().apply(u)


class NeverReady(Rig):
    def __init__(self):
        print("Looking for the card")
        hang()


class PriorityWatcher(Rig):
    """It writes down the scheduling policy at its last input, and at the process's exit."""

    def apply(self, u):
        self.policy = os.sched_getscheduler(0)

    def stop(self):
        atexit.register(
            lambda: Path("policies").write_text(f"{self.policy} {os.sched_getscheduler(0)}")
        )


def calls():
    """The time and the input of each call of `apply`, and the same for `stop`."""
    text = Path("calls").read_text() if Path("calls").exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def last_inputs():
    return [u for _, u in calls()[-2:]]


def behave():
    pass


def stray():
    return [5.0, 0.0]


def unplug():
    raise OSError("unplugged")


def crash():
    os.write(2, b"The card is on fire.")
    os.abort()


def flood():
    """In one call that keeps Python's lock."""
    ctypes.PyDLL(None).write(2, b"." * 300_000, 300_000)


def chatter():
    print("From Python. " * 100)
    os.write(1, b"From a library. " * 100)


def wait_at_the_gate():
    while not Path("gate-is-open").exists():
        time.sleep(0.05)


def hang():
    Path("hanging").touch()
    while True:
        try:  # noqa: SIM105
            time.sleep(1000)
        except Exception:
            pass


def hang_in_a_library():
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    ctypes.CDLL(None).sleep(1000)


def stall_the_disk():
    from lqglink_common.records import recorder

    def slowly(content):
        Path("disk-is-stalled").touch()
        while not Path("disk-is-back").exists():
            time.sleep(0.05)
        return memoryview(content)

    recorder.memoryview = slowly
