"""When inputs can no longer be trusted, and what to do then."""

from lqglink_common.design import (
    Design,
    default_watchdog_seconds,
    explained_age,
    is_open_loop_stable,
)
from lqglink_common.errors import InputError, unknown_name
from lqglink_common.readings import sample_seconds

POLICIES = ("auto", "stop", "wait")


class Watchdog:
    """It expires after `seconds` without an input that is based on a recent measurement."""

    def __init__(self, design: Design, seconds: float | None, policy: str) -> None:
        if policy not in POLICIES:
            raise unknown_name("policy", policy, POLICIES)
        if seconds is not None and not seconds > 0:
            raise InputError(f"the watchdog time must be above 0 seconds, not {seconds}")
        self._dt = design.model.dt or 0.0
        self.seconds = seconds or default_watchdog_seconds(design)
        is_stable = is_open_loop_stable(design.model)
        self.ends_run = policy == "stop" or (policy == "auto" and not is_stable)
        self._silence = explained_age(design, self.seconds)
        self._commanded_at = self._informed_at = 0.0
        self._age = 0  # of the last command
        self.unread = 0  # samples in a row for which the device had no reading
        self.lacks_readings = False  # for so long that it has expired
        self._sample_seconds, self._unread_since = sample_seconds(design.model), 0.0

    def start(self, now: float) -> None:
        self._commanded_at = self._informed_at = now

    def feed(self, now: float, age: int) -> None:
        """A command has come, whose newest measurement is `age` samples old."""
        self._commanded_at = now
        if age <= self._silence:
            self._informed_at = now
        elif age <= self._age:  # It has a new measurement, though a late one.
            self._informed_at = max(self._informed_at, now - (age - self._silence) * self._dt)
        self._age = age

    def miss_reading(self, now: float) -> None:
        """A command's age cannot show this, since the sensor fills in with its prediction."""
        self._unread_since = self._unread_since if self.unread else now
        self.unread += 1
        in_samples = self.unread * self._sample_seconds * (1 + 1e-9)  # Round-off must not add one.
        self.lacks_readings = max(in_samples, now - self._unread_since) >= self.seconds

    def take_reading(self) -> None:
        self.unread, self.lacks_readings = 0, False

    def has_expired(self, now: float) -> bool:
        return self.lacks_readings or now - self._informed_at >= self.seconds

    @property
    def is_fed_blindly(self) -> bool:
        """Whether commands went on coming for most of the silence, as mere predictions."""
        return self._commanded_at - self._informed_at > self.seconds / 2
