"""A driver behind the whole safety layer: limits, the watchdog, and an alarm for a hung call."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from lqglink_common.devices.driver import Driver, describe_failure, place_in_driver
from lqglink_common.devices.hang_alarm import FIRST_APPLY, FIRST_CALLS, FIRST_READ, HangAlarm, Hung
from lqglink_common.devices.limits import Guard
from lqglink_common.errors import RunError, Tripped
from lqglink_common.protocol.round_trip import Trials, duration
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.records.format import InputSource
from lqglink_common.records.recorder import Recorder

_WORTH_TELLING = 0.02  # seconds of a stall
_MOST_TIMED_READS = 7
_FRESH, _HELD, _SAFE = map(int, (InputSource.FRESH, InputSource.HELD, InputSource.SAFE))


class Device:
    """Readings and inputs are deviations from the operating point. A fault raises RunError.

    A sample without a reading has NaN for every value.
    """

    def __init__(
        self,
        driver: Driver,
        guard: Guard,
        watchdog: Watchdog,
        recorder: Recorder,
        clock: Callable[[], float],
        why_no_command: Callable[[float], str] | None = None,
    ) -> None:
        """`clock` times the driver's calls. `why_no_command` is None for one that is only read."""
        self.applied = guard.safe_deviation  # the input that the device holds
        self.read_seconds = self.apply_seconds = 0.0  # of the last calls
        self.returned_at = 0.0  # the time after the last read
        self.tripped: Tripped | None = None  # until control resumes
        self._driver, self._guard, self._watchdog = driver, guard, watchdog
        self._recorder, self._clock, self._why_no_command = recorder, clock, why_no_command or str
        self._is_driven = why_no_command is not None
        if self._is_driven and guard.safe_warning:
            recorder.warn_once("safe_input", guard.safe_warning)
        self._alarm: HangAlarm | None = None
        self._patience, self._is_open = watchdog.seconds, True
        self._recent: deque[list[float]] = deque(maxlen=guard.glitches + 1)  # readings

    def watch_calls(self, alarm: HangAlarm, patience: float) -> None:
        """No input is held yet at the first read, or any more at `stop`, so they get `patience`."""
        self._alarm, self._patience = alarm, max(patience, self._watchdog.seconds)

    def start(self) -> list[float]:
        """A reading before any input. The watchdog runs from the last of these."""
        values = self._read(FIRST_READ, self._patience)
        self._watchdog.start(self.returned_at)
        return self._sample_of(values)

    def usual_read_seconds(self) -> float:
        """From a few readings before any input."""
        trials, seconds = Trials(_MOST_TIMED_READS, self._clock()), None
        while seconds is None:
            self._read(FIRST_READ, self._patience)
            seconds = trials.add(self.read_seconds, self.returned_at)
        return seconds

    def start_safe(self) -> None:
        """For a device that is never read. A controller before this one may have died on it."""
        self._call(FIRST_APPLY, self._patience, self._driver.apply, np.array(self._guard.safe))

    def read(self) -> list[float]:
        return self._sample_of(self._read("read", self._watchdog.seconds))

    def confirmed_reading(self) -> list[float] | None:
        """The newest. With a gate, the smallest of the newest few, which is no glitch."""
        return min(self._recent, key=lambda values: sum(map(abs, values)), default=None)

    def command(self, deviation: list[float], age: int, now: float) -> int:
        """Apply this input, if the watchdog trusts it. Returns the source of what was applied."""
        self._watchdog.feed(now, age)
        if self._watchdog.has_expired(now):
            return self.hold(now)
        if self.tripped:
            self.tripped = None
            self._recorder.event("resumed", "inputs rest on measurements again, so control resumes")
        self._apply(*self._guard.input(deviation))
        return _FRESH

    def hold(self, now: float) -> int:
        """For a sample without a command. Returns the source of what was applied."""
        self.trips(now)
        if self.tripped:
            self.make_safe()
            return _SAFE
        self._apply(*self._guard.input(self.applied))
        return _HELD

    def trips(self, now: float) -> bool:
        """True once for each silence, unless that ends the run."""
        watchdog = self._watchdog
        if self.tripped or not watchdog.has_expired(now):
            return False
        self.tripped = trip = Tripped(self._why_expired(now))
        if watchdog.ends_run:
            raise trip
        meanwhile = "holding the safe input" if self._is_driven else "sending no packets"
        self._recorder.event("watchdog", f"{trip}; {meanwhile}", logging.WARNING)
        return True

    def report_stall(self, role: str, behind: float) -> str:
        """The node is so many seconds behind, and skips those samples. Returns the cause."""
        cause = f"the {role}'s process was held up for {duration(behind)}"
        if self.read_seconds + self.apply_seconds > behind / 2:
            cause = self.slowest_call()
        if behind > _WORTH_TELLING:
            skipped = f"{cause}, so the samples of that time are skipped"
            self._recorder.event("skipped", skipped, logging.WARNING)
        return cause

    def slowest_call(self) -> str:
        calls = {"read": self.read_seconds, "apply": self.apply_seconds}
        slowest = max(calls, key=calls.__getitem__)
        return f"the driver's {slowest} took {duration(calls[slowest])}"

    def make_safe(self) -> None:
        self._apply(self._guard.safe, self._guard.safe_deviation)

    def check_ending(self) -> None:
        if self.tripped:
            raise RunError(f"control never came back after {self.tripped}")

    def shut_down(self) -> str | None:
        """The safe input and then `stop`, once. Returns what went wrong, if anything."""
        if not self._is_open:
            return None
        self._is_open, trouble = False, None

        def stop() -> None:
            self._call("stop", self._patience, self._driver.stop)

        risk = "the safe input may not have arrived: " * self._is_driven
        for step in (self.make_safe, stop) if self._is_driven else (stop,):
            try:
                step()
            except RunError as error:
                trouble = trouble or f"{risk}{error}"
        if trouble and self._is_driven:
            self._recorder.event("unsafe", trouble, logging.ERROR)
        return trouble

    def shut_down_beside(self) -> None:
        """Try it on a new thread, while a call is stuck on the main one."""
        self._alarm = None
        attempt = threading.Thread(target=self.shut_down, daemon=True)
        was_open = self._is_open
        attempt.start()
        attempt.join(self._watchdog.seconds)
        self._is_open = False
        if (attempt.is_alive() or not was_open) and self._is_driven:
            self._recorder.event("unsafe", "the safe input may not have arrived", logging.ERROR)

    def counts(self) -> dict[str, int]:
        counts = {"saturated_inputs": self._guard.saturated}
        with suppress(AttributeError, TypeError, ValueError):
            counts["line_errors"] = int(self._driver.line_errors)
        return {name: count for name, count in counts.items() if count}

    def _why_expired(self, now: float) -> str:
        watchdog = self._watchdog
        if watchdog.lacks_readings:
            return (
                f"readings are missing: the driver has had no reading for {watchdog.unread:,} "
                f"samples in a row, and --watchdog is {watchdog.seconds:g} s"
            )
        if watchdog.is_fed_blindly:
            return (
                "the controller has had no usable packet from the sensor for "
                f"{watchdog.seconds:g} s, so its inputs are mere predictions"
            )
        return self._why_no_command(now)

    def _sample_of(self, values: list[float] | None) -> list[float]:
        """A device that is only read gets no commands, so its watchdog trips and clears here."""
        watchdog = self._watchdog
        if values is None:
            self._recorder.count("missing_readings")
            watchdog.miss_reading(self.returned_at)
            if watchdog.lacks_readings and not self._is_driven:
                self.trips(self.returned_at)
            return [math.nan] * self._guard.outputs
        if watchdog.unread:
            watchdog.take_reading()
            if self.tripped and not self._is_driven:
                self.tripped = None
                self._recorder.event("resumed", "readings have come back, so packets resume")
        self._recent.append(values)
        return values

    def _read(self, name: str, seconds: float) -> list[float] | None:
        began = self._clock()
        values = self._call(name, seconds, _values_of, self._driver)
        self.returned_at = self._clock()
        self.read_seconds = self.returned_at - began
        return None if values is None else self._guard.reading(values)

    def _apply(self, values: list[float], deviation: list[float]) -> None:
        began = self._clock()
        self._call("apply", self._watchdog.seconds, self._driver.apply, np.array(values, float))
        self.applied, self.apply_seconds = deviation, self._clock() - began

    def _call(self, name: str, seconds: float, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            if self._alarm is None:
                return method(*arguments)
            return self._alarm.call(name, seconds, method, *arguments)
        except RunError:
            raise
        except Hung as hang:
            self._patience = self._watchdog.seconds
            if name in FIRST_CALLS and self._alarm and self._alarm.stop_requested():
                raise KeyboardInterrupt from None
            raise Tripped(f"{hang}{place_in_driver(hang)}") from None
        except (Exception, SystemExit) as error:  # A user's driver may raise anything.
            raise RunError(f"the driver failed in {name}: {describe_failure(error)}") from error


def _values_of(driver: Driver) -> list[float] | None:
    reading = driver.read()
    return None if reading is None else np.asarray(reading, np.float64).ravel().tolist()
