"""What a user says of a device: its driver, and how to keep it safe."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from lqglink_common.design import Design
from lqglink_common.devices.limits import Limits
from lqglink_common.devices.watchdog import Watchdog
from lqglink_common.errors import InputError, whole_number
from lqglink_common.wire.packets import MAX_SAMPLE


@dataclass(frozen=True)
class SafetySettings:
    limits: Limits = field(default_factory=Limits)
    watchdog: float | None = None
    on_silence: str = "auto"


@dataclass(frozen=True)
class DeviceSettings:
    driver: str = "linear"
    options: Mapping[str, str] = field(default_factory=dict)
    safety: SafetySettings = field(default_factory=SafetySettings)
    steps: int | None = None  # None runs until interrupted

    def __post_init__(self) -> None:
        if self.steps is not None:
            whole_number("steps", self.steps, 1, MAX_SAMPLE)

    @property
    def stop(self) -> int:
        return self.steps or MAX_SAMPLE

    def sample_time(self, design: Design) -> float:
        """For a loop with no plant node, whose controller has only packets to tell the time by."""
        if design.model.dt is None:
            raise InputError("--driver runs in real time, which needs dt; design with --dt")
        if design.rank == 0:
            raise InputError("this design sends no packets, so it needs no link; lower its target")
        return design.model.dt

    def facts(self, design: Design, watchdog: Watchdog) -> dict[str, Any]:
        """For the record."""
        limits = asdict(self.safety.limits)
        return {
            "driver": self.driver,
            "state_known": design.model.C is None,
            "follows_model": False,
            "steps": self.steps,
            "limits": {name: list(values) for name, values in limits.items() if values},
            "watchdog": watchdog.seconds if watchdog.seconds < float("inf") else None,
            "on_silence": "stop" if watchdog.ends_run else "wait",
        }
