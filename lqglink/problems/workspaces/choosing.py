"""Which variables of a workspace make the problem, and a notice that says so.

A field of a struct goes by a name such as `plant.A`.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from lqglink.problems import matrices
from lqglink.problems.keys import KEYS, key_for, saved_keys
from lqglink.problems.workspaces.variables import Other, Workspace
from lqglink_common.errors import InputError, unknown_name

_TEXT_KEYS = ("time", "name", "description", "state_names", "input_names")
_MEANINGS = {
    "W": "process noise",
    "Q": "state weight",
    "R": "input weight",
    "Phi": "input weight",
    "N": "cross weight",
    "G": "noise input",
    "E": "descriptor",
    "V": "measurement noise",
    "X0": "covariance of the first state",
    "dt": "sample time",
}
_MODELS = ("", "ss", "tf", "zpk", "idss", "idtf", "genss", "uss", "sparss")  # classes of object
_TWIN = re.compile(r"(?:.*\.)?([ABCQRWV])_?([cdn])")  # such as Ad
_HOW_TO_CHOOSE = "--use KEY=NAME and --ignore NAME choose the variables"
_HOW_TO_SAVE = (
    "a MATLAB object such as `ss` cannot be read outside MATLAB; save its matrices instead: "
    "[A,B,C,D] = ssdata(sys); save('plant.mat','A','B'), and pass --dt, with --time continuous "
    "if the model is continuous"
)


class Choice:
    """`fields` are the problem's keys, apart from those that are `given` as options."""

    def __init__(
        self,
        workspace: Workspace,
        use: Mapping[str, str],
        ignore: Collection[str],
        given: Mapping[str, Any],
    ) -> None:
        self.fields: dict[str, Any] = {}
        self._names: dict[str, str] = {}  # by key
        self._left_alone: list[str] = []
        self._workspace, self._given = workspace, given
        self._loaders = dict(workspace.loose)
        for struct, fields in workspace.structs.items():
            self._loaders |= {f"{struct}.{name}": load for name, load in fields.items()}
        self._load = cache(lambda name: self._loaders[name]())
        self._use = {self._key(key): self._variable(name) for key, name in use.items()}
        barred = {*self._use.values(), *(name for each in ignore for name in self._matches(each))}
        self._free = [name for name in self._loaders if name not in barred]
        self._choose(self._home())

    @property
    def notice(self) -> str:
        fields, names = self.fields, self._names
        read = [self._described(key) for key in (*KEYS, "D") if key in names]
        parts = [f"Read {', '.join(read)}."]
        if np.size(fields["B"]) == 1 < np.size(fields["A"]):
            parts.append(f"{names['B']} is one number, and is taken for that times the identity.")
        if {"Q", "R"} <= names.keys() and "W" not in fields | dict(self._given):
            parts.append(
                f"If {names['Q']} and {names['R']} are a filter's noise covariances, pass "
                f"--use W={names['Q']},V={names['R']}."
            )
        if self._left_alone:
            parts.append(f"Left alone: {'; '.join(self._left_alone)}.")
        return " ".join([*parts, f"{_HOW_TO_CHOOSE}."])

    def advised(self, error: InputError) -> InputError:
        """For a refusal of these fields, which may be due to a stray variable."""
        key = str(error).partition(" ")[0]
        if key == "D" and "V" in self._names:
            key = "V"
        return _advised(error, key, self._names[key]) if key in self._names else error

    def _key(self, spelling: str) -> str:
        if (key := key_for(spelling)) is None:
            raise unknown_name("key", spelling, KEYS)
        return key

    def _matches(self, name: str) -> list[str]:
        """A plain name stands for a struct's field too, and a struct's for all of them."""
        found = [each for each in self._loaders if name in (each, *each.split("."))]
        if not found:
            raise unknown_name("variable", name, list(self._loaders)[:50])
        return found

    def _variable(self, name: str) -> str:
        if name not in self._loaders and len(found := self._matches(name)) > 1:
            raise InputError(f"{name} may be any of {', '.join(found[:9])}; name one in --use")
        return name if name in self._loaders else found[0]

    def _keys_in(self, struct: str, is_capital: bool | None = None) -> dict[str, str]:
        """The free variables that go by a key, among the loose ones if `struct` is empty."""
        names = {name.rpartition(".")[2]: name for name in self._free if _struct_of(name) == struct}
        return {key: names[spelling] for key, spelling in saved_keys(names, is_capital).items()}

    def _home(self) -> str:
        """The struct that holds the plant, or nothing for the loose variables."""
        if "A" in self._use:
            return _struct_of(self._use["A"])
        needed = {"A", "B"} - self._use.keys()
        loose, objects = self._keys_in(""), self._workspace.objects
        plants = [name for name in self._workspace.structs if needed <= self._keys_in(name).keys()]
        models = [
            name for name, kind in objects.items() if kind in _MODELS and name in ("", *self._free)
        ]
        has_loose = needed <= loose.keys()
        if has_loose and not ((plants or models) and self._is_scalar(loose["A"])):
            self._left_alone += [f"the plant in {name} (--use A={name}.A)" for name in plants]
            self._left_alone += [f"the object {name}" for name in models if name]
            return ""
        strays = f"{loose['A']} and {loose.get('B', 'B')}" if has_loose else ""
        if len(plants) > 1:
            raise InputError(
                f"the structs {', '.join(plants)} each hold a plant; choose one, as with "
                f"--use A={self._keys_in(plants[0])['A']}, or --ignore the others"
            )
        if plants:
            self._left_alone += [f"the loose {strays}"] * has_loose
            return plants[0]
        if models or objects:
            advice = (
                f". If the numbers {strays} are the plant, name them with --use A={loose.get('A')}"
            )
            raise InputError(_HOW_TO_SAVE + advice * has_loose)
        held = ", ".join(self._workspace.loose)[:200] or "nothing"
        advice = next(iter(self._twins()), "") or "--use A=NAME,B=NAME names them"
        raise InputError(f"A and B are needed, but the file holds {held}; {advice}")

    def _is_scalar(self, name: str) -> bool:
        with suppress(InputError):
            return isinstance(value := self._load(name), np.ndarray) and value.size == 1
        return False

    def _choose(self, home: str) -> None:
        plant = self._use.get("A") or self._keys_in(home)["A"]
        is_capital = not plant.rpartition(".")[2].islower()
        names = self._keys_in("", is_capital) | self._keys_in(home, is_capital) | self._use
        if "R" in names.keys() | self._given.keys() and "Phi" not in self._use:
            names.pop("Phi", None)  # Next to R it is more likely a transition matrix.
        elif "Phi" in self._use:
            names.pop("R", None)
        if "B" not in names:
            raise InputError("B is missing; --use B=NAME names it")
        if "dt" not in self._use:
            names.pop("dt", None)
        doubtful = [key for key in ("G", "N", "E", "D") if key in names.keys() - self._use.keys()]
        for key, name in names.items():
            if key not in self._given and key not in doubtful:
                self._take(key, name)
        self._leave_eigenvectors()
        for key in doubtful:
            if key not in self._given:
                self._take_if_it_fits(key, names[key])
        self._take_sample_times(home)
        self._left_alone += self._twins()

    def _take(self, key: str, name: str) -> None:
        is_chosen = key in ("A", "B") or key in self._use
        try:
            value = self._load(name)
        except InputError as error:
            if key in _TEXT_KEYS and not is_chosen:  # Too large or odd to be meant for us.
                return
            raise _advised(error, key, name) from None
        if not isinstance(value, Other) and len(np.ravel(value)) == 0:
            what = "empty"
        elif isinstance(value, list) and key in _TEXT_KEYS:
            lines = [line.rstrip() for line in value]
            self._keep(key, name, lines if key.endswith("_names") else " ".join(lines))
            return
        elif isinstance(value, np.ndarray) and key not in _TEXT_KEYS:
            self._keep(key, name, value)
            return
        else:
            what = (
                value.what
                if isinstance(value, Other)
                else "text"
                if key not in _TEXT_KEYS
                else "numbers"
            )
        if is_chosen:
            raise _advised(InputError(f"{name} is {what}, and so cannot be {key}"), key, name)
        if key not in _TEXT_KEYS and what != "empty":
            self._left_alone.append(f"{name}, which is {what}")

    def _keep(self, key: str, name: str, value: Any) -> None:
        self.fields[key], self._names[key] = value, name

    def _numbers(self, name: str) -> Any:
        """None for anything that is not a matrix of ours."""
        with suppress(InputError):
            if isinstance(value := self._load(name), np.ndarray):
                return value
        return None

    def _is_spectrum(self, value: Any) -> bool:
        """Whether it is A's eigenvalues on a diagonal, as `eig` gives them."""
        A = self.fields["A"]
        if value is None or not (
            A.ndim == 2 and value.shape == A.shape == A.T.shape and len(A) > 1
        ):
            return False
        if not np.isfinite(A).all() or (value != np.diag(np.diag(value))).any():
            return False
        return bool(np.allclose(np.poly(np.diag(value)), np.poly(A), 1e-8, 0))

    def _leave_eigenvectors(self) -> None:
        A, V = self.fields["A"], self.fields.get("V")
        if V is None or "V" in self._use or V.shape != A.shape:
            return
        for name in self._free:
            is_diagonal = name in ("D", "E", "L", "d", "e") and self._is_spectrum(
                D := self._numbers(name)
            )
            if is_diagonal and np.allclose(A @ V, V @ D, 0, 1e-8 * abs(A).max()):
                self._left_alone.append(f"{self._names.pop('V')}, which holds A's eigenvectors")
                del self.fields["V"]
                return

    def _take_if_it_fits(self, key: str, name: str) -> None:
        """These letters are just as often a count, gravity or a modulus."""
        value, known = self._numbers(name), self.fields | dict(self._given)
        if key == "D":
            if "V" in known:
                self._take(key, name)
        elif value is not None and _fits(key, value, known) and not self._is_spectrum(value):
            self._keep(key, name, value)
        elif name.rpartition(".")[2] == key:
            self._left_alone.append(f"{name}, which does not look like the {_MEANINGS[key]}")

    def _take_sample_times(self, home: str) -> None:
        """MATLAB marks a continuous model by Ts = 0, and an unknown sample time by -1."""
        names = [self._use["dt"]] if "dt" in self._use else []
        for struct in dict.fromkeys([home, ""]):
            own = [
                n
                for n in self._free
                if _struct_of(n) == struct and key_for(n.rpartition(".")[2]) == "dt"
            ]
            names += sorted(own, key=lambda name: name.rpartition(".")[2] != "dt")
        times = {}
        for name in names:
            if self._is_scalar(name):
                times[name] = self._numbers(name).item()
            elif name != self._use.get("dt"):
                self._left_alone.append(f"{name}, which is not one number")
        for name, time in times.items():
            if time in (0, -1):
                if self._names.get("dt") == name:
                    del self.fields["dt"], self._names["dt"]
                if "time" not in self.fields | dict(self._given):
                    self._keep("time", f"{name} = {time:g}", "discrete" if time else "continuous")
            elif "dt" not in self.fields:
                self._keep("dt", name, time)
            elif np.any(time != self.fields["dt"]):
                self._left_alone.append(
                    f"{name} = {time:g}, a second sample time (--use dt={name})"
                )

    def _twins(self) -> list[str]:
        groups: dict[str, dict[str, str]] = {}
        for found in filter(None, map(_TWIN.fullmatch, self._free)):
            key = {"Qn": "W", "Rn": "V"}.get(found[1] + found[2], found[1])
            groups.setdefault(found[2], {}).setdefault(key, found[0])
        return [
            f"{', '.join(group.values())} (to take {'them' if len(group) > 1 else 'it'}, pass "
            f"--use {','.join(f'{key}={name}' for key, name in group.items())})"
            for group in groups.values()
        ]

    def _described(self, key: str) -> str:
        name = self._names[key]
        meaning = self.fields[key] if key == "time" else _MEANINGS.get(key, key)
        return name if meaning == name.rpartition(".")[2] else f"{name} ({meaning})"


def _struct_of(name: str) -> str:
    return name.rpartition(".")[0]


def _fits(key: str, value: Any, known: Mapping[str, Any]) -> bool:
    with suppress(InputError):
        states = len(matrices.square("A", known["A"]))
        inputs = matrices.with_states_along(0, "B", known["B"], states).shape[1]
        shape = value.shape if value.ndim != 1 else (len(value), 1)
        if states == 1 or len(shape) != 2 or shape[0] != states:
            return False
        if key == "G":
            return matrices.numbers("W", known.get("W", 1.0)).size in (1, shape[1], shape[1] ** 2)
        return bool(shape[1] == (inputs if key == "N" else states))
    return False


def _advised(error: InputError, key: str, name: str) -> InputError:
    other = f"--use {key}=NAME takes another variable"
    ways = other if key in ("A", "B") else f"--ignore {name} leaves it out, and {other}"
    return InputError(f"{error}. If {name} is a stray, {ways}")


def parse_use(use: Mapping[str, str] | str | None) -> dict[str, str]:
    if isinstance(use, str):
        pairs = [pair.split("=") for pair in parse_ignore(re.sub(r"\s*=\s*", "=", use))]
        if all(len(pair) == 2 for pair in pairs) and len(dict(pairs)) == len(pairs):
            return dict(pairs)
    elif isinstance(use, Mapping | None) and all(
        isinstance(s, str) for p in (use or {}).items() for s in p
    ):
        return dict(use or {})
    raise InputError(f"--use takes each key once with its variable, such as A=Ad,B=Bd; not {use!r}")


def parse_ignore(ignore: Iterable[str] | str | None) -> list[str]:
    names = ignore.replace(",", " ").split() if isinstance(ignore, str) else ignore or []
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise InputError(f"--ignore takes the names of variables, such as V,W; not {ignore!r}")
    return list(names)
