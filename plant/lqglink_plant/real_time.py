"""Keeping a loop's time by the clock, once a check has shown that the loop is quick enough."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqglink_common.design import LATE_TO_WARN, Design, is_well_past
from lqglink_common.packets import PACKET_PATIENCE, is_due
from lqglink_common.protocol.plant_link import Command, PlantServer
from lqglink_common.protocol.round_trip import (
    MOST_ECHOES,
    RoundTripMeter,
    check_read_time,
    delay_option,
    duration,
    read_figure,
    too_slow,
)
from lqglink_common.records.format import InputSource
from lqglink_plant.pacing import Pacing

_SETTLING_SECONDS = 0.05  # for the peers to begin their records, before anything is timed


class Timing(NamedTuple):
    """In seconds. A trip is None where a peer sends no echoes."""

    read: float
    round_trip: float | None  # by way of the sensor and the controller
    controller_trip: float | None  # to the controller and straight back


def check_timing(timing: Timing, design: Design) -> None:
    """An input may come up to a sample after it is due, as it may in a design without delay."""
    dt, total = design.model.dt or 0.0, timing.read + (timing.round_trip or 0.0)
    figures = read_figure(timing.read)
    if timing.round_trip is not None:
        figures = f"the round trip takes {duration(timing.round_trip)} and {figures}"
    check_read_time(timing.read, dt, figures)
    delay, straight = design.delay_seconds, timing.controller_trip or 0.0
    # A packet is late, too, if the tick that stands in for it reaches the controller first.
    tick = max(delay - straight, timing.read)
    tick += PACKET_PATIENCE * (max(delay - straight, 0.0) + dt - tick)
    if total >= delay + dt or total >= tick + straight:
        raise too_slow(figures, total, delay, dt)


class _StartCheck:
    """It measures the round trip by way of the sensor, and then that of the controller alone."""

    def __init__(
        self, peers: PlantServer, timeout: float, on_done: Callable[[Timing, float], None]
    ) -> None:
        self.meter = RoundTripMeter(lambda role, number, _: peers.send_echo(role, number), timeout)
        self._peers, self._on_done, peers.on_echo = peers, on_done, self._on_echo
        self._trips: list[float | None] = []

    def start(self, read: float, now: float) -> None:
        self._read = read
        self._measure_next(now)

    def _on_echo(self, number: int, now: float) -> None:
        if (trip := self.meter.receive(number, now)) is not None:
            self._trips.append(trip)
            self._measure_next(now)

    def _measure_next(self, now: float) -> None:
        for role in ("sensor", "controller")[len(self._trips) :]:
            if self._peers.passes_echoes(role):
                self.meter.start(role, MOST_ECHOES, now)
                return
            self._trips.append(None)
        self._on_done(Timing(self._read, *self._trips), now)


class RealTime(Pacing):
    """Each sample is taken at its time, and gets the command that is due or else the last input."""

    _check: _StartCheck | None = None
    _origin: float | None = None  # when sample 0 began. Counting from here, no delay adds up.
    _taken: tuple[float, list[float]] | None = None  # a sample's start and state, until its input

    def start(self, now: float) -> None:
        self._dt, self._delay = self._design.model.dt or 0.0, self._design.delay_samples
        self._ticks: deque[tuple[float, int]] = deque()  # when to send each, unless it is answered
        self._began: dict[int, float] = {}  # by sample, until its input is due
        self._commands: dict[int, tuple[list[float], int, float]] = {}  # with age and arrival
        self._stall: str | None = None  # what made the plant skip, while it does
        self._overdue = self._last_overdue = math.nan
        self._overdue_count, self._overdue_at = 0, -math.inf
        self.deadline = now + _SETTLING_SECONDS

    def poll(self, now: float) -> None:
        if self._origin is None:
            self.deadline, read = math.inf, self._device.usual_read_seconds()
            self._check = _StartCheck(self._peers, self._node.settings.timeout, self._begin)
            self._check.start(read, self._device.returned_at)
            return
        sample = self._node.next_sample
        scheduled = self._origin + sample * self._dt
        if self._taken is None and now >= scheduled + self._latest_start:
            self._skip(sample, scheduled, now)
        elif self._taken is None and now >= scheduled:
            now = self._take(sample, scheduled, now)
        if self._taken and (sample - self._delay in self._commands or now >= scheduled + self._dt):
            self._apply(sample, scheduled, *self._taken, now)
        self._send_ticks(now)
        self.deadline = self._origin + self._node.next_sample * self._dt
        if self._taken:
            self.deadline += self._dt
        if self._ticks:
            self.deadline = min(self.deadline, self._ticks[0][0])

    def on_command(self, command: Command, now: float) -> None:
        if self._origin is None:
            return
        (sample, values, age), present = command, self._node.next_sample
        if present - self._delay <= sample <= present:
            self._commands[sample], self.deadline = (values, age, now), now
        else:
            self._recorder.count("stale")
            self._count_overdue(now - self._origin - sample * self._dt, now)

    def tend(self, now: float) -> None:
        if self._check:
            self._check.meter.tend(now)

    def why_no_command(self, seconds: float, now: float) -> str:
        if self._stall:
            return self._stall
        if self._device.read_seconds >= self._dt:
            return f"{self._device.slowest_call()}, and a sample lasts {duration(self._dt)}"
        if now - self._overdue_at < seconds / 2:
            return self._lateness()
        return super().why_no_command(seconds, now)

    def _begin(self, timing: Timing, now: float) -> None:
        round_trip_ms = timing.round_trip and 1000 * timing.round_trip
        self._recorder.timings(round_trip_ms=round_trip_ms, read_ms=1000 * timing.read)
        self._peers.share_timing(round_trip_ms, 1000 * timing.read)
        check_timing(timing, self._design)
        # A tick must leave this much sooner, for its input to be back in time.
        self._lead = min(timing.controller_trip or 0.0, self._design.delay_seconds)
        # A sample that has no time left for the round trip would only hold up the next one.
        needed = 0.0 if self._delay else timing.read + (timing.round_trip or 0.0)
        self._latest_start = self._dt - min(needed, self._dt / 2)
        self.reading, self._first = self._device.start(), self._node.next_sample
        self.deadline = self._device.returned_at
        self._origin = self.deadline - self._first * self._dt
        self._node.finished = self._first >= self._stop

    def _take(self, sample: int, scheduled: float, began: float) -> float:
        """Returns the time, which a read has moved on."""
        now, self._stall = began, None
        if sample > self._first:
            self.reading, now = self._device.read(), self._device.returned_at
        self._peers.send_measurement(sample, self.reading)
        self._began[sample], self._taken = began, (began, self._state())
        self._plan_tick(sample, scheduled, now)
        if (due := sample - self._delay) < self._first:
            self._commands[due] = self._first_input, 0, math.nan
        return now

    def _apply(
        self, sample: int, scheduled: float, began: float, state: list[float], now: float
    ) -> None:
        device, due, deadline = self._device, sample - self._delay, scheduled + self._dt
        latency = math.nan
        if due in self._commands and now < deadline:
            values, age, arrived = self._commands[due]
            self.latency = latency = arrived - self._began.get(due, math.nan)
            source = device.command(values, age, now)
        else:
            if now >= deadline + self._dt:
                self._stall = device.report_stall("plant", now - deadline)
            elif due in self._commands:
                self._count_overdue(now - scheduled + self._delay * self._dt, now)
            self.missed += 1
            source = device.hold(now)
        times = latency, self._overdue, device.read_seconds, device.apply_seconds
        self._end_sample(sample, began, began - scheduled, *times, source, *state)
        self._overdue = math.nan

    def _skip(self, sample: int, scheduled: float, now: float) -> None:
        """Its time is over. Catching up would apply a burst of inputs that were meant for then."""
        device = self._device
        self.missed += 1
        if self._stall is None:
            self._stall = device.report_stall("plant", now - scheduled)
        if self._delay:  # Its input is not due yet, and can still be a prediction.
            self._plan_tick(sample, scheduled, now)
        state = [math.nan] * len(self._state())
        is_tripping = device.trips(now)
        if self._emulator is not None:  # Its time runs on, under the input that it was left with.
            self.reading = self._emulator.read().tolist()
            state = self._state()
            self._emulator.apply(np.array(device.applied, float))
        elif is_tripping:
            device.make_safe()
        self._end_sample(sample, scheduled, *[math.nan] * 5, InputSource.SKIPPED, *state)

    def _end_sample(self, sample: int, began: float, *fields: float) -> None:
        """`fields` are the record's columns from `jitter` to the state."""
        node, recorder = self._node, self._recorder
        recorder.rows += recorder.pack_row(
            sample, began - node.started, *fields, *self._device.applied
        )
        self._commands.pop(sample - self._delay, None)
        self._began.pop(sample - self._delay, None)
        self._taken, node.next_sample, node.finished = None, sample + 1, sample + 1 >= self._stop

    def _plan_tick(self, sample: int, scheduled: float, now: float) -> None:
        start = scheduled + self._delay * self._dt - self._lead
        when = max(start, now)
        if is_due(self._design.packet_interval, sample):
            when += PACKET_PATIENCE * (start + self._dt - when)
        self._ticks.append((when, sample))

    def _send_ticks(self, now: float) -> None:
        ticks, oldest = self._ticks, self._node.next_sample - self._delay
        while ticks:
            when, sample = ticks[0]
            if sample >= oldest and sample not in self._commands:
                if now < when:
                    return
                self._peers.tick(sample)
            ticks.popleft()

    def _count_overdue(self, seconds: float, now: float) -> None:
        """A command has come too late, so many seconds after its sample began."""
        if seconds > 0:
            self._last_overdue, self._overdue = seconds, max(seconds, self._overdue)
            self._overdue_count, self._overdue_at = self._overdue_count + (not self._stall), now
            samples = self._node.next_sample - self._first
            if is_well_past(self._overdue_count, samples, LATE_TO_WARN):
                self._recorder.warn_once("late", self._lateness())

    def _lateness(self) -> str:
        return (
            f"inputs come too late, {duration(self._last_overdue)} after their sample begins, of "
            f"which the driver's read takes {duration(self._device.read_seconds)}; if that is "
            f"usual, design with {delay_option(self._last_overdue, self._dt)}"
        )
