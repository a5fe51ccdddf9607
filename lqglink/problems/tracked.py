"""The key `track`: which states and outputs a set-point commands, from their names or numbers.

Outputs are numbered after the states, as in a `Model`. A number that a user gives means a state.
"""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lqglink_common.errors import InputError, unknown_name, whole_number


def tracked_indices(
    track: Any, states: Sequence[str], outputs: Sequence[str]
) -> tuple[int, ...] | None:
    if isinstance(track, np.ndarray):
        track = track.ravel().tolist()
    elif isinstance(track, str) and track not in (*states, *outputs):
        track = _split(track)
    entries = track if isinstance(track, list | tuple) else [] if track is None else [track]
    if len(entries) > len(states):
        raise InputError(f"track has {len(entries)} entries, and the plant {len(states)} states")
    indices = tuple(_index(entry, states, outputs) for entry in entries)
    if len(set(indices)) < len(indices):
        raise InputError("track names a state or an output twice")
    return indices or None


def track_entries(
    indices: Sequence[int], states: Sequence[str], outputs: Sequence[str]
) -> list[int | str]:
    """What a problem file says for these, so that `tracked_indices` finds them again."""

    def entry(index: int) -> int | str:
        if (output := index - len(states)) < 0:
            return index
        name = outputs[output]
        is_clear = _matches(name, outputs) == [output] and not _matches(name, states)
        return name if is_clear and _number("x?", name) is None else f"y{output}"

    return [entry(index) for index in indices]


def bare_name(name: str) -> str:
    """Without its unit, as "angle" is for "Angle (rad)"."""
    return re.split(r"[(\[]", name, maxsplit=1)[0].strip().casefold()


def _split(text: str) -> list[str]:
    """Brackets may stand around the list, and also end a name such as python-control's y[0]."""
    text = text.strip()
    is_name_last = re.search(r"\w\[\d+\]$", text) and not text.startswith("[")
    return [
        part for part in (text if is_name_last else text.strip("[] ")).split(",") if part.strip()
    ]


def _index(entry: Any, states: Sequence[str], outputs: Sequence[str]) -> int:
    if isinstance(entry, str):
        if (state := _named(entry, states, "state")) is not None:
            return state
        if (number := _number("x?", entry)) is None:
            return len(states) + _output(entry, states, outputs)
        entry = number
    if not isinstance(entry, Real):
        raise InputError(f"track takes names, or the numbers of states, not {entry!r:.60}")
    return whole_number("track counts the states from 0, so each", entry, 0, len(states) - 1)


def _output(entry: str, states: Sequence[str], outputs: Sequence[str]) -> int:
    # python-control's own default name is y[0].
    number = _number("y", re.sub(r"\[(\d+)\]", r"\1", entry))
    is_default = number is not None and entry.strip() not in outputs
    output = number if is_default else _named(entry, outputs, "output")
    if output is None or output >= len(outputs):
        kind = "state or output" if outputs else "state"
        raise InputError(f"track has an {unknown_name(kind, entry[:60], [*states, *outputs])}")
    return output


def _named(entry: str, names: Sequence[str], kind: str) -> int | None:
    if len(found := _matches(entry, names)) > 1:
        instead = "its number" if kind == "state" else f"its default name, such as y{found[0]}"
        raise InputError(f"track: {entry!r:.60} names {len(found)} {kind}s; give {instead}")
    return found[0] if found else None


def _matches(entry: str, names: Sequence[str]) -> list[int]:
    found = [index for index, name in enumerate(names) if name == entry.strip()]
    return found or [i for i, name in enumerate(names) if bare_name(name) == bare_name(entry)]


def _number(prefix: str, entry: str) -> int | None:
    found = re.fullmatch(rf"{prefix}([0-9]{{1,9}})", entry.strip())
    return int(found[1]) if found else None
