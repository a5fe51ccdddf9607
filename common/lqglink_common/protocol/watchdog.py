"""When inputs can no longer be trusted, and what to do then."""

import numpy as np

from lqglink_common.design import Design
from lqglink_common.errors import InputError, unknown_name

POLICIES = ("auto", "stop", "wait")

_DEFAULT_SECONDS = 0.5
_DEFAULT_SAMPLES = 3
# A mode that decays by less than this a sample is an undamped one, give or take its round-off.
_LEAST_DECAY = 1e-6
_RARITY = 1e-7  # of a run of losses that trips it, at the loss that the design allows for


class Watchdog:
    """It expires after `seconds` without an input that rests on a recent measurement."""

    def __init__(self, design: Design, seconds: float | None, policy: str) -> None:
        if policy not in POLICIES:
            raise unknown_name("policy", policy, POLICIES)
        if seconds is not None and not seconds > 0:
            raise InputError(f"the watchdog time must be above 0 seconds, not {seconds}")
        self._dt = design.model.dt or 0.0
        self.seconds = seconds or max(_DEFAULT_SECONDS, _DEFAULT_SAMPLES * self._dt)
        # Left alone, such a plant may move beyond where its linear controller can be trusted.
        comes_to_rest = abs(np.linalg.eigvals(design.model.A)).max() < 1 - _LEAST_DECAY
        self.ends_run = policy == "stop" or (policy == "auto" and not comes_to_rest)
        # The most samples by which the design itself lets an input trail its newest measurement.
        self._silence = design.delay_samples + design.longest_gap - 1
        if design.loss and design.rank and self._dt:
            # Where errors grow, a loss brings the next event soon. Else it may be a heartbeat.
            gap = design.longest_gap if comes_to_rest else 1 / design.packets_per_sample
            unlucky = design.losses_in_a_row(_RARITY) * gap
            self._silence += max(0.0, unlucky - self.seconds / self._dt)
        self._commanded_at = self._informed_at = 0.0
        self._age = 0  # of the last command

    @property
    def longest_age(self) -> float:
        """In samples, for a controller that gives a command at every one."""
        return self._silence + (self.seconds / self._dt if self._dt else _DEFAULT_SAMPLES)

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

    def has_expired(self, now: float) -> bool:
        return now - self._informed_at >= self.seconds

    @property
    def is_fed_blindly(self) -> bool:
        """Whether commands went on coming for most of the silence, as mere predictions."""
        return self._commanded_at - self._informed_at > self.seconds / 2
