"""A device's settings, and the guard that holds it to its operating point and its limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Design, Model
from lqglink_common.errors import (
    InputError,
    RunError,
    Tripped,
    one_or_each,
    option_name,
    whole_number,
)
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.readings import GATE_ADVICE, MOST_REJECTIONS, projected
from lqglink_common.reference_tracking import Schedule, set_points_of

Vector = Sequence[float] | None


@dataclass(frozen=True)
class Limits:
    """In the device's units. One number stands for the same value in every place."""

    operating_point: Vector = None  # the reading where the model's state is zero
    operating_input: Vector = None  # the input that holds it there
    input_min: Vector = None
    input_max: Vector = None
    state_limit: Vector = None  # how far a reading may stray from the operating point
    safe_input: Vector = None

    def with_keys_of(self, model: Model) -> "Limits":
        """With the operating point of the design, which an option may repeat but not contradict."""
        limits = self
        for name in ("operating_point", "operating_input"):
            given, stated, option = getattr(self, name), getattr(model, name), option_name(name)
            if stated is None:
                continue
            if given and not np.allclose(one_or_each(option, given, len(stated)), stated, 1e-9, 0):
                raise InputError(
                    f"{option} is {_listed(given)}, but the design has {name} = {_listed(stated)}; "
                    "leave the option out, or change the problem and design again"
                )
            limits = replace(limits, **{name: stated.tolist()})
        return limits


class Guard:
    """The loop sees deviations from the operating point. The driver sees no input past a limit."""

    def __init__(self, limits: Limits, model: Model, emulated: bool = False) -> None:
        limits = limits.with_keys_of(model)

        def vector(name: str, size: int, default: float) -> list[float]:
            given = getattr(limits, name)
            option = option_name(name)
            values = one_or_each(option, [default] if given is None else given, size)
            if not all(math.isfinite(value) or value == default for value in values):
                raise InputError(f"{option} must be finite")
            return values

        self._point = vector("operating_point", model.readings, 0.0)
        self._offset = vector("operating_input", model.inputs, 0.0)
        self._low = vector("input_min", model.inputs, -math.inf)
        self._high = vector("input_max", model.inputs, math.inf)
        self._reach = vector("state_limit", model.readings, math.inf)
        self.safe = vector("safe_input", model.inputs, 0.0)
        if any(low > high for low, high in zip(self._low, self._high, strict=True)):
            raise InputError("--input-min lies above --input-max")
        if self._saturated(self.safe) != self.safe:
            raise InputError("the safe input lies outside the input limits; set --safe-input")
        if min(self._reach) <= 0:
            raise InputError("--state-limit must be above 0")
        self.safe_warning = None if emulated or limits.safe_input else _default_safe_warning(model)
        self._operating_input = self._offset
        if emulated:  # It works in deviations, so the limits come to it and not the reverse.
            self._low, self._high, self.safe = map(
                self._deviation, (self._low, self._high, self.safe)
            )
            self._point, self._offset = [0.0] * model.readings, [0.0] * model.inputs
        self._model, self._names, self.outputs = model, model.reading_names, model.outputs
        self._size = model.outputs if emulated else model.readings
        # An emulator lacks the states that the model leaves out, so to the limits they are zero.
        self._lift = None if model.projection is None else np.linalg.pinv(model.projection)
        self._is_emulated = emulated
        self.glitches = 0 if model.outlier_gate is None else MOST_REJECTIONS  # in a row
        self._strays = 0  # readings in a row that were out of bounds
        self._shapes_readings = bool(limits.operating_point or limits.state_limit)
        self._shapes_readings |= model.projection is not None
        self._shapes_inputs = bool(limits.operating_input or limits.input_min or limits.input_max)
        self.saturated = 0
        self.safe_deviation = self._deviation(self.safe)

    def check_set_points(self, model: Model, equilibria: Floats) -> None:
        """Before anything moves. Each row has a steady state, and the input that holds it."""
        states = equilibria[:, : model.states]
        to_readings = self._lift if model.C is None else model.C
        farthest = abs(states if to_readings is None else states @ to_readings.T).max(axis=0)
        origin = " from the operating point" * (model.operating_point is not None)
        for name, value, reach in zip(self._names, farthest, self._reach, strict=True):
            if value > reach:
                raise InputError(
                    f"the set-point takes {name} to {value:.4g}{origin}, and --state-limit is "
                    f"{reach:g}"
                )
        for row in (
            equilibria[:, model.states :].min(axis=0),
            equilibria[:, model.states :].max(axis=0),
        ):
            wanted = (row + self._offset).tolist()
            if row.any() and self._saturated(wanted) != wanted:
                steady = ", ".join(f"{value:.4g}" for value in row + self._operating_input)
                raise InputError(
                    f"the set-point takes a steady input of {steady}, past the device's limits"
                )

    def narrow(self, reach: float) -> None:
        """Take in an emulator's own limit on every input, so that its clipping is counted too."""
        if reach < math.inf:
            self._low = [min(max(low, -reach), reach) for low in self._low]
            self._high = [min(max(high, -reach), reach) for high in self._high]
            self._shapes_inputs = True

    def reading(self, values: list[float]) -> list[float] | None:
        """What the driver read, in the model's terms. None if it counts as no reading."""
        if len(values) != self._size:
            raise RunError(f"the driver read {len(values)} values, and the design has {self._size}")
        if not math.isfinite(sum(values)):
            if self._model.outlier_gate is not None:
                return None
            raise Tripped(f"a reading is not finite ({values!s:.200}); {GATE_ADVICE}")
        if not self._shapes_readings:
            return values
        if self._is_emulated:
            self._check_bounds(values if self._lift is None else (self._lift @ values).tolist())
            return values
        values = [value - point for value, point in zip(values, self._point, strict=True)]
        self._check_bounds(values)
        return values if self._lift is None else projected(self._model, np.array(values)).tolist()

    def clipped(self, deviation: list[float]) -> list[float]:
        """The deviation that `input` would allow."""
        return self._deviation(self._saturated(self._absolute(deviation)))

    def input(self, deviation: list[float]) -> tuple[list[float], list[float]]:
        """What the limits allow: in the device's units, and as a deviation."""
        if not self._shapes_inputs:
            return deviation, deviation
        wanted = self._absolute(deviation)
        values = self._saturated(wanted)
        if values == wanted:
            return values, deviation
        self.saturated += 1
        return values, self._deviation(values)

    def _check_bounds(self, deviations: list[float]) -> None:
        """As many readings in a row may stray as the gate would take for glitches."""
        for name, value, reach in zip(self._names, deviations, self._reach, strict=True):
            if abs(value) > reach:
                self._strays += 1
                if self._strays > self.glitches:
                    raise Tripped(
                        f"{name} is out of bounds at {value:.4g} from the "
                        f"operating point, where the limit is {reach:g}"
                    )
                return
        self._strays = 0

    def _absolute(self, deviation: list[float]) -> list[float]:
        return [value + offset for value, offset in zip(deviation, self._offset, strict=True)]

    def _saturated(self, values: list[float]) -> list[float]:
        limits = zip(values, self._low, self._high, strict=True)
        return [min(max(value, low), high) for value, low, high in limits]

    def _deviation(self, values: list[float]) -> list[float]:
        return [value - offset for value, offset in zip(values, self._offset, strict=True)]


def _default_safe_warning(model: Model) -> str | None:
    """The default means "off" on most devices, but one that cannot take 0 needs another."""
    least, most = model.input_range
    offset = model.operating_input
    if offset is None or ((least + offset <= 0) & (most + offset >= 0)).all():
        return None
    return (
        "the safe input is 0 in the device's units, which lies outside the problem's input "
        "limits; set --safe-input"
    )


def _listed(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.10g}" for value in values)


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

    def guard(self, design: Design, set_point: Schedule, emulated: bool = False) -> Guard:
        guard = Guard(self.safety.limits, design.model, emulated)
        guard.check_set_points(design.model, set_points_of(design, set_point).equilibria)
        return guard

    def facts(self, design: Design, watchdog: Watchdog) -> dict[str, Any]:
        """For the record."""
        limits = asdict(self.safety.limits.with_keys_of(design.model))
        return {
            "driver": self.driver,
            "state_known": design.model.C is None,
            "follows_model": False,
            "steps": self.steps,
            "limits": {name: list(values) for name, values in limits.items() if values},
            "watchdog": watchdog.seconds if watchdog.seconds < float("inf") else None,
            "on_silence": "stop" if watchdog.ends_run else "wait",
        }
