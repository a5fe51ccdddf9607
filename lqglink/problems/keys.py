"""The keys of a problem file, and their other spellings."""

import inspect
from collections.abc import Iterable

from lqglink.problems.problem import Problem
from lqglink.problems.rig_keys import RIG_KEYS
from lqglink_common.errors import InputError, unknown_name

KEYS = tuple(inspect.signature(Problem).parameters)
_SPELLINGS = {key.lower(): key for key in KEYS} | {"ts": "dt", "d": "D"}


def key_for(spelling: str) -> str | None:
    return _SPELLINGS.get(spelling.strip().lower())


def typed_keys(spellings: Iterable[str]) -> dict[str, str]:
    """Map each key to its spelling in a file that a person typed, where all must be keys."""
    found: dict[str, str] = {}
    for spelling in spellings:
        key = key_for(spelling)
        if key is None:
            raise unknown_name("key", spelling, KEYS)
        if key in found:
            raise InputError(f"{key} is given twice, as {found[key]!r} and {spelling!r}")
        found[key] = spelling
    return found


def saved_keys(spellings: Iterable[str], is_capital: bool | None = None) -> dict[str, str]:
    """The same for a saved workspace, where other variables lie among ours.

    There `r`, `w` and `x0` are likely a reference, a noise record and a first state. So a
    lower-case matrix counts only where the plant itself is spelt `a` and `b`. A `load` is
    likely a torque, so the keys of a rig never count.
    """
    spellings = sorted(spellings, key=lambda spelling: spelling not in KEYS)
    is_capital = "A" in spellings if is_capital is None else is_capital
    found: dict[str, str] = {}
    for spelling in spellings:
        key = key_for(spelling)
        is_stray = key in RIG_KEYS or (
            key and key[0].isupper() and spelling.islower() and is_capital
        )
        if key and not is_stray:
            found.setdefault(key, spelling)
    return found
