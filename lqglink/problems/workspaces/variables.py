"""What every reader gives. A variable loads only when asked for, since others may be gigabytes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.problems.sizes import refuse_if_large
from lqglink_common.design import MAX_STATES
from lqglink_common.errors import InputError

MAX_BYTES = 32 * MAX_STATES**2  # for one variable, which a sparse, complex matrix stays within


@dataclass(frozen=True)
class Other:
    """Neither numbers nor text."""

    what: str


STRUCT, CELLS = Other("a struct"), Other("a cell array")

Value = NDArray[Any] | list[str] | Other
Scope = dict[str, Callable[[], Value]]


@dataclass
class Workspace:
    loose: Scope = field(default_factory=dict)
    structs: dict[str, Scope] = field(default_factory=dict)  # those of one element
    objects: dict[str, str] = field(default_factory=dict)  # each one's class, or "" if not known


def an_object(class_name: str) -> Other:
    return Other(f"an object of class {class_name}")


def too_large(name: str) -> InputError:
    return InputError(f"{name} is too large; the limit is {MAX_STATES} states")


def texts_in(cells: Iterable[Value]) -> Value:
    """A cell array counts as text if each cell is one line."""
    lines = []
    for cell in cells:
        if not isinstance(cell, list) or len(cell) > 1:
            return CELLS
        lines.append("".join(cell))
    return lines


def dense(name: str, shape: tuple[int, ...], rows: Any, columns: Any, values: Any) -> NDArray[Any]:
    refuse_if_large(name, shape)
    matrix = np.zeros(shape, np.result_type(values, np.float64))
    matrix[rows, columns] = values
    return matrix
