"""What the plant does while commands stay away."""

import numpy as np

from lqglink_common.design import Model
from lqglink_common.errors import InputError, unknown_name

POLICIES = ("auto", "stop", "wait")

_DEFAULT_SECONDS = 0.5
_DEFAULT_SAMPLES = 3


class Watchdog:
    """It trips after `seconds` without a command. Then the run either ends or waits, made safe."""

    def __init__(self, model: Model, seconds: float | None, policy: str) -> None:
        if policy not in POLICIES:
            raise unknown_name("policy", policy, POLICIES)
        if seconds is not None and not seconds > 0:
            raise InputError(f"the watchdog time must be above 0 seconds, not {seconds}")
        self.seconds = seconds or max(_DEFAULT_SECONDS, _DEFAULT_SAMPLES * (model.dt or 0))
        # Left alone, an unstable plant moves beyond where its linear controller can be trusted.
        unstable = abs(np.linalg.eigvals(model.A)).max() >= 1
        self.ends_run = policy == "stop" or (policy == "auto" and bool(unstable))
        self.tripped = False
        self._fed_at = 0.0

    def feed(self, now: float) -> None:
        self._fed_at, self.tripped = now, False

    def trips(self, now: float) -> bool:
        """True once for each silence."""
        if self.tripped or now - self._fed_at < self.seconds:
            return False
        self.tripped = True
        return True
