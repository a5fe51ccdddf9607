"""Problems from the state-space objects and transfer functions of python-control and SciPy."""

from itertools import combinations
from typing import Any

import numpy as np

from lqglink.problems.problem import Problem
from lqglink.problems.sizes import refuse_if_large
from lqglink_common.arrays import Floats
from lqglink_common.errors import InputError

_Parts = tuple[Floats, Floats, Floats, Floats]  # A, B, C and D

_NO_STATE, _A_STATE = 1e-11, 1e-6  # Between these, a direction may be either round-off or real.
_UNCLEAR = (
    "round-off hides which poles the entries of this transfer function share; give a state-space "
    "model"
)


def system_fields(system: Any, given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The keys of a problem, and notices of what was assumed."""
    system = system.to_tf() if hasattr(system, "gain") and hasattr(system, "to_tf") else system
    notices = []
    if all(hasattr(system, key) for key in ("A", "B", "C", "D", "dt")):
        fields = {key: getattr(system, key) for key in "ABCD"}
    elif all(hasattr(system, key) for key in ("num", "den", "dt")):
        fields = dict(zip("ABCD", _realised(system), strict=True))
        notices.append(_with_defaults(fields, given))
    else:
        raise InputError(
            f"cannot make a problem from a {type(system).__name__}; give an example's name, a "
            "path, a state-space object or a transfer function, or use Problem(A=..., B=...)"
        )
    labels = list(getattr(system, "output_labels", ()))
    if labels != [f"y[{output}]" for output in range(len(labels))]:
        fields["output_labels"] = labels
    # SciPy marks continuous time by None. python-control marks it by 0, and leaves it open by None.
    fields["time"] = "discrete" if system.dt else "continuous"
    fields["dt"] = system.dt if system.dt and system.dt is not True else None
    if system.dt is None and hasattr(system, "isdtime") and "time" not in given:
        notices.append(
            'With dt=None the plant is assumed continuous; if not, pass time="discrete".'
        )
    return fields, notices


def companion_state_notices(system: Any, problem: Problem, C: Floats) -> list[str]:
    """A number in `track` means a state, though the owner of a transfer function has none."""
    identity = np.eye(len(problem.A))
    states = [index for index in problem.track or () if index < len(identity)]
    if hasattr(system, "A") or all(
        state < len(C) and np.array_equal(C[state], identity[state]) for state in states
    ):
        return []
    name = problem.output_names[0] if problem.output_names else "y0"
    return [
        f"track={states[0]} means a state of the companion form and not an output, so a set-point "
        f'is not in the units of the output. To command that, name it, as in track="{name}".'
    ]


def _with_defaults(fields: dict[str, Any], given: dict[str, Any]) -> str:
    """Only the inputs and outputs mean anything, so they are what the defaults rest on."""
    notice = "The states of a transfer function are those of a companion form."
    if "Q" not in given:
        fields["Q"] = fields["C"].T @ fields["C"]
        notice += " Q was not given, so it is CᵀC, which weighs the outputs."
    if not given.keys() & {"W", "G"}:
        fields |= {"G": fields["B"], "W": 1.0}
        notice += " W was not given, so unit noise is assumed at the inputs."
    return notice


def _realised(system: Any) -> _Parts:
    from scipy.linalg import block_diag

    if hasattr(system, "isdtime"):
        entries = [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]
    else:
        entries = [[(row, system.den)] for row in np.atleast_2d(system.num)]
    parts = [_companion(*entry) for row in entries for entry in row]
    outputs, inputs = len(entries), len(entries[0])
    shift = 1.0 if system.dt else 0.0  # Sampled poles crowd around 1.
    A, B, C = (block_diag(*(part[index] for part in parts)) for index in range(3))
    B, C = B @ np.tile(np.eye(inputs), (outputs, 1)), np.repeat(np.eye(outputs), inputs, 1) @ C
    if not (B.any() and C.any()):
        raise InputError("the transfer function is a plain gain, so there is nothing to control")
    if _share_a_pole([np.linalg.eigvals(part[0]) - shift for part in parts]):
        A, B, C = _minimal_realisation(A - shift * np.eye(len(A)), B, C)
        A = A + shift * np.eye(len(A))
    return A, B, C, np.reshape([part[3] for part in parts], (outputs, inputs))


def _companion(numerator: Any, denominator: Any) -> _Parts:
    numerator, denominator = (np.trim_zeros(np.ravel(p), "f") for p in (numerator, denominator))
    order = len(denominator) - 1
    refuse_if_large("the transfer function", (order,))
    if not np.isfinite([*numerator, *denominator]).all():
        raise InputError("the transfer function's coefficients must be finite")
    if len(numerator) > order + 1:
        raise InputError("the transfer function has more zeros than poles, so it has no state")
    top = np.concatenate([np.zeros(order + 1 - len(numerator)), numerator]) / denominator[0]
    bottom = denominator[1:] / denominator[0]
    A = np.eye(order, k=-1) - np.eye(order, 1) * bottom
    return A, np.eye(order, 1), (top[1:] - top[0] * bottom)[None], top[:1]


def _share_a_pole(poles: list[Any]) -> bool:
    return any(np.isclose(p[:, None], q, 1e-4, 1e-9).any() for p, q in combinations(poles, 2))


def _minimal_realisation(A: Floats, B: Floats, C: Floats) -> tuple[Floats, Floats, Floats]:
    """Entries that share a pole must share its state, or no input could move the difference."""
    small_A, small_B, small_C = _reached(A, B, C)
    small_A, small_C, small_B = (each.T for each in _reached(small_A.T, small_C.T, small_B.T))
    sizes = abs(np.linalg.eigvals(A))
    for point in np.unique(np.maximum(sizes, 1e-9 * sizes.max() or 1.0)) * (0.6 + 0.9j):
        whole = C @ np.linalg.solve(point * np.eye(len(A)) - A, B)
        small = small_C @ np.linalg.solve(point * np.eye(len(small_A)) - small_A, small_B)
        if not np.allclose(small, whole, 1e-5, 1e-12 * abs(whole).max()):
            raise InputError(_UNCLEAR)
    return small_A, small_B, small_C


def _reached(A: Floats, B: Floats, C: Floats) -> tuple[Floats, Floats, Floats]:
    """The part of the system that B moves."""
    from scipy.linalg import matrix_balance

    with np.errstate(invalid="ignore"):
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale
    basis, fresh = np.zeros((len(A), 0)), B / (np.linalg.norm(B, axis=0) + 1e-300)
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        if ((sizes > _NO_STATE) & (sizes < _A_STATE)).any():
            raise InputError(_UNCLEAR)
        found = directions[:, sizes > _NO_STATE]
        basis, fresh = np.hstack([basis, found]), A @ found / (np.linalg.norm(A, 2) or 1.0)
    return basis.T @ A @ basis, basis.T @ B, C @ basis
