"""The commands that read a recorded run: `report`, `export` and `fit`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from lqglink.cli import terminal
from lqglink.cli.options import Json, option, output_file
from lqglink.cli.terminal import working
from lqglink.problems.problem_file import problem_text
from lqglink.reports.export import check_export_path, export_columns
from lqglink.reports.page import check_page_path, write_page
from lqglink.results.columns import columns_of_run
from lqglink.results.recorded_run import RecordedRun
from lqglink.results.summary import numbers
from lqglink.studies.noise_fit import fit_noise
from lqglink_common.errors import InputError
from lqglink_common.files import check_replaceable, first_bytes, replacing

Places = Annotated[
    list[Path],
    typer.Argument(
        metavar="DIR", help="Folders or files with one run's records, from any machines."
    ),
]
Run = Annotated[
    str | None, option(None, "The run to read, where the folders hold several.", metavar="NAME")
]

_HEADING = "An lqglink problem with fitted noise. The plant is sampled already."
_FITTED = "W", "V", "load", "outlier_gate"
_LEFT_OUT = {
    "outliers": "{:,} with an outlier",
    "missing": "{:,} without a reading",
    "start_up": "{:,} of the start-up",
    "transients": "{:,} where the plant was far from its model",
    "saturated": "{:,} with an input at its limit",
    "out_of_control": "{:,} after control was lost",
}


def report(
    places: Places,
    output: Annotated[
        Path | None, output_file("The page to write. Default: report.html beside the records.")
    ] = None,
    run: Run = None,
    as_json: Json = False,
) -> None:
    """Summarise a recorded run, here and in an HTML page."""
    if output:
        check_page_path(output)
    with working("Reading the records"):
        recorded = RecordedRun(places, run)
        tally = recorded.tally()
        result = recorded.result(tally)
        page = output or recorded.records[0].path.with_name("report.html")
        write_page(recorded, tally, result, page)
    terminal.print_result(result, as_json, page=str(page))


def export(
    places: Places,
    output: Annotated[
        Path | None,
        output_file("A .csv, .npz or .mat file. Default: samples.csv beside the records."),
    ] = None,
    run: Run = None,
    as_json: Json = False,
) -> None:
    """Write a recorded run as data, one row for each sample."""
    if output:
        check_export_path(output)
    with working("Exporting") as progress:
        recorded = RecordedRun(places, run)
        columns = columns_of_run(recorded)
        path = output or recorded.records[0].path.with_name("samples.csv")
        export_columns(columns, path, progress)
    rows, notices = len(columns["sample"]), recorded.gaps()
    if as_json:
        terminal.print_json(
            {"file": str(path), "rows": rows, "columns": list(columns), "notices": notices}
        )
    else:
        terminal.print_lines(
            f"Wrote {path}", [("Rows", f"{rows:,}"), ("Columns", ", ".join(columns))]
        )
        terminal.print_notices(notices)


def fit(
    places: Places,
    output: Annotated[Path, output_file("The problem file to write.")],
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
        fitted = {key: np.asarray(after[key]).tolist() for key in _FITTED}
        rest = {key: getattr(found, key) for key in ("samples", "left_out", "notices")}
        terminal.print_json(fitted | rest | {"file": str(output)})
        return
    lines = []
    for key in ("W", "V") if after["V"] is not None else ("W",):
        new, old = np.diag(after[key]), np.diag(before[key])
        ratios = (f"{n / o:.3g}" if o else "-" for n, o in zip(new[:12], old, strict=False))
        text = f"{numbers(new.tolist())} per sample, or {', '.join(ratios)} times the model's"
        lines.append((f"Variances in {key}", text))
    if left_out := [_LEFT_OUT[cause].format(n) for cause, n in found.left_out.items() if n]:
        lines.append(("Samples left out", ", ".join(left_out)))
    lines.append(("Problem file", f"{output}; design again from it"))
    terminal.print_lines(f"Noise of {found.model.name}, from {found.samples:,} samples", lines)
    terminal.print_notices(found.notices)
