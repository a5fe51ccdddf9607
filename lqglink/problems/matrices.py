"""Turning what a user wrote into a checked matrix."""

import math
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from lqglink.problems.expressions import may_be_thousands, may_be_wrapped, parse_matrix
from lqglink.problems.sizes import ragged, refuse_if_large
from lqglink_common.arrays import Floats
from lqglink_common.errors import InputError

MAX_MAGNITUDE = 1e100

_LONGEST_ENTRY = 100  # characters, for one such as "pi/2" within a list

# Round-off: this share of a diagonal entry, which covers single precision, plus this share of
# the largest one.
_OWN_ROUND_OFF = 1e-6
_SHARED_ROUND_OFF = 1e-13
_FOUR_DIGITS = 5e-4  # The most that rounding to those can change an entry by, as a share of it.


def numbers(key: str, value: Any) -> Floats:
    """A finite array of at most two dimensions, from lists, arrays or MATLAB's notation."""
    if isinstance(value, str):
        value = parse_matrix(key, value)
    if isinstance(value, list | tuple):
        value = _even_rows(key, value)
    elif hasattr(value, "toarray"):
        refuse_if_large(key, value.shape)
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{key} is ragged: each entry of a row must be one number") from None
    refuse_if_large(key, array.shape)
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{key} is complex; give a real state-space model")
    if array.dtype.kind not in "iufcb" or isinstance(value, bool):
        raise InputError(f"{key} must be a number or a matrix of numbers")
    if array.ndim > 2 or array.size == 0:
        raise InputError(f"{key} must be a matrix, but its shape is {array.shape}")
    array = np.array(array.real, dtype=np.float64, order="C")
    for bad in np.argwhere(~(abs(np.atleast_2d(array)) <= MAX_MAGNITUDE))[:1]:
        raise InputError(
            f"{key} has {np.atleast_2d(array)[tuple(bad)]} in row {bad[0] + 1}, column "
            f"{bad[1] + 1}; entries must be finite (no NaN) and within ±{MAX_MAGNITUDE:g}"
        )
    return array


def flat_list(key: str, value: Any) -> tuple[float, ...]:
    array = numbers(key, value)
    if array.ndim == 2 and 1 not in array.shape:
        raise InputError(f"{key} takes one number or a flat list, but it is {shape_text(array)}")
    return tuple(array.ravel().tolist())


def number_list(name: str, text: str) -> list[float]:
    """From the text of the command-line option `name`."""
    try:
        return [float(part) for part in text.strip("[] ").replace(",", " ").split() or [""]]
    except ValueError:
        raise InputError(f"{name} takes numbers with commas between them, not {text!r}") from None


def shape_text(array: Floats) -> str:
    return "×".join(map(str, array.shape)) if array.ndim == 2 else f"a list of {array.size}"


def square(key: str, value: Any) -> Floats:
    array = numbers(key, value)
    if array.size == 1:
        return array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(f"{key} must be square, but it is {shape_text(array)}")
    return array


def with_states_along(axis: int, key: str, value: Any, states: int) -> Floats:
    """B (axis 0) or C (axis 1). A flat list is one input or output; a scalar multiplies I."""
    array = _numbers_or_list(key, value, states)
    if array.size == 1:
        return array.item() * np.eye(states)
    if array.ndim == 1 or (states > 1 and array.shape[axis] == 1 and array.size == states):
        if states == 1 or array.size == states:
            return array.reshape((states, -1) if axis == 0 else (-1, states))
    elif array.shape[axis] == states:
        return array
    side = ("rows", "columns")[axis]
    raise InputError(f"{key} must have {states} {side} to match A, but it is {shape_text(array)}")


def of_size(key: str, value: Any, size: int) -> Floats:
    """A scalar multiplies I, and a flat list is the diagonal."""
    array = _numbers_or_list(key, value, size)
    if array.size == 1:
        array = array.item() * np.eye(size)
    elif array.size == size and size in array.shape:
        array = np.diag(array.ravel())
    if array.shape != (size, size):
        raise InputError(
            f"{key} must be {size}×{size}, a list of {size} for its diagonal, or one number, "
            f"but it is {shape_text(array)}"
        )
    return array


def semidefinite(
    key: str, value: Any, size: int, notices: list[str], *, definite: bool = False
) -> Floats:
    """A weight or covariance."""
    array = of_size(key, value, size)
    if may_be_thousands(value):
        notices.append(f"{key} = {value!r} is read as a diagonal, and not as one number.")
    diagonal = abs(np.diag(array))
    slack = _OWN_ROUND_OFF * diagonal + _SHARED_ROUND_OFF * abs(array).max() + 1e-300
    unit = np.outer(np.sqrt(slack), np.sqrt(slack))
    for row, column in np.argwhere(abs(array - array.T) > 2 * unit)[:1]:
        raise InputError(
            f"{key} must be symmetric, but entry ({row + 1}, {column + 1}) is "
            f"{array[row, column]:g} and entry ({column + 1}, {row + 1}) is {array[column, row]:g}"
        )
    array = (array + array.T) / 2
    indefinite = np.linalg.eigvalsh(array / unit)[0] < -size
    if indefinite and not definite and (rounding := _rounding(array)) is not None:
        notices.append(
            f"{key} has the eigenvalue {np.linalg.eigvalsh(array)[0]:.2g}, as rounding to four "
            "digits can cause, so the nearest semidefinite matrix is used."
        )
        indefinite, unit = False, rounding
    if indefinite or (definite and _least_correlation_eigenvalue(array) < 1e-14):
        raise InputError(
            f"{key} must be positive {'definite' if definite else 'semidefinite'}, but it is "
            f"{'indefinite' if indefinite else 'singular'}, with the eigenvalue "
            f"{np.linalg.eigvalsh(array)[0]:.4g}"
        )
    if _least_correlation_eigenvalue(array) < -1e-14:
        values, vectors = np.linalg.eigh(array / unit)
        array = unit * ((vectors * np.maximum(values, 0)) @ vectors.T)
    return (array + array.T) / 2


def is_cost(Q: Floats, N: Floats, R: Floats) -> bool:
    """Whether xᵀQx + uᵀRu + 2xᵀNu is never below zero, give or take rounding."""
    matrix = np.block([[Q, N], [N.T, R]])
    return _least_correlation_eigenvalue(matrix) > -_OWN_ROUND_OFF or _rounding(matrix) is not None


def is_singular(matrix: Floats) -> bool:
    """Whatever the units of its rows and columns."""
    for axis in (0, 1):
        matrix = matrix / (abs(matrix).max(axis=axis, keepdims=True) + 1e-300)
    return not np.linalg.cond(matrix) < 1e13


def _numbers_or_list(key: str, value: Any, length: int) -> Floats:
    array = numbers(key, value)
    return array.ravel() if array.size == length and may_be_wrapped(value) else array


def _rounding(matrix: Floats) -> Floats | None:
    """How far four digits may have moved each entry, if that explains why it is indefinite."""
    slack, largest = _FOUR_DIGITS * np.diag(matrix) + 1e-300, abs(matrix).max()
    if slack.min() < 0:
        return None
    # MATLAB shows four decimals, after taking out a power of ten from a large or small matrix.
    place = 1e-4 * (1 if 1e-3 <= largest < 1e3 else 10.0 ** math.floor(math.log10(largest)))
    if np.allclose(matrix / place, np.round(matrix / place), 0, 1e-6):
        slack += place / 2
    unit = np.outer(np.sqrt(slack), np.sqrt(slack))
    return unit if np.linalg.eigvalsh(matrix / unit)[0] > -2 * math.sqrt(len(matrix)) else None


def _least_correlation_eigenvalue(matrix: Floats) -> float:
    scale = np.sqrt(abs(np.diag(matrix)))
    scale[scale == 0] = 1e-100
    return float(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0])


def _even_rows(key: str, rows: list[Any] | tuple[Any, ...]) -> list[Any]:
    refuse_if_large(key, (len(rows),))
    nested = [isinstance(row, list | tuple) or np.ndim(row) > 0 for row in rows]
    if not any(nested):
        return [_entry(key, entry) for entry in rows]
    for number, row in enumerate(rows, start=1):
        if not nested[number - 1]:
            raise InputError(f"{key} is ragged: row {number} is not a list like the others")
        refuse_if_large(key, (len(row),))
        if len(row) != len(rows[0]):
            raise ragged(key, number, len(row), len(rows[0]))
    return [[_entry(key, entry) for entry in row] for row in rows]


def _entry(key: str, entry: Any) -> Any:
    if isinstance(entry, np.ndarray | np.generic | complex) and not isinstance(entry, str):
        return entry
    if isinstance(entry, str | Real) and not isinstance(entry, bool):
        with suppress(ValueError, OverflowError):
            return float(entry)
    is_short_text = isinstance(entry, str) and len(entry) < _LONGEST_ENTRY
    if is_short_text and (parsed := parse_matrix(key, entry)).size == 1:
        return parsed.item()
    raise InputError(f"{key} holds {entry!r:.40}, which is not a number")
