"""Telling a plant's variables from others that go by the same letters."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.problems import matrices
from lqglink.problems.rig_keys import RIG_KEYS
from lqglink.problems.workspaces.catalogue import Catalogue, spelling_of, struct_of
from lqglink_common.errors import InputError

_MODELS = ("", "ss", "tf", "zpk", "idss", "idtf", "genss", "uss", "sparss")  # classes of object
_TWIN = re.compile(r"(?:.*\.)?([ABCQRWV])_?([cdn])")  # such as Ad
_HOW_TO_SAVE = (
    "a MATLAB object such as `ss` cannot be read outside MATLAB; save its matrices instead: "
    "[A,B,C,D] = ssdata(sys); save('plant.mat','A','B'), and pass --dt, with --time continuous "
    "if the model is continuous"
)


def find_plant(catalogue: Catalogue) -> tuple[str, list[str]]:
    """The struct that holds it, or nothing if it is loose; and the rivals that are left alone."""
    if "A" in catalogue.chosen:
        return struct_of(catalogue.chosen["A"]), []
    workspace, loose = catalogue.workspace, catalogue.keys_in("")
    needed = {"A", "B"} - catalogue.chosen.keys()
    plants = [name for name in workspace.structs if needed <= catalogue.keys_in(name).keys()]
    objects = [name for name in workspace.objects if name in ("", *catalogue.free)]
    models = [name for name in objects if workspace.objects[name] in _MODELS]
    strays = [loose[key] for key in sorted(needed)] if needed <= loose.keys() else []
    if strays and not _loses(catalogue, loose["A"], plants, bool(models)):
        rivals = [f"the plant in {name} (--use A={name}.A)" for name in plants]
        return "", rivals + [f"the object {name}" for name in models if name]
    if len(plants) > 1:
        raise InputError(
            f"the structs {', '.join(plants)} each hold a plant; choose one, as with "
            f"--use A={catalogue.keys_in(plants[0])['A']}, or --ignore the others"
        )
    if plants:
        return plants[0], [f"the loose {' and '.join(strays)}"] * bool(strays)
    if strays:
        raise InputError(
            f"{_HOW_TO_SAVE}. If {' and '.join(strays)} are the plant, pass --use A={strays[0]}"
        )
    advice = [*(f"try {twin}" for twin in twins(catalogue)), "try --use A=NAME,B=NAME"][0]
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


def twins(catalogue: Catalogue) -> list[str]:
    """Variables that are named like a key's sampled, continuous or noise version."""
    groups: dict[str, dict[str, str]] = {}
    for found in filter(None, map(_TWIN.fullmatch, catalogue.free)):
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
