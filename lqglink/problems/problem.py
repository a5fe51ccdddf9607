"""A control problem, checked and sampled."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqglink.problems import matrices, rig_keys
from lqglink.problems.sampling import sample
from lqglink_common.arrays import Floats
from lqglink_common.design import Model
from lqglink_common.errors import InputError, unknown_name

log = logging.getLogger("lqglink")

MAX_TEXT = 10_000
_TIMES = ("discrete", "continuous")


class Problem:
    """The plant x⁺ = Ax + Bu + w, w ~ N(0, W), with the cost xᵀQx + uᵀRu per sample.

    With `time="continuous"`, A and B describe dx/dt, W and V are intensities, and `dt` is needed.
    With V, the sensor sees y = Cx + v, v ~ N(0, V); without, it sees the state. `Phi` is the
    paper's name for R. W, Q and R default to the identity, and X0, the covariance of the first
    state, to zero. A number stands for a multiple of the identity, and a flat list for a diagonal.
    A cross weight N adds 2xᵀNu to the cost. With G, the noise is Gw, which enters as Bu does.
    With E, the plant is Ex⁺ = Ax + Bu + Gw; there, without G, w adds to x⁺ itself.

    `track` has the states that a set-point commands, by name or by number from 0. `load` is the
    variance of a sample's change in an unknown load that adds to the input, or its intensity in
    continuous time. `input_min` and `input_max` are limits that both ends know.

    The matrix attributes are those of the sampled plant, with G and E worked in.
    `notices` lists what was assumed.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        W: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        *,
        Phi: ArrayLike | None = None,
        N: ArrayLike | None = None,
        G: ArrayLike | None = None,
        E: ArrayLike | None = None,
        X0: ArrayLike | None = None,
        C: ArrayLike | None = None,
        V: ArrayLike | None = None,
        dt: float | None = None,
        time: str = "discrete",
        name: str = "plant",
        description: str = "",
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        track: Sequence[str | int] | str | int | None = None,
        load: ArrayLike | None = None,
        input_min: ArrayLike | None = None,
        input_max: ArrayLike | None = None,
    ) -> None:
        if R is not None and Phi is not None:
            raise InputError("R and Phi are two names for one weight; give only one")
        self.notices: list[str] = []
        self.dt = _sample_time(dt)
        self.name, self.description = _text("name", name), _text("description", description)
        self.A = matrices.square("A", A)
        self.B = matrices.with_states_along(0, "B", B, len(self.A))
        states, inputs = self.B.shape
        inlet = None if G is None else matrices.with_states_along(0, "G", G, states)
        self.W = self._weight("W", W, states if inlet is None else inlet.shape[1])
        self.Q = self._weight("Q", Q, states)
        self.R = self._weight("R", R, inputs) if Phi is None else self._weight("Phi", Phi, inputs)
        self.N = None if N is None else self._cross_weight(N)
        self.X0 = self._weight("X0", 0.0 if X0 is None else X0, states)
        self.C, self.V = self._measurement(C, V)
        self.state_names = _names("state_names", state_names, "x", states)
        self.input_names = _names("input_names", input_names, "u", inputs)
        self.track = rig_keys.tracked_states(track, self.state_names)
        self.load = rig_keys.load_variances(load, states, inputs)
        self.input_min, self.input_max = rig_keys.input_limits(input_min, input_max, inputs)
        if E is not None:
            descriptor = _descriptor(E, states)
            self.A, self.B = _divided(descriptor, self.A), _divided(descriptor, self.B)
            inlet = None if inlet is None else _divided(descriptor, inlet)
        if inlet is not None:
            self.W = _passed_through(inlet, self.W)
        if is_continuous(time):
            self._sample()
        for notice in self.notices:
            log.warning(notice)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: states={self.B.shape[0]}, inputs={self.B.shape[1]}>"

    def _weight(self, key: str, value: Any, size: int) -> Floats:
        if value is None:
            self.notices.append(f"{key} was not given, so the identity is assumed.")
            return np.eye(size)
        return matrices.semidefinite(key, value, size, self.notices, definite=key in ("R", "Phi"))

    def _cross_weight(self, N: Any) -> Floats | None:
        if not matrices.numbers("N", N).any():
            return None
        weight = matrices.with_states_along(0, "N", N, len(self.A))
        if weight.shape != self.B.shape:
            shapes = matrices.shape_text(self.B), matrices.shape_text(matrices.numbers("N", N))
            raise InputError("N must be {} like B, but it is {}".format(*shapes))
        if not matrices.is_cost(self.Q, weight, self.R):
            raise InputError(
                "N is too large for Q and R: the cost xᵀQx + uᵀRu + 2xᵀNu could be below zero"
            )
        return weight

    def _measurement(self, C: Any, V: Any) -> tuple[Floats | None, Floats | None]:
        if V is None:
            if C is not None:
                self.notices.append(
                    "C is given without V, so the full state is being measured and C is unused. "
                    "Give V, the measurement noise, to measure y = Cx + v."
                )
            return None, None
        if C is None:
            self.notices.append("V is given without C, so C is assumed to be the identity.")
        output = matrices.with_states_along(1, "C", 1.0 if C is None else C, len(self.A))
        return output, self._weight("V", V, len(output))

    def _sample(self) -> None:
        if self.dt is None:
            raise InputError("a continuous-time plant needs dt, the sample time in seconds (--dt)")
        with np.errstate(all="ignore"):
            self.A, self.B, self.W = sample(self.A, self.B, self.W, self.dt)
        if not all((abs(part) <= matrices.MAX_MAGNITUDE).all() for part in (self.A, self.W)):
            raise InputError(f"the plant grows past all bounds within dt = {self.dt:g}; shorten dt")
        if self.V is not None:
            self.V = self.V / self.dt
        if self.load is not None:
            self.load = self.load * self.dt


def model_of(problem: Problem) -> Model:
    return Model(**{field: getattr(problem, field) for field in Model.__dataclass_fields__})


def _descriptor(E: Any, states: int) -> Floats:
    descriptor = matrices.of_size("E", E, states)
    if matrices.is_singular(descriptor):
        raise InputError("E is singular; solve its algebraic equations, and drop those states")
    return descriptor


def _divided(descriptor: Floats, matrix: Floats) -> Floats:
    return matrices.numbers("The plant divided by E", np.linalg.solve(descriptor, matrix))


def _passed_through(matrix: Floats, covariance: Floats) -> Floats:
    with np.errstate(all="ignore"):
        result = matrices.numbers("GWGᵀ", matrix @ covariance @ matrix.T)
    return (result + result.T) / 2


def _sample_time(dt: Any) -> float | None:
    if dt is None:
        return None
    value = matrices.numbers("dt", dt)
    if value.size != 1 or not 1e-12 <= value.item() <= 1e12:
        raise InputError(f"dt must be one positive number of seconds, not {dt!r:.40}")
    return value.item()


def is_continuous(time: Any) -> bool:
    spelling = _text("time", time).strip().lower()
    if spelling not in _TIMES:
        raise unknown_name("time", time, _TIMES)
    return spelling == "continuous"


def _text(key: str, value: Any) -> str:
    if not isinstance(value, str) or len(value) > MAX_TEXT:
        raise InputError(f"{key} must be text of at most {MAX_TEXT:,} characters")
    return value.encode(errors="replace").decode()


def _names(key: str, names: Any, letter: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{index}" for index in range(count))
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or len(names) != count:
        raise InputError(f"{key} must be a list of {count} names")
    return tuple(_text(key, name) for name in names)
