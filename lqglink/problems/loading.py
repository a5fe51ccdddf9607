"""One way in for every kind of source: an example's name, a file or a state-space object."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from lqglink.problems import matrices
from lqglink.problems.examples import DESCRIPTIONS, example_fields
from lqglink.problems.problem import Problem, is_continuous
from lqglink.problems.text_files import read_text_file
from lqglink.problems.workspaces import read_mat, read_npz
from lqglink_common.design_file import is_design_file, load_design
from lqglink_common.errors import InputError, unknown_name

log = logging.getLogger("lqglink")

_READERS = {".mat": read_mat, ".npz": read_npz}


def load_problem(
    source: str | PathLike[str] | Any,
    *,
    W: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    X0: ArrayLike | None = None,
    C: ArrayLike | None = None,
    V: ArrayLike | None = None,
    dt: float | None = None,
    time: str | None = None,
) -> Problem:
    """Read a problem. The keywords supply what the source lacks, or replace what it has.

    `source` is a built-in example's name, the path of a TOML, JSON, .mat, .npz or design file,
    or a python-control or SciPy state-space object.
    """
    options = {"W": W, "Q": Q, "R": R, "X0": X0, "C": C, "V": V, "dt": dt, "time": time}
    given = {key: value for key, value in options.items() if value is not None}
    if not isinstance(source, str | PathLike):
        return _problem(_state_space_fields(source), given)
    path = Path(source)
    if source in DESCRIPTIONS and not path.is_file():
        return _problem(example_fields(str(source)), given)
    with naming(source):
        if is_design_file(path):
            return _problem_of_design(path, given)
        fields = {"name": path.stem} | _file_fields(path)
        problem = _problem(fields, given)
    # Sampling a plant at a useful rate gives an A with a positive trace.
    doubtful = path.suffix.lower() in _READERS or problem.A.trace() <= 0
    if doubtful and "time" not in fields | given:
        _notify(problem, "The plant is assumed discrete; if it is not, use --time continuous.")
    return problem


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Make every refusal in the block begin with the file that it is about."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from None


def _problem_of_design(path: Path, given: dict[str, Any]) -> Problem:
    if "time" in given:
        raise InputError("a design holds a sampled plant; use --time with the problem file")
    problem = _problem(vars(load_design(path).model), given)
    if given.keys() & {"W", "V"}:
        _notify(problem, "A design holds a sampled plant, so W and V are covariances per sample.")
    return problem


def _notify(problem: Problem, notice: str) -> None:
    problem.notices.append(notice)
    log.warning(notice)


def _problem(fields: dict[str, Any], given: dict[str, Any]) -> Problem:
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
    problem = Problem(**fields)
    is_discrete = not is_continuous(fields.get("time", "discrete"))
    if is_discrete and "dt" in given and own_dt not in (None, problem.dt):
        _notify(problem, "The plant is discrete, so --dt changes its pace and not its matrices.")
    return problem


def _file_fields(path: Path) -> dict[str, Any]:
    try:
        if path.suffix.lower() in _READERS:
            path.open("rb").close()
            return _READERS[path.suffix.lower()](path)
        return read_text_file(path)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not path.suffix:
            raise InputError(
                f"no such file, and {unknown_name('example', path.name, DESCRIPTIONS)}"
            ) from None
        raise InputError(f"cannot be read: {error.strerror}") from None


def _state_space_fields(system: Any) -> dict[str, Any]:
    if not all(hasattr(system, key) for key in ("A", "B", "C", "D", "dt")):
        raise InputError(
            f"cannot make a problem from a {type(system).__name__}; give an example's name, a "
            "path or a state-space object, or use Problem(A=..., B=...)"
        )
    # SciPy marks continuous time by None and python-control by 0; True is an unknown sample time.
    fields = {key: getattr(system, key) for key in "ABCD"}
    fields["time"] = "discrete" if system.dt else "continuous"
    fields["dt"] = system.dt if system.dt and system.dt is not True else None
    return fields
