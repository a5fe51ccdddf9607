"""A workspace's variables by name, with `--use` and `--ignore` applied.

A field of a struct goes by a name such as `plant.A`.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.problems.keys import KEYS, key_for, saved_keys
from lqglink.problems.workspaces.variables import Workspace
from lqglink_common.errors import InputError, unknown_name

_MOST_LISTED = 50


class Catalogue:
    def __init__(
        self, workspace: Workspace, use: Mapping[str, str], ignore: Collection[str]
    ) -> None:
        self.workspace, self._loaders = workspace, dict(workspace.loose)
        for struct, fields in workspace.structs.items():
            self._loaders |= {f"{struct}.{name}": load for name, load in fields.items()}
        self.load = cache(lambda name: self._loaders[name]())
        self.chosen = {_key(key): self._variable(name) for key, name in use.items()}
        barred = {*self.chosen.values(), *(name for each in ignore for name in self._named(each))}
        self.free = [name for name in self._loaders if name not in barred]

    def free_in(self, struct: str) -> dict[str, str]:
        """By their own spelling. An empty `struct` stands for the loose variables."""
        return {spelling_of(name): name for name in self.free if struct_of(name) == struct}

    def keys_in(self, struct: str, is_capital: bool | None = None) -> dict[str, str]:
        names = self.free_in(struct)
        return {key: names[spelling] for key, spelling in saved_keys(names, is_capital).items()}

    def numbers(self, name: str) -> NDArray[Any] | None:
        """None for whatever cannot be a matrix of ours."""
        with suppress(InputError):
            if isinstance(value := self.load(name), np.ndarray) and value.dtype.kind in "iufcb":
                return value
        return None

    def scalar(self, name: str) -> Any:
        value = self.numbers(name)
        return None if value is None or value.size != 1 else value.item()

    def _named(self, name: str) -> list[str]:
        """A struct stands for all its fields. A field's own name will do, unless one is loose."""
        found = [each for each in self._loaders if name in (each, struct_of(each))]
        if not (found := found or [each for each in self._loaders if spelling_of(each) == name]):
            raise unknown_name("variable", name, list(self._loaders)[:_MOST_LISTED])
        return found

    def _variable(self, name: str) -> str:
        found = [name] if name in self._loaders else self._named(name)
        if len(found) > 1:
            raise InputError(
                f"{name} may be {' or '.join(found[:_MOST_LISTED])}; --use one of those"
            )
        return found[0]


def struct_of(name: str) -> str:
    return name.rpartition(".")[0]


def spelling_of(name: str) -> str:
    return name.rpartition(".")[2]


def parse_use(use: Mapping[str, str] | str | None) -> dict[str, str]:
    pairs: list[Any] = list(use.items()) if isinstance(use, Mapping) else [()] * (use is not None)
    if isinstance(use, str):
        pairs = [pair.split("=") for pair in parse_ignore(re.sub(r" ?= ?", "=", use))]
    is_text = all(len(pair) == 2 and all(isinstance(part, str) for part in pair) for pair in pairs)
    if not is_text or len(dict(pairs)) < len(pairs):
        raise InputError(f"--use takes each key once with a name, such as A=Ad,B=Bd; not {use!r}")
    return dict(pairs)


def parse_ignore(ignore: Iterable[str] | str | None) -> list[str]:
    names = ignore.replace(",", " ").split() if isinstance(ignore, str) else ignore or []
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise InputError(f"--ignore takes the names of variables, such as V,W; not {ignore!r}")
    return list(names)


def _key(spelling: str) -> str:
    if (key := key_for(spelling)) is None:
        raise unknown_name("key", spelling, KEYS)
    return key
