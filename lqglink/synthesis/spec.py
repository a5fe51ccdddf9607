"""What a design is asked for."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Literal

from lqglink.synthesis.solvers import check_solver
from lqglink_common.coders.base import CoderSettings
from lqglink_common.design import EVENTS, MAX_INTERVAL, check_coder_suits
from lqglink_common.errors import InputError, whole_number
from lqglink_common.serial_timing import MAX_BAUD

Interval = int | Literal["auto", "events"]

_TARGETS = ("cost", "excess", "bitrate", "baud")


@dataclass(frozen=True)
class DesignSpec:
    """The arguments of `solve`, checked."""

    cost: float | None = None
    excess: float | None = None
    bitrate: float | None = None
    interval: Interval = 1
    solver: str = "auto"
    coder: CoderSettings = field(default_factory=CoderSettings)
    delay_ms: float = 0.0
    loss: float = 0.0
    heartbeat: int | None = None
    baud: int | None = None

    def __post_init__(self) -> None:
        given = [name for name in _TARGETS if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"give one target, not both {' and '.join(given)}")
        for name in (*given, "delay_ms", "loss"):
            if not isinstance(value := getattr(self, name), Real) or not math.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value!r}")
            object.__setattr__(self, name, float(value))
        if self.delay_ms < 0:
            raise InputError(f"the delay must be 0 ms or more, not {self.delay_ms:g}")
        if not 0 <= self.loss < 1:
            raise InputError(f"loss is a share, from 0 to below 1, such as 0.05; not {self.loss:g}")
        if self.interval not in ("auto", EVENTS):
            object.__setattr__(self, "interval", _samples("interval", self.interval))
        if self.heartbeat is not None:
            if self.interval != EVENTS:
                raise InputError("a heartbeat is for --interval events")
            object.__setattr__(
                self, "heartbeat", _samples("the heartbeat, in samples,", self.heartbeat)
            )
        if self.baud is not None:
            object.__setattr__(self, "baud", whole_number("baud", self.baud, 1, MAX_BAUD))
            if self.interval == EVENTS:
                raise InputError(
                    "--baud fills the line at a steady interval; for events, give --cost, and a "
                    "frame's time as --delay"
                )
        check_solver(self.solver)
        check_coder_suits(self.coder, self.interval, self.loss, self.baud)

    def delay_samples(self, dt: float | None) -> int:
        if not self.delay_ms:
            return 0
        if dt is None:
            raise InputError("a delay in milliseconds needs dt, the sample time (--dt)")
        samples = self.delay_ms / 1000 / dt * (1 - 1e-5)  # 66.6667 ms is 2 samples at 30 Hz, not 3.
        if samples > MAX_INTERVAL:
            most = 1000 * MAX_INTERVAL * dt
            raise InputError(f"the delay may be at most {MAX_INTERVAL:,} samples, or {most:g} ms")
        return math.ceil(samples)


def _samples(name: str, value: object) -> int:
    return whole_number(name, value, 1, MAX_INTERVAL)
