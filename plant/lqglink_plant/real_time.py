"""Keeping a loop's time by the clock."""

import math
import time
from collections import deque
from time import perf_counter

import numpy as np

from lqglink_common.design import LATE_TO_WARN, is_well_past
from lqglink_common.packets import PACKET_PATIENCE, is_due
from lqglink_common.protocol.round_trip import delay_option, duration
from lqglink_common.records.format import InputSource
from lqglink_common.transport.zeromq import LONGEST_WAIT, NOBLOCK, Waiter
from lqglink_plant.pacing import Pace
from lqglink_plant.start_check import check_timing, measure_timing

_SETTLING_SECONDS = 0.05  # for the peers to begin their records, before anything is timed


class RealTime(Pace):
    def run(self, samples: range) -> None:
        self._dt = dt = self._design.model.dt or 0.0
        self._delay, self._first = self._design.delay_samples, samples.start
        self._waiter = Waiter(self._peers.socket)
        self._ticks: deque[tuple[float, int]] = deque()  # when to send each, unless it is answered
        self._began: dict[int, float] = {}  # by sample, until its input is due
        self._commands: dict[int, tuple[list[float], int, float]] = {}  # with age and arrival
        self._hold_up: str | None = None  # what made the plant skip, while it does
        self._overdue = self._last_overdue = math.nan
        self._overdue_count, self._overdue_at = 0, -math.inf
        self._check_start()
        self.reading = self._device.start()
        # Counted from one origin, so that no delay ever adds up to a drift.
        self._origin = perf_counter() - samples.start * dt
        for sample in samples:
            scheduled = self._origin + sample * dt
            began = self._rest_until(scheduled)
            if began >= scheduled + self._latest_start:
                self._skip(sample, scheduled, began)
            else:
                if sample > samples.start:
                    self.reading = self._device.read()
                self._take(sample, scheduled, began)
            self._commands.pop(sample - self._delay, None)
            self._began.pop(sample - self._delay, None)
            self._node.next_sample = sample + 1

    def why_no_command(self, seconds: float) -> str:
        if self._hold_up:
            return self._hold_up
        if self._device.read_seconds >= self._dt:
            return f"{self._device.slowest_call()}, and a sample lasts {duration(self._dt)}"
        if perf_counter() - self._overdue_at < seconds / 2:
            return self._lateness()
        return super().why_no_command(seconds)

    def _check_start(self) -> None:
        time.sleep(_SETTLING_SECONDS)
        timing = measure_timing(self._node, self._peers, self._device)
        round_trip_ms = timing.round_trip and 1000 * timing.round_trip
        self._recorder.timings(round_trip_ms=round_trip_ms, read_ms=1000 * timing.read)
        self._peers.share_timing(round_trip_ms, 1000 * timing.read)
        check_timing(timing, self._design)
        # A tick must leave this much sooner, for its input to be back in time.
        self._lead = min(timing.controller_trip or 0.0, self._design.delay_seconds)
        # A sample that has no time left for the way round would only hold up the next one.
        needed = 0.0 if self._delay else timing.read + (timing.round_trip or 0.0)
        self._latest_start = self._dt - min(needed, self._dt / 2)

    def _rest_until(self, scheduled: float) -> float:
        self._node.do_chores(perf_counter())
        if self._delay:  # Commands come, and ticks fall due, at any time.
            return self._serve(scheduled, None)
        while (now := perf_counter()) < scheduled:
            time.sleep(min(scheduled - now, LONGEST_WAIT))
            if scheduled - now > LONGEST_WAIT:
                self._node.do_chores(perf_counter())
        return now

    def _take(self, sample: int, scheduled: float, began: float) -> None:
        self._hold_up, deadline, due = None, scheduled + self._dt, sample - self._delay
        self._peers.send_measurement(sample, self.reading)
        self._began[sample], state = began, self._state()
        self._plan_tick(sample, scheduled)
        if due < self._first:
            self._commands[due] = self._at_rest, 0, math.nan
        now, latency, device = self._serve(deadline, due), math.nan, self._device
        if due in self._commands and now < deadline:
            values, age, arrived = self._commands[due]
            self.latency = latency = arrived - self._began.get(due, math.nan)
            source = device.command(values, age, now)
        else:
            if now >= deadline + self._dt:
                self._hold_up = device.note_hold_up("plant", now - deadline)
            elif due in self._commands:
                self._note_overdue(due, now)
            self.missed += 1
            source = device.hold(now)
        times = latency, self._overdue, device.read_seconds, device.apply_seconds
        self._record(sample, began, began - scheduled, *times, source, *state)
        self._overdue = math.nan

    def _plan_tick(self, sample: int, scheduled: float) -> None:
        start = scheduled + self._delay * self._dt - self._lead
        when = max(start, perf_counter())
        if is_due(self._design.packet_interval, sample):
            when += PACKET_PATIENCE * (start + self._dt - when)
        self._ticks.append((when, sample))

    def _skip(self, sample: int, scheduled: float, now: float) -> None:
        """Its time is over. Catching up would apply a burst of inputs that were meant for then."""
        device = self._device
        self.missed += 1
        if self._hold_up is None:
            self._hold_up = device.note_hold_up("plant", now - scheduled)
        if self._delay:  # Its input is not due yet, and can still be a prediction.
            self._plan_tick(sample, scheduled)
        state = [math.nan] * len(self._state())
        is_tripping = device.trips(now)
        if self._emulator is not None:  # Its time runs on, under the input that it was left with.
            self.reading = self._emulator.read().tolist()
            state = self._state()
            self._emulator.apply(np.array(device.applied, float))
        elif is_tripping:
            device.make_safe()
        self._record(sample, scheduled, *[math.nan] * 5, InputSource.SKIPPED, *state)

    def _serve(self, until: float, wanted: int | None) -> float:
        """Take commands and send ticks, until then or until the wanted one is there."""
        now, ticks, commands = perf_counter(), self._ticks, self._commands
        oldest = self._node.next_sample - self._delay
        while wanted not in commands:
            while ticks and (ticks[0][0] <= now or ticks[0][1] in commands):
                if (sample := ticks.popleft()[1]) >= oldest and sample not in commands:
                    self._peers.tick(sample)
            wake = min(until, ticks[0][0]) if ticks else until
            command = self._peers.receive(NOBLOCK) if self._waiter.wait(wake - now) else None
            now = perf_counter()
            if command is not None:
                sample, values, age = command
                if oldest <= sample <= self._node.next_sample:
                    commands[sample] = values, age, now
                else:
                    self._recorder.count("stale")
                    self._note_overdue(sample, now)
            if now >= until:
                break
            if until - now > LONGEST_WAIT:
                self._node.do_chores(now)
        return now

    def _note_overdue(self, sample: int, now: float) -> None:
        if (seconds := now - self._origin - sample * self._dt) > 0:
            self._last_overdue, self._overdue = seconds, max(seconds, self._overdue)
            self._overdue_count, self._overdue_at = self._overdue_count + (not self._hold_up), now
            if is_well_past(
                self._overdue_count, self._node.next_sample - self._first, LATE_TO_WARN
            ):
                self._recorder.warn_once("late", self._lateness())

    def _lateness(self) -> str:
        return (
            f"inputs come too late, {duration(self._last_overdue)} after their sample begins, of "
            f"which the driver's read takes {duration(self._device.read_seconds)}; if that is "
            f"usual, design with {delay_option(self._last_overdue, self._dt)}"
        )

    def _record(self, sample: int, began: float, *fields: float) -> None:
        """`fields` are the columns from `jitter` to the state."""
        recorder, elapsed = self._recorder, began - self._node.started
        recorder.rows += recorder.pack_row(sample, elapsed, *fields, *self._device.applied)
