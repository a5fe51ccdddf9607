"""A control problem: its keys checked, and its plant sampled."""

import logging
import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqglink.problems import matrices
from lqglink.problems.matrices import flat_list
from lqglink_common.arrays import Floats
from lqglink_common.design import MAX_STATES, Model
from lqglink_common.errors import InputError, one_or_each, unknown_name, whole_number

log = logging.getLogger("lqglink")

MAX_TEXT = 10_000
_TIMES = ("discrete", "continuous")

RIG_KEYS = ("track", "load", "input_min", "input_max")


class Problem:
    """The plant x⁺ = Ax + Bu + w, w ~ N(0, W), with the cost xᵀQx + uᵀRu per sample.

    With `time="continuous"`, A and B describe dx/dt, W and V are intensities, and `dt` is needed.
    With V, the sensor sees y = Cx + v, v ~ N(0, V); without, it sees the state. `Phi` is the
    paper's name for R. W, Q and R default to the identity, and X0, the covariance of the first
    state, to zero. A number stands for a multiple of the identity, and a flat list for a diagonal.
    A cross weight N adds 2xᵀNu to the cost. With G, the noise is Gw, which enters as Bu does.
    With E, the plant is Ex⁺ = Ax + Bu + Gw; there, without G, w adds to x⁺ itself.

    `track` has the states that a set-point commands, by name or by number from 0. `load` is the
    variance of a sample's change in an unknown input disturbance, or its intensity in continuous
    time. `input_min` and `input_max` are the actuator's saturation limits, which both ends know.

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
        self.track = tracked_states(track, self.state_names)
        self.load = disturbance_variances(load, states, inputs)
        self.input_min, self.input_max = saturation_limits(input_min, input_max, inputs)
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


def is_continuous(time: Any) -> bool:
    spelling = _text("time", time).strip().lower()
    if spelling not in _TIMES:
        raise unknown_name("time", time, _TIMES)
    return spelling == "continuous"


def sample(A: Floats, B: Floats, W: Floats, dt: float) -> tuple[Floats, Floats, Floats]:
    """e^(A·dt), ∫e^(As)·B ds and ∫e^(As)·W·e^(Aᵀs) ds, over s from 0 to dt.

    Van Loan's formula contains e^(−A·dt), which overflows on a stiff plant. So it is applied to
    a short step, and the step is doubled.
    """
    from scipy.linalg import expm, matrix_balance

    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers that it never uses.
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, W = B / scale[:, None], W / np.outer(scale, scale)
    size = len(A)
    doublings = max(0, math.frexp(abs(np.linalg.eigvals(A)).max() * dt)[1])
    step = math.ldexp(dt, -doublings)

    noise_size = abs(W).max() or 1.0
    blocks = expm(np.block([[-A * step, W / noise_size], [np.zeros_like(A), A.T * step]]))
    transition = blocks[size:, size:].T
    noise = transition @ blocks[:size, size:] * (noise_size * step)
    hold = expm(np.block([[A * step, np.eye(size)], [np.zeros((size, 2 * size))]]))
    gain = hold[:size, size:] @ B * step

    for _ in range(doublings):
        gain = gain + transition @ gain
        noise = noise + transition @ noise @ transition.T
        transition = transition @ transition
    return (
        transition * scale[:, None] / scale,
        gain * scale[:, None],
        (noise + noise.T) / 2 * np.outer(scale, scale),
    )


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


def tracked_states(track: Any, names: Sequence[str]) -> tuple[int, ...] | None:
    if isinstance(track, np.ndarray):
        track = track.ravel().tolist()
    elif isinstance(track, str) and track not in names:
        track = [part for part in track.strip("[] ").split(",") if part.strip()]
    entries = track if isinstance(track, list | tuple) else [] if track is None else [track]
    if len(entries) > len(names):
        raise InputError(f"track has {len(entries)} entries, and the plant {len(names)} states")
    states = tuple(_state(entry, names) for entry in entries)
    if len(set(states)) < len(states):
        raise InputError("track names a state twice")
    return states or None


def bare_name(name: str) -> str:
    """Without its unit, as "angle" is for "Angle (rad)"."""
    return re.split(r"[(\[]", name, maxsplit=1)[0].strip().casefold()


def disturbance_variances(load: Any, states: int, inputs: int) -> Floats | None:
    if (variances := _for_each_input("load", load, inputs)) is None or not variances.any():
        return None
    if variances.min() < 0:
        raise InputError(f"load is a variance, so it cannot be {variances.min():g}")
    if states + np.count_nonzero(variances) > MAX_STATES:
        raise InputError(f"load adds a state for each input, and the limit is {MAX_STATES} in all")
    return variances


def saturation_limits(least: Any, most: Any, inputs: int) -> tuple[Floats | None, Floats | None]:
    low, high = (
        _for_each_input("input_min", least, inputs),
        _for_each_input("input_max", most, inputs),
    )
    for key, limit, sign in (("input_min", low, -1), ("input_max", high, 1)):
        if limit is not None and (sign * limit < 0).any():
            raise InputError(
                f"{key} must leave room for an input of 0: it is in the model's units, which "
                "count from the operating input"
            )
    if low is not None and high is not None and (low == high).any():
        raise InputError("input_min must lie below input_max")
    return low, high


def _state(entry: Any, names: Sequence[str]) -> int:
    if isinstance(entry, str):
        found = [state for state, name in enumerate(names) if name == entry.strip()]
        found = found or [s for s, name in enumerate(names) if bare_name(name) == bare_name(entry)]
        if len(found) > 1:
            raise InputError(f"track: {entry!r:.60} names {len(found)} states; give its number")
        if found:
            return found[0]
        if not (number := re.fullmatch(r"x?([0-9]{1,9})", entry.strip())):
            raise InputError(f"track has an {unknown_name('state', entry[:60], names)}")
        entry = int(number[1])
    if not isinstance(entry, Real):
        raise InputError(f"track takes the names or numbers of states, not {entry!r:.60}")
    return whole_number("track counts the states from 0, so each", entry, 0, len(names) - 1)


def _for_each_input(key: str, value: Any, inputs: int) -> Floats | None:
    return None if value is None else np.array(one_or_each(key, flat_list(key, value), inputs))
