"""The command `fit`."""

from pathlib import Path
from typing import Annotated

import numpy as np

from lqglink.cli import terminal
from lqglink.cli.options import Json, option
from lqglink.cli.progress import working
from lqglink.cli.reporting import Places, Run
from lqglink.problems.writing import problem_text
from lqglink.results.recorded import RecordedRun
from lqglink.results.wording import numbers
from lqglink.studies.fitting import fit_noise
from lqglink_common.errors import InputError
from lqglink_common.files import check_replaceable, first_bytes, replacing

_HEADING = "An lqglink problem with fitted noise. The plant is sampled already."


def fit(
    places: Places,
    output: Annotated[
        Path, option(None, "The problem file to write.", "--output", "-o", metavar="FILE")
    ],
    run: Run = None,
    as_json: Json = False,
) -> None:
    """Write a problem file whose noise fits a recorded run."""
    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: the name must end in .toml")
    check_replaceable(output, lambda path: _HEADING.encode() in first_bytes(path, 100), "a fit")
    with working("Fitting"):
        recorded = RecordedRun(places, run)
        found = fit_noise(recorded)
    with replacing(output) as draft:
        draft.write_text(problem_text(vars(found.model), _HEADING), encoding="utf-8")
    before, after = vars(recorded.design.model), vars(found.model)
    if as_json:
        fitted = {key: np.asarray(after[key]).tolist() for key in ("W", "V", "load")}
        rest = {"samples": found.samples, "notices": found.notices, "file": str(output)}
        terminal.print_json(fitted | rest)
        return
    lines = []
    for key in ("W", "V") if after["V"] is not None else ("W",):
        new, old = np.diag(after[key]), np.diag(before[key])
        ratios = (f"{n / o:.3g}" if o else "-" for n, o in zip(new[:12], old, strict=False))
        text = f"{numbers(new.tolist())} per sample, or {', '.join(ratios)} times the model's"
        lines.append((f"Variances in {key}", text))
    lines.append(("Problem file", f"{output}; design again from it"))
    terminal.print_lines(f"Noise of {found.model.name}, from {found.samples:,} samples", lines)
    terminal.print_notices(found.notices)
