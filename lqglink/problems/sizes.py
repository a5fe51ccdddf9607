"""Refusing a matrix by its shape alone."""

from lqglink_common.design import MAX_STATES
from lqglink_common.errors import InputError


def ragged(key: str, row: int, entries: int, first: int) -> InputError:
    return InputError(f"{key} is ragged: row {row} has {entries} entries and row 1 has {first}")


def refuse_if_large(key: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_STATES:
        raise InputError(
            f"{key} has {max(shape)} rows or columns; the limit is {MAX_STATES} states, inputs "
            "or outputs, so reduce the model"
        )
