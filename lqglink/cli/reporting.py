"""The commands `report` and `export`."""

from pathlib import Path
from typing import Annotated

import typer

from lqglink.cli import terminal
from lqglink.cli.options import Json, option
from lqglink.cli.progress import working
from lqglink.reports.export import check_export_path, export_columns
from lqglink.reports.page import check_page_path, write_page
from lqglink.results.columns import columns_of_run
from lqglink.results.recorded import RecordedRun

Places = Annotated[
    list[Path],
    typer.Argument(
        metavar="DIR", help="Folders or files with one run's records, from any machines."
    ),
]
Run = Annotated[
    str | None, option(None, "The run to read, where the folders hold several.", metavar="NAME")
]


def report(
    places: Places,
    output: Annotated[
        Path | None,
        option(
            None,
            "The page to write. Default: report.html beside the records.",
            "--output",
            "-o",
            metavar="FILE",
        ),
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
        option(
            None,
            "A .csv, .npz or .mat file. Default: samples.csv beside the records.",
            "--output",
            "-o",
            metavar="FILE",
        ),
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
