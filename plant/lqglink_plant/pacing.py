"""The two ways to keep a loop's time: in lockstep with the inputs, or by the clock."""

import logging
import math
import time
from abc import ABC, abstractmethod
from time import perf_counter

import numpy as np

from lqglink_common.devices.device import Device
from lqglink_common.net.sockets import BLOCK, LONGEST_WAIT, NOBLOCK, Waiter
from lqglink_common.node import Node
from lqglink_common.records.format import InputSource
from lqglink_plant.emulator import Emulator
from lqglink_plant.peers import Command, Peers

# In real time a packet gets this share of what is left of a period once the measurement is out.
# The rest is for the way to a predicted input.
PACKET_PATIENCE = 0.6
_SETTLING_SECONDS = 0.05  # for the peers to begin their records, before the first deadline


class Pace(ABC):
    def __init__(self, node: Node, peers: Peers, device: Device, emulator: Emulator | None) -> None:
        self.reading: list[float] = []  # the newest
        self.latency, self.missed = math.nan, 0
        self._node, self._peers, self._device, self._emulator = node, peers, device, emulator
        self._recorder, self._has_outputs = node.recorder, node.settings.design.model.C is not None

    @abstractmethod
    def run(self, samples: range) -> None: ...

    def why_no_command(self, seconds: float) -> str:
        return f"no command came in time from the controller for {seconds:g} s"

    def _state(self) -> list[float]:
        """What the record keeps of the plant, after a reading."""
        if self._emulator is None:
            return self.reading
        return self._emulator.state.tolist() + (self.reading if self._has_outputs else [])


class Lockstep(Pace):
    def run(self, samples: range) -> None:
        node, peers, device, recorder = self._node, self._peers, self._device, self._recorder
        for sample in samples:
            began = perf_counter()
            self.reading = device.read() if self.reading else device.start()
            peers.send_measurement(sample, self.reading)
            state = self._state()
            while (command := peers.receive(BLOCK)) is None or command[0] != sample:
                if command is not None:
                    recorder.count("stale")
                now = perf_counter()
                if device.trips(now):
                    device.make_safe()
                node.do_chores(now)
            now = perf_counter()
            source, self.latency = device.command(command[1], command[2], now), now - began
            recorder.rows += recorder.pack_row(
                sample,
                began - node.started,
                0.0,
                self.latency,
                math.nan,
                device.read_seconds,
                device.apply_seconds,
                source,
                *state,
                *device.applied,
            )
            node.next_sample = sample + 1
            node.do_chores(now)

    def why_no_command(self, seconds: float) -> str:
        if self._peers.has_sensor():
            return f"{super().why_no_command(seconds)}; it or the sensor has stopped"
        return f"the sensor has disconnected, so no command has come for {seconds:g} s"


class RealTime(Pace):
    def run(self, samples: range) -> None:
        node = self._node
        self._dt = dt = node.settings.design.model.dt or 0.0
        self._waiter = Waiter(self._peers.socket)
        self._hold_up: str | None = None  # what made the plant skip, while it does
        self._overdue = self._last_overdue = math.nan
        time.sleep(_SETTLING_SECONDS)
        self.reading = self._device.start()
        # Counted from one origin, so that no delay ever adds up to a drift.
        self._origin = perf_counter() - samples.start * dt
        for sample in samples:
            scheduled = self._origin + sample * dt
            began = self._sleep_until(scheduled)
            if began >= scheduled + dt:
                self._skip(sample, scheduled, began)
            else:
                if sample > samples.start:
                    self.reading = self._device.read()
                self._take(sample, scheduled, began)
            node.next_sample = sample + 1

    def why_no_command(self, seconds: float) -> str:
        period = f"a sample lasts {_duration(self._dt)}"
        if self._hold_up:
            return self._hold_up
        if self._device.read_seconds >= self._dt:
            return f"{self._slow_driver()}, and {period}"
        if not math.isnan(self._last_overdue):
            return (
                f"inputs come {_duration(self._last_overdue)} after their sample begins, of which "
                f"the driver's read takes {_duration(self._device.read_seconds)}, and {period}"
            )
        return super().why_no_command(seconds)

    def _sleep_until(self, scheduled: float) -> float:
        self._node.do_chores(perf_counter())
        while (now := perf_counter()) < scheduled:
            time.sleep(min(scheduled - now, LONGEST_WAIT))
            if scheduled - now > LONGEST_WAIT:
                self._node.do_chores(perf_counter())
        return now

    def _take(self, sample: int, scheduled: float, began: float) -> None:
        self._hold_up, deadline = None, scheduled + self._dt
        awaits_packet = self._peers.send_measurement(sample, self.reading)
        state, sent = self._state(), perf_counter()
        command, now = self._await_command(sample, sent + PACKET_PATIENCE * (deadline - sent))
        if command is None:
            if awaits_packet:
                self._peers.tick()
            command, now = self._await_command(sample, deadline)
        latency = math.nan
        if command is not None and now < deadline:
            self.latency = latency = now - began
            self._last_overdue = math.nan
            source = self._device.command(command[1], command[2], now)
        else:
            if now >= deadline + self._dt:
                self._note_hold_up(now - deadline)
            elif command is not None:
                self._note_overdue(sample, now)
            self.missed += 1
            source = self._device.hold(now)
        device = self._device
        times = latency, self._overdue, device.read_seconds, device.apply_seconds
        self._record(sample, began, began - scheduled, *times, source, *state)
        self._overdue = math.nan

    def _skip(self, sample: int, scheduled: float, now: float) -> None:
        """Its time is over. Catching up would apply a burst of inputs that were meant for then."""
        device = self._device
        self.missed += 1
        if self._hold_up is None:
            self._note_hold_up(now - scheduled)
        state = [math.nan] * len(self.reading)
        is_tripping = device.trips(now)
        if self._emulator is not None:  # Its time runs on, under the input that it was left with.
            self.reading = self._emulator.read().tolist()
            state = self._state()
            self._emulator.apply(np.array(device.applied, float))
        elif is_tripping:
            device.make_safe()
        self._record(sample, scheduled, *[math.nan] * 5, InputSource.SKIPPED, *state)

    def _await_command(self, sample: int, deadline: float) -> tuple[Command | None, float]:
        now = perf_counter()
        while True:
            command = self._peers.receive(NOBLOCK) if self._waiter.wait(deadline - now) else None
            now = perf_counter()
            if command is not None:
                if command[0] == sample:
                    return command, now
                self._recorder.count("stale")
                self._note_overdue(command[0], now)
            if now >= deadline:
                return None, now
            if deadline - now > LONGEST_WAIT:
                self._node.do_chores(now)

    def _note_overdue(self, sample: int, now: float) -> None:
        if (seconds := now - self._origin - sample * self._dt) > 0:
            self._last_overdue, self._overdue = seconds, max(seconds, self._overdue)

    def _note_hold_up(self, behind: float) -> None:
        self._hold_up = f"the plant's process was held up for {_duration(behind)}"
        if self._device.read_seconds + self._device.apply_seconds > behind / 2:
            self._hold_up = self._slow_driver()
        if behind > LONGEST_WAIT:
            skipped = f"{self._hold_up}, so the samples of that time are skipped"
            self._recorder.event("skipped", skipped, logging.WARNING)

    def _slow_driver(self) -> str:
        calls = {"read": self._device.read_seconds, "apply": self._device.apply_seconds}
        slowest = max(calls, key=calls.__getitem__)
        return f"the driver's {slowest} took {_duration(calls[slowest])}"

    def _record(self, sample: int, began: float, *fields: float) -> None:
        """`fields` are the columns from `jitter` to the state."""
        elapsed = began - self._node.started
        self._recorder.rows += self._recorder.pack_row(
            sample, elapsed, *fields, *self._device.applied
        )


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
