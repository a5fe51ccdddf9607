"""The keys of a problem that describe its rig: `track`, `load` and the input's limits."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lqglink.problems.matrices import flat_list
from lqglink_common.arrays import Floats
from lqglink_common.design import MAX_STATES
from lqglink_common.errors import InputError, one_or_each, unknown_name, whole_number

RIG_KEYS = ("track", "load", "input_min", "input_max")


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


def load_variances(load: Any, states: int, inputs: int) -> Floats | None:
    if (variances := _for_each_input("load", load, inputs)) is None or not variances.any():
        return None
    if variances.min() < 0:
        raise InputError(f"load is a variance, so it cannot be {variances.min():g}")
    if states + np.count_nonzero(variances) > MAX_STATES:
        raise InputError(f"load adds a state for each input, and the limit is {MAX_STATES} in all")
    return variances


def input_limits(least: Any, most: Any, inputs: int) -> tuple[Floats | None, Floats | None]:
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
