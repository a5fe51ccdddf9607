"""Which variables of a workspace make the problem, and a notice that says so.

Other variables may go by the same letters, so each doubtful one is checked against the plant. A
field of a struct goes by a name such as `plant.A`.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.problems import matrices
from lqglink.problems.problem import RIG_KEYS
from lqglink.problems.problem_file import KEYS, key_for, saved_keys
from lqglink.problems.workspaces.variables import Other, Value, Workspace
from lqglink_common.errors import InputError, unknown_name

_TEXT_KEYS = (
    "time",
    "name",
    "description",
    "state_names",
    "input_names",
    "output_names",
    "full_state_names",
)
_DOUBTFUL_KEYS = ("G", "N", "E")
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

_MOST_LISTED = 50

_MODELS = ("", "ss", "tf", "zpk", "idss", "idtf", "genss", "uss", "sparss")  # classes of object
_VARIANT = re.compile(r"(?:.*\.)?([ABCQRWV])_?([cdn])")  # such as Ad
_HOW_TO_SAVE = (
    "a MATLAB object such as `ss` cannot be read outside MATLAB; save its matrices instead: "
    "[A,B,C,D] = ssdata(sys); save('plant.mat','A','B'), and pass --dt, with --time continuous "
    "if the model is continuous"
)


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


class Choice:
    """`fields` are the problem's keys, apart from those that are `given` as options."""

    def __init__(self, catalogue: Catalogue, given: Mapping[str, Any]) -> None:
        self.fields: dict[str, Any] = {}
        self._names: dict[str, str] = {}  # by key
        self._catalogue, self._given = catalogue, dict(given)
        home, self._left_alone = find_plant(catalogue)
        names = {key: name for key, name in self._candidates(home).items() if key not in given}
        later = {*_DOUBTFUL_KEYS, "dt"} - catalogue.chosen.keys()
        for key in KEYS:
            if key in names.keys() - later:
                self._take(key, names[key])
        self._leave_eigenvectors()
        for key in _DOUBTFUL_KEYS:
            if key in later and spelling_of(names.get(key, "")) == key:
                self._take_if_it_fits(key, names[key])
        if "D" in names and "V" in self._known:
            self._take("D", names["D"])
        elif "D" in names and {"C", "track"} <= self._known.keys():  # An output may be tracked.
            feedthrough = catalogue.numbers(names["D"])
            if feedthrough is not None and feedthrough.size:
                self._keep("D", names["D"], feedthrough)
        self._take_sample_times(home)
        self._left_alone += variants(catalogue) + rig_variables(catalogue)

    @property
    def notice(self) -> str:
        fields, names = self.fields, self._names
        parts = [f"Read {', '.join(self._described(key) for key in (*KEYS, 'D') if key in names)}."]
        if np.size(fields["B"]) == 1 < np.size(fields["A"]):
            parts.append(f"{names['B']} is one number, and is taken for that times the identity.")
        if {"Q", "R"} <= names.keys() and "W" not in self._known:
            parts.append(
                f"If {names['Q']} and {names['R']} are a filter's noise covariances, pass "
                f"--use W={names['Q']},V={names['R']}."
            )
        if self._left_alone:
            parts.append(f"Left alone: {'; '.join(self._left_alone)}.")
        return " ".join([*parts, "--use KEY=NAME and --ignore NAME choose the variables."])

    def advised(self, error: InputError) -> InputError:
        """For a refusal of these fields, which may be due to an unrelated variable."""
        key = str(error).partition(" ")[0]
        if key == "D" and "V" in self._names:
            error, key = _advised(error, "D", self._names["D"]), "V"
        if key in self._names:
            return _advised(error, key, self._names[key])
        return InputError(f"{error}. {self.notice}")

    @property
    def _known(self) -> dict[str, Any]:
        return self.fields | self._given

    def _candidates(self, home: str) -> dict[str, str]:
        catalogue, chosen = self._catalogue, self._catalogue.chosen
        is_capital = not spelling_of(chosen.get("A") or catalogue.keys_in(home)["A"]).islower()
        # Beside a struct, lower-case names count unless they belong with a second plant.
        loose = catalogue.keys_in("", is_capital and (not home or "A" in catalogue.keys_in("")))
        names = loose | catalogue.keys_in(home, is_capital) | chosen
        if "Phi" in chosen:
            names.pop("R", None)
        elif "R" in names or "R" in self._given:
            names.pop("Phi", None)  # Next to R it is more likely a transition matrix.
        if "B" not in names:
            raise InputError("B is missing; --use B=NAME names it")
        return names

    def _take(self, key: str, name: str) -> None:
        is_needed, is_text = key in ("A", "B", *self._catalogue.chosen), key in _TEXT_KEYS
        try:
            value = self._catalogue.load(name)
        except InputError as error:
            if is_text and not is_needed:  # Too large or odd to be meant for us.
                return
            raise _advised(error, key, name) from None
        what = _kind_of(value)
        if isinstance(value, list) and value and (is_text or key == "track"):
            lines = [line.rstrip() for line in value]
            self._keep(key, name, lines if key.endswith(("_names", "track")) else " ".join(lines))
        elif what == "numbers" and not is_text:
            self._keep(key, name, value)
        elif is_needed:
            raise _advised(InputError(f"{name} is {what}, and so cannot be {key}"), key, name)
        elif not is_text and what != "empty":
            self._left_alone.append(f"{name}, which is {what}")

    def _keep(self, key: str, name: str, value: Any) -> None:
        self.fields[key], self._names[key] = value, name

    def _leave_eigenvectors(self) -> None:
        is_found = "V" in self.fields and "V" not in self._catalogue.chosen
        if is_found and are_eigenvectors(self.fields["V"], self.fields["A"], self._catalogue):
            self._left_alone.append(f"{self._names.pop('V')}, which holds A's eigenvectors")
            del self.fields["V"]

    def _take_if_it_fits(self, key: str, name: str) -> None:
        value = self._catalogue.numbers(name)
        if value is not None and fits(key, value, self._known, self._catalogue):
            self._keep(key, name, value)
        else:
            self._left_alone.append(f"{name}, which does not look like the {_MEANINGS[key]}")

    def _take_sample_times(self, home: str) -> None:
        """MATLAB marks a continuous model by Ts = 0, and an unknown sample time by -1."""
        names = []
        if "dt" in self.fields and self._catalogue.scalar(self._names["dt"]) is not None:
            names.append(self._names.pop("dt"))
            del self.fields["dt"]
        for scope in map(self._catalogue.free_in, dict.fromkeys([home, ""])):
            names += [
                scope[s]
                for s in sorted(scope, key=lambda s: (s != "dt", s != "Ts"))
                if key_for(s) == "dt"
            ]
        for name in names:
            if (time := self._catalogue.scalar(name)) is None:
                self._left_alone.append(f"{name}, which is not one number")
            elif time in (0, -1):
                # Beside another, `ts` is as likely a start. And Ad has been sampled already.
                is_mark = spelling_of(name) == "Ts" or name == names[0]
                if is_mark and "time" not in self._known and not self._names["A"].endswith("d"):
                    self._keep("time", f"{name} = {time:g}", "discrete" if time else "continuous")
            elif "dt" not in self.fields:
                self._keep("dt", name, time)
            elif np.any(time != self.fields["dt"]):
                second = f"{name} = {time:g}, a second sample time (--use dt={name})"
                self._left_alone.append(second)

    def _described(self, key: str) -> str:
        name = self._names[key]
        meaning = self.fields[key] if key == "time" else _MEANINGS.get(key, key)
        return name if meaning == spelling_of(name) else f"{name} ({meaning})"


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


def _kind_of(value: Value) -> str:
    if isinstance(value, Other):
        return value.what
    return "empty" if np.size(value) == 0 else "text" if isinstance(value, list) else "numbers"


def _advised(error: InputError, key: str, name: str) -> InputError:
    other = f"--use {key}=NAME takes another variable"
    ways = other if key in ("A", "B") else f"--ignore {name} leaves it out, and {other}"
    return InputError(f"{error}. If {name} is a stray, {ways}")


def struct_of(name: str) -> str:
    return name.rpartition(".")[0]


def spelling_of(name: str) -> str:
    return name.rpartition(".")[2]


def _key(spelling: str) -> str:
    if (key := key_for(spelling)) is None:
        raise unknown_name("key", spelling, KEYS)
    return key


def find_plant(catalogue: Catalogue) -> tuple[str, list[str]]:
    """The struct that holds it, or nothing if it is loose; and the rivals that are left alone."""
    if "A" in catalogue.chosen:
        return struct_of(catalogue.chosen["A"]), []
    workspace, loose = catalogue.workspace, catalogue.keys_in("")
    needed = {"A", "B"} - catalogue.chosen.keys()
    plants = [name for name in workspace.structs if needed <= catalogue.keys_in(name).keys()]
    objects = [name for name in workspace.objects if name in ("", *catalogue.free)]
    models = [name for name in objects if workspace.objects[name] in _MODELS]
    plain = [loose[key] for key in sorted(needed)] if needed <= loose.keys() else []
    if plain and not _loses(catalogue, loose["A"], plants, bool(models)):
        rivals = [f"the plant in {name} (--use A={name}.A)" for name in plants]
        return "", rivals + [f"the object {name}" for name in models if name]
    if len(plants) > 1:
        raise InputError(
            f"the structs {', '.join(plants)} each hold a plant; choose one, as with "
            f"--use A={catalogue.keys_in(plants[0])['A']}, or --ignore the others"
        )
    if plants:
        return plants[0], [f"the loose {' and '.join(plain)}"] * bool(plain)
    if plain:
        raise InputError(
            f"{_HOW_TO_SAVE}. If {' and '.join(plain)} are the plant, pass --use A={plain[0]}"
        )
    advice = [*(f"try {variant}" for variant in variants(catalogue)), "try --use A=NAME,B=NAME"][0]
    if objects:
        raise InputError(f"{_HOW_TO_SAVE}. For other variables, {advice}")
    held = ", ".join(workspace.loose)[:200] or "nothing"
    raise InputError(f"A and B are needed, but the file holds {held}; {advice}")


def _loses(catalogue: Catalogue, name: str, plants: list[str], has_model: bool) -> bool:
    """Whether a loose A is one number, beside something that looks more like a plant."""
    if catalogue.scalar(name) is None:
        return False
    rivals = [catalogue.keys_in(struct)["A"] for struct in plants]
    if name == "a" and (has_model or any(rival.endswith("A") for rival in rivals)):
        return True
    return any(catalogue.scalar(rival) is None for rival in rivals)


def variants(catalogue: Catalogue) -> list[str]:
    """Variables that are named like a key's sampled, continuous or noise version."""
    groups: dict[str, dict[str, str]] = {}
    for found in filter(None, map(_VARIANT.fullmatch, catalogue.free)):
        key = {"Qn": "W", "Rn": "V"}.get(found[1] + found[2], found[1])
        groups.setdefault(found[2], {}).setdefault(key, found[0])
    return [
        f"{', '.join(group.values())} (--use {','.join(map('='.join, group.items()))})"
        for group in groups.values()
    ]


def rig_variables(catalogue: Catalogue) -> list[str]:
    names = [name for name in catalogue.free if spelling_of(name) in RIG_KEYS]
    return [f"{name} (--use {spelling_of(name)}={name})" for name in names]


def fits(key: str, value: NDArray[Any], known: Mapping[str, Any], catalogue: Catalogue) -> bool:
    """For N, G and E, which are just as often a count, gravity, or a modulus or eigenvalues."""
    with suppress(InputError):
        A, value = matrices.square("A", known["A"]), matrices.numbers(key, value)
        B = matrices.with_states_along(0, "B", known["B"], len(A))
        value = value[:, None] if value.ndim == 1 else value
        if len(A) == 1 or value.shape[:1] != (len(A),):
            return False
        if key == "E":
            return value.shape == A.shape and not (
                _is_spectrum(value, A) or matrices.is_singular(value)
            )
        if key == "N":
            Q = matrices.of_size("Q", known.get("Q", 1.0), len(A))
            R = matrices.of_size("R", known.get("R", known.get("Phi", 1.0)), B.shape[1])
            return value.shape == B.shape and matrices.is_cost(Q, value, R)
        # Textbooks also sample a plant as [G, H] = c2d(A, B, T), or as [F, G].
        partner, shape = ("H", B.shape) if value.shape == A.shape else ("F", A.shape)
        if partner in catalogue.free and getattr(catalogue.numbers(partner), "shape", ()) == shape:
            return False
        width = value.shape[1]
        return matrices.numbers("W", known.get("W", 1.0)).size in (1, width, width**2)
    return False


def are_eigenvectors(V: NDArray[Any], A: NDArray[Any], catalogue: Catalogue) -> bool:
    """As from [V, D] = eig(A)."""
    for name in {"D", "E", "L", "d", "e"}.intersection(catalogue.free):
        D = catalogue.numbers(name)
        is_spectrum = D is not None and V.shape == A.shape and _is_spectrum(D, A)
        if is_spectrum and np.allclose(A @ V, V @ D, 0, 1e-8 * abs(A).max()):
            return True
    return False


def _is_spectrum(D: NDArray[Any], A: NDArray[Any]) -> bool:
    if not (
        A.ndim == 2 and D.shape == A.shape == A.T.shape and len(A) > 1 and np.isfinite(A).all()
    ):
        return False
    is_diagonal = (np.diag(np.diag(D)) == D).all()
    return bool(is_diagonal and np.allclose(np.poly(np.diag(D)), np.poly(A), 1e-8, 0))
