"""One way in for every kind of source: an example's name, a file or a state-space object."""

import logging
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqglink.problems import matrices
from lqglink.problems.examples import DESCRIPTIONS, example_fields
from lqglink.problems.problem import MAX_TEXT, Problem, is_continuous, model_of, problem_fields
from lqglink.problems.problem_file import key_for, read_text_file
from lqglink.problems.systems import companion_state_notices, system_fields
from lqglink.problems.workspaces.formats import is_workspace, open_workspace
from lqglink.problems.workspaces.selection import Catalogue, Choice, parse_ignore, parse_use
from lqglink_common.design_file import is_design_file, load_design
from lqglink_common.errors import InputError, unknown_name
from lqglink_common.reference_tracking import tracked_labels

log = logging.getLogger("lqglink")


def load_problem(
    source: str | PathLike[str] | Any,
    *,
    W: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    G: ArrayLike | None = None,
    E: ArrayLike | None = None,
    X0: ArrayLike | None = None,
    C: ArrayLike | None = None,
    V: ArrayLike | None = None,
    dt: float | None = None,
    time: str | None = None,
    use: Mapping[str, str] | str | None = None,
    ignore: Collection[str] | str | None = None,
    track: Sequence[str | int] | str | int | None = None,
    load: ArrayLike | None = None,
    input_min: ArrayLike | None = None,
    input_max: ArrayLike | None = None,
    output_names: Sequence[str] | None = None,
    operating_point: ArrayLike | None = None,
    operating_input: ArrayLike | None = None,
    outlier_gate: float | None = None,
) -> Problem:
    """Read a problem. The keywords supply what the source lacks, or replace what it has.

    `source` is a built-in example's name, the path of a TOML, JSON, .mat, .npz or design file,
    or a state-space object or transfer function of python-control or SciPy. In a .mat or .npz
    file, `use={"A": "Ad"}` names the variable for a key, and `ignore=["V"]` leaves some alone.
    """
    options = {"W": W, "Q": Q, "R": R, "N": N, "G": G, "E": E, "X0": X0, "C": C, "V": V}
    rig = {"track": track, "load": load, "input_min": input_min, "input_max": input_max}
    point = {"operating_point": operating_point, "operating_input": operating_input}
    rest = {"dt": dt, "time": time, "output_names": output_names, "outlier_gate": outlier_gate}
    given = {k: v for k, v in (options | rig | point | rest).items() if v is not None}
    use, ignore = parse_use(use), parse_ignore(ignore)
    path = Path(source) if isinstance(source, str | PathLike) else None
    if (use or ignore) and not (path and is_workspace(path)):
        raise InputError("--use and --ignore choose among the variables of a .mat or .npz file")
    if path is None:
        fields, notices = system_fields(source, given)
        problem = _problem(fields, given, notices)
        _notify(problem, companion_state_notices(source, problem, fields["C"]))
        return problem
    if source in DESCRIPTIONS and not path.is_file():
        return _problem(example_fields(str(source)), given)
    with naming(source), _reading(path):
        if is_workspace(path):
            return _problem_of_workspace(path, given, use, ignore)
        if is_design_file(path):
            return _problem_of_design(path, given)
        fields, notices = read_text_file(path)
        return _problem_of_file(path, fields, given, *notices)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Make every refusal in the block begin with the file that it is about."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from None


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not path.suffix:
            raise InputError(
                f"no such file, and {unknown_name('example', path.name, DESCRIPTIONS)}"
            ) from None
        raise InputError(f"cannot be read: {error.strerror}") from None


def _problem_of_workspace(
    path: Path, given: dict[str, Any], use: dict[str, str], ignore: list[str]
) -> Problem:
    with open_workspace(path) as workspace:
        choice = Choice(Catalogue(workspace, use, ignore), given)
    fields = dict(choice.fields)
    if "output_names" not in map(key_for, use):
        fields["output_labels"] = fields.pop("output_names", None)
    try:
        return _problem_of_file(path, fields, given, choice.notice)
    except InputError as error:
        raise choice.advised(error) from None


def _problem_of_file(
    path: Path, fields: dict[str, Any], given: dict[str, Any], *notices: str
) -> Problem:
    if (fields | given).get("time") is None:
        notices = "The plant is assumed discrete; if it is not, use --time continuous.", *notices
    return _problem({"name": path.stem} | fields, given, notices)


def _problem_of_design(path: Path, given: dict[str, Any]) -> Problem:
    if "time" in given:
        raise InputError("a design holds a sampled plant; use --time with the problem file")
    notice = "A design holds a sampled plant, so W, V and load are per sample."
    fields = problem_fields(vars(load_design(path).model))
    return _problem(fields, given, [notice] * bool(given.keys() & {"W", "V", "load"}))


def _problem(fields: dict[str, Any], given: dict[str, Any], notices: Sequence[str] = ()) -> Problem:
    own_dt = fields.get("dt")
    fields = {key: value for key, value in fields.items() if value is not None} | given
    if "R" in given:
        fields.pop("Phi", None)
    for key in ("A", "B"):
        if key not in fields:
            raise InputError(f"{key} is missing; `lqglink examples pendulum` shows a whole file")
    feedthrough = fields.pop("D", 0.0)
    if "V" in fields and matrices.numbers("D", feedthrough).any():
        raise InputError("D must be zero: the measurement is y = Cx + v, with no feedthrough")
    labels = fields.pop("output_labels", None)
    if is_labelled := "C" not in given and _can_label(labels, fields):
        fields["output_names"] = labels
    problem = Problem(**fields)
    problem._names_are_labels = is_labelled
    _refuse_tracked_feedthrough(problem, feedthrough)
    is_discrete = not is_continuous(fields.get("time", "discrete"))
    if is_discrete and "dt" in given and own_dt not in (None, problem.dt):
        pace = "The plant is discrete, so --dt changes its pace and not its matrices."
        notices = [pace, *notices]
    _notify(problem, notices)
    return problem


def _notify(problem: Problem, notices: Sequence[str]) -> None:
    for notice in notices:
        problem.notices.append(notice)
        log.warning(notice)


def _can_label(labels: Any, fields: dict[str, Any]) -> bool:
    """Labels that merely come with a source are taken where they fit, and never refused."""
    if not labels or "output_names" in fields or "C" not in fields:
        return False
    with suppress(InputError):
        C = matrices.with_states_along(1, "C", fields["C"], len(matrices.square("A", fields["A"])))
        return len(labels) == len(C) and all(0 < len(label) <= MAX_TEXT for label in labels)
    return False


def _refuse_tracked_feedthrough(problem: Problem, feedthrough: Any) -> None:
    if problem.tracked_C is None:
        return
    model, D = model_of(problem), matrices.numbers("D", feedthrough)
    shape = len(problem.tracked_C), model.inputs
    D = D.reshape(shape) if D.size == math.prod(shape) else np.full(shape, D.any())
    for index, name in zip(model.track or (), tracked_labels(model), strict=True):
        output = index - model.states
        if output >= 0 and D[output].any():
            raise InputError(
                f"D must be zero for the tracked output {name}, since a set-point commands Cx and "
                "not Cx + Du; give the model the lag of its actuator or sensor, which makes D zero"
            )
