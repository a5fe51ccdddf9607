"""A control problem: its keys checked, and its plant sampled."""

import logging
import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqglink.problems import matrices
from lqglink.problems.matrices import flat_list
from lqglink.problems.tracked import bare_name as bare_name
from lqglink.problems.tracked import track_entries, tracked_indices
from lqglink_common.arrays import Floats
from lqglink_common.design import MAX_GATE, MAX_STATES, MIN_GATE, Model
from lqglink_common.errors import InputError, one_or_each, unknown_name
from lqglink_common.reference_tracking import set_point_origin

log = logging.getLogger("lqglink")

MAX_TEXT = 10_000
_TIMES = ("discrete", "continuous")

_MANY_REJECTED = 0.002

_DEVICE_KEYS = ("operating_point", "operating_input", "outlier_gate", "projection")
RIG_KEYS = ("track", "load", "input_min", "input_max", *_DEVICE_KEYS, "full_state_names")


class Problem:
    """The plant x⁺ = Ax + Bu + w, w ~ N(0, W), with the cost xᵀQx + uᵀRu per sample.

    With `time="continuous"`, A and B describe dx/dt, W and V are intensities, and `dt` is needed.
    With V, the sensor sees y = Cx + v, v ~ N(0, V); without, it sees the state. `Phi` is the
    paper's name for R. W, Q and R default to the identity, and X0, the covariance of the first
    state, to zero. A number stands for a multiple of the identity, and a flat list for a diagonal.
    A cross weight N adds 2xᵀNu to the cost. With G, the noise is Gw, which enters as Bu does.
    With E, the plant is Ex⁺ = Ax + Bu + Gw; there, without G, w adds to x⁺ itself.

    `track` has what a set-point commands: states by name or by number from 0, and outputs by their
    `output_names`, or as y0, y1 and so on. `load` is the variance of a sample's change in an
    unknown input disturbance, or its intensity in continuous time. `input_min` and `input_max` are
    the actuator's saturation limits, which both ends know.

    `operating_point` and `operating_input` are a device's reading and input where x and u are zero.
    With them, readings, inputs and set-points are in the device's units, while `input_min` and
    `input_max` still count from the operating input. The sensor rejects a reading that is
    `outlier_gate` standard deviations from its prediction. With `projection`, a device reads the
    values `full_state_names`, and the state is that matrix times their deviations.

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
        output_names: Sequence[str] | None = None,
        operating_point: ArrayLike | None = None,
        operating_input: ArrayLike | None = None,
        outlier_gate: float | None = None,
        projection: ArrayLike | None = None,
        full_state_names: Sequence[str] | None = None,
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
        self.output_names, self.tracked_C, self.track = self._outputs(C, output_names, track)
        self.projection, self.full_state_names = self._projection(projection, full_state_names)
        readings = states if self.C is None else len(self.C)
        readings = readings if self.projection is None else self.projection.shape[1]
        self.operating_point = _for_each("operating_point", operating_point, readings)
        self.operating_input = _for_each("operating_input", operating_input, inputs)
        self.outlier_gate = _outlier_gate(outlier_gate, self.notices)
        # A source's own labels stay out of a design that has no use for them, and its fingerprint.
        self._names_are_labels = False
        self.load = disturbance_variances(load, states, inputs)
        self.input_min, self.input_max = saturation_limits(input_min, input_max, inputs)
        self._note_limits_in_device_units()
        if E is not None:
            descriptor = _descriptor(E, states)
            self.A, self.B = _divided(descriptor, self.A), _divided(descriptor, self.B)
            inlet = None if inlet is None else _divided(descriptor, inlet)
        if inlet is not None:
            self.W = _passed_through(inlet, self.W)
        if is_continuous(time):
            self._sample()
        set_point_origin(model_of(self))  # Refuse now what the first set-point would.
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
            return None, None
        if C is None:
            self.notices.append("V is given without C, so C is assumed to be the identity.")
        output = matrices.with_states_along(1, "C", 1.0 if C is None else C, len(self.A))
        return output, self._weight("V", V, len(output))

    def _outputs(
        self, C: Any, names: Any, track: Any
    ) -> tuple[tuple[str, ...] | None, Floats | None, tuple[int, ...] | None]:
        """Their names, C where it serves `track` alone, and the tracked indices."""
        states, rows = len(self.A), self.C
        if rows is None and C is not None:
            # An unused C may be anything, as in a workspace where it is a capacitance.
            with suppress(InputError) if names is None else nullcontext():
                rows = matrices.with_states_along(1, "C", C, states)
        if rows is None and names is not None:
            raise InputError("output_names names the rows of C, and there is no C")
        labels = _names("output_names", names, "y", 0 if rows is None else len(rows))
        indices = tracked_indices(track, self.state_names, labels)
        is_for_track = self.C is None and max(indices or [0]) >= states
        if self.C is None and C is not None:
            use = "only defines what is tracked" if is_for_track else "is unused"
            self.notices.append(
                f"C is given without V, so the full state is being measured and C {use}. "
                "Give V, the measurement noise, to measure y = Cx + v."
            )
        return None if names is None else labels, rows if is_for_track else None, indices

    def _projection(self, matrix: Any, names: Any) -> tuple[Floats | None, tuple[str, ...] | None]:
        if matrix is None:
            if names is not None:
                raise InputError("full_state_names names the columns of projection; give that too")
            return None, None
        if self.C is not None:
            raise InputError(
                "with projection the sensor reads the state, so V cannot be given; to measure "
                "outputs, start from the problem file that has every state"
            )
        projection = matrices.with_states_along(0, "projection", matrix, len(self.A))
        return projection, _names("full_state_names", names, "x", projection.shape[1])

    def _note_limits_in_device_units(self) -> None:
        """Limits such as 0 to 100, or ±12, may well be the device's own."""
        if self.operating_input is None:
            return
        far = np.full(len(self.input_names), math.inf)
        least = -far if self.input_min is None else self.input_min
        most = far if self.input_max is None else self.input_max
        is_round = (least == 0) | (most == 0) | ((least == -most) & (most < far))
        for index in np.flatnonzero(is_round & (self.operating_input != 0))[:1]:
            offset = self.operating_input[index]
            self.notices.append(
                f"input_min and input_max count from operating_input, so the device may be given "
                f"from {offset + least[index]:g} to {offset + most[index]:g} at "
                f"{self.input_names[index]}. If they are the device's own limits, subtract "
                f"{offset:g} from each."
            )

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
    fields = {field: getattr(problem, field) for field in Model.__dataclass_fields__}
    has_outputs = problem.C is not None or problem.tracked_C is not None
    tracks_output = max(problem.track or [0]) >= len(problem.A)
    needs_names = tracks_output or any(fields[key] is not None for key in _DEVICE_KEYS)
    if not has_outputs or (problem._names_are_labels and not needs_names):
        fields["output_names"] = None
    return Model(**fields)


def problem_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """The keys of the problem whose model has these fields. A problem's own keys pass unchanged."""
    if "tracked_C" not in fields:
        return fields
    model, fields = Model(**fields), dict(fields)
    if (outputs := fields.pop("tracked_C")) is not None:
        fields["C"] = outputs
    if model.track:
        fields["track"] = track_entries(model.track, model.state_names, model.output_labels)
    return fields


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


def disturbance_variances(load: Any, states: int, inputs: int) -> Floats | None:
    if (variances := _for_each("load", load, inputs)) is None or not variances.any():
        return None
    if variances.min() < 0:
        raise InputError(f"load is a variance, so it cannot be {variances.min():g}")
    if states + np.count_nonzero(variances) > MAX_STATES:
        raise InputError(f"load adds a state for each input, and the limit is {MAX_STATES} in all")
    return variances


def saturation_limits(least: Any, most: Any, inputs: int) -> tuple[Floats | None, Floats | None]:
    low, high = (
        _for_each("input_min", least, inputs),
        _for_each("input_max", most, inputs),
    )
    for key, limit, sign in (("input_min", low, -1), ("input_max", high, 1)):
        if limit is not None and (sign * limit < 0).any():
            raise InputError(
                f"{key} must leave room for an input of 0: it is in the model's units, which "
                "count from the operating input, so subtract that from the device's limit"
            )
    if low is not None and high is not None and (low == high).any():
        raise InputError("input_min must lie below input_max")
    return low, high


def _outlier_gate(gate: Any, notices: list[str]) -> float | None:
    if gate is None:
        return None
    value = matrices.numbers("outlier_gate", gate)
    if value.size != 1 or not MIN_GATE <= value.item() <= MAX_GATE:
        raise InputError(
            f"outlier_gate must be one number of standard deviations from {MIN_GATE:g} to "
            f"{MAX_GATE:,.0f}, such as 6, not {gate!r:.40}; leave it out for no gate"
        )
    if (share := math.erfc(value.item() / math.sqrt(2))) > _MANY_REJECTED:
        notices.append(
            f"An outlier_gate of {value.item():g} also rejects {100 * share:.2g}% of good "
            "readings, which the target does not allow for. A gate of 6 rejects almost none."
        )
    return value.item()


def _for_each(key: str, value: Any, count: int) -> Floats | None:
    return None if value is None else np.array(one_or_each(key, flat_list(key, value), count))
