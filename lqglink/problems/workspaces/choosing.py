"""Which variables of a workspace make the problem, and a notice that says so."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lqglink.problems.keys import KEYS, key_for
from lqglink.problems.workspaces import strays
from lqglink.problems.workspaces.catalogue import Catalogue, spelling_of
from lqglink.problems.workspaces.variables import Other, Value
from lqglink_common.errors import InputError

_TEXT_KEYS = ("time", "name", "description", "state_names", "input_names")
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


class Choice:
    """`fields` are the problem's keys, apart from those that are `given` as options."""

    def __init__(self, catalogue: Catalogue, given: Mapping[str, Any]) -> None:
        self.fields: dict[str, Any] = {}
        self._names: dict[str, str] = {}  # by key
        self._catalogue, self._given = catalogue, dict(given)
        home, self._left_alone = strays.find_plant(catalogue)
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
        self._take_sample_times(home)
        self._left_alone += strays.twins(catalogue) + strays.rig_variables(catalogue)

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
        """For a refusal of these fields, which may be due to a stray variable."""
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
        # Beside a struct, lower-case names count unless they belong with another, stray plant.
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
        if is_found and strays.are_eigenvectors(
            self.fields["V"], self.fields["A"], self._catalogue
        ):
            self._left_alone.append(f"{self._names.pop('V')}, which holds A's eigenvectors")
            del self.fields["V"]

    def _take_if_it_fits(self, key: str, name: str) -> None:
        value = self._catalogue.numbers(name)
        if value is not None and strays.fits(key, value, self._known, self._catalogue):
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


def _kind_of(value: Value) -> str:
    if isinstance(value, Other):
        return value.what
    return "empty" if np.size(value) == 0 else "text" if isinstance(value, list) else "numbers"


def _advised(error: InputError, key: str, name: str) -> InputError:
    other = f"--use {key}=NAME takes another variable"
    ways = other if key in ("A", "B") else f"--ignore {name} leaves it out, and {other}"
    return InputError(f"{error}. If {name} is a stray, {ways}")
