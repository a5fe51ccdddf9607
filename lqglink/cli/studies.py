"""The commands `sweep` and `figures`."""

import math
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Annotated

import numpy as np

from lqglink.cli import terminal
from lqglink.cli.options import (
    CODER_PANEL,
    Cutoffs,
    Delay,
    Drop,
    Heartbeat,
    IntervalText,
    Json,
    Latency,
    Loss,
    ModelOptions,
    Seed,
    Solver,
    Source,
    Steps,
    number_list,
    option,
    parse_cutoffs,
    parse_interval,
)
from lqglink.cli.terminal import working
from lqglink.plotting import check_format
from lqglink.problems.problem import model_of
from lqglink.problems.sources import naming
from lqglink.results.summary import with_interval
from lqglink.simulation.simulate import DEFAULT_STEPS
from lqglink.studies import sweeps
from lqglink.studies.paper import make_paper_figures
from lqglink.studies.sweeps import DEFAULT_POINTS, MAX_POINTS, Point, default_costs, least_cost
from lqglink.studies.tradeoff import PLOTS, draw_tradeoff, write_table
from lqglink.synthesis.regulator import regulate
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.design import EVENTS
from lqglink_common.dither import checked_seed
from lqglink_common.errors import InputError, RunError, printable, unknown_name, whole_number
from lqglink_common.node import RUNS_FOLDER
from lqglink_common.records.format import new_run_id
from lqglink_common.records.recorder import check_folder

Folder = Annotated[
    Path | None,
    option(None, "The folder to write to. Default: a new one under runs/.", metavar="DIR"),
]
Format = Annotated[str, option(None, "png, svg or pdf.", "--format", metavar="KIND")]


def sweep(
    source: Source,
    model: ModelOptions,
    cost: Annotated[
        str | None, option(None, "Costs, as 23,25,30 or a range 23:45.", metavar="LIST")
    ] = None,
    excess: Annotated[
        str | None,
        option(
            None,
            "In percent above the minimum. Default: 0.1 to 100 above the least cost.",
            metavar="LIST",
        ),
    ] = None,
    points: Annotated[int, option(None, "The number of points in a range.")] = DEFAULT_POINTS,
    interval: IntervalText = None,
    solver: Solver = None,
    delay: Delay = None,
    loss: Loss = None,
    heartbeat: Heartbeat = None,
    coder: Annotated[
        list[str] | None,
        option(CODER_PANEL, "Coders to compare, such as gaussian,adaptive.", metavar="LIST"),
    ] = None,
    cutoffs: Cutoffs = None,
    steps: Steps = DEFAULT_STEPS,
    seed: Seed = 0,
    drop: Drop = None,
    latency: Latency = None,
    plot: Annotated[
        str | None,
        option(
            None, "bits a sample, or bytes a second. Default: bytes for events.", metavar="WHAT"
        ),
    ] = None,
    out: Folder = None,
    figure_format: Format = "png",
    as_json: Json = False,
) -> None:
    """Measure bitrate against cost, and write a table and a figure."""
    folder = _folder(out, "sweep", figure_format)
    table, figure = folder / "sweep.csv", folder / f"sweep.{figure_format}"
    if table.exists():
        raise InputError(f"{folder} holds an earlier sweep; choose another folder for --out")
    every = parse_interval(interval or "1")
    spec = DesignSpec(interval=every, delay_ms=delay or 0.0, loss=loss or 0.0, heartbeat=heartbeat)
    plot = plot or ("bytes" if every == EVENTS else "bits")
    if plot not in PLOTS:
        raise unknown_name("plot", plot, PLOTS)
    problem, count = model.problem(source), whole_number("--points", points, 1, MAX_POINTS)
    with naming(source):
        sampled = model_of(problem)
        min_cost = regulate(sampled).min_cost
        costs = _costs(cost, excess, count, min_cost) or default_costs(sampled, spec, count)
    coders = list(
        dict.fromkeys(name.strip() for entry in coder or ["gaussian"] for name in entry.split(","))
    )
    with working("Sweeping") as progress:
        measured = sweeps.sweep(
            problem,
            costs,
            coders=coders,
            cutoffs=parse_cutoffs(cutoffs),
            interval=every,
            solver=solver or "auto",
            steps=steps,
            seed=seed,
            drop=drop,
            latency_ms=latency,
            delay_ms=spec.delay_ms,
            loss=spec.loss,
            heartbeat=heartbeat,
            progress=progress,
        )
    if all(point["error"] for point in measured):
        kind = InputError if max(costs) < least_cost(sampled, spec) * (1 + 1e-12) else RunError
        raise kind(f"every point failed: {measured[0]['error']}")
    write_table(measured, table)
    draw_tradeoff(
        {f"{name} coder": [p for p in measured if p["coder"] == name] for name in coders},
        figure,
        plot=plot,
    )
    _print_points(measured, [table, figure], as_json)


def figures(
    out: Folder = None, figure_format: Format = "png", seed: Seed = 0, as_json: Json = False
) -> None:
    """Redraw the paper's two result figures, with our best coder beside the paper's."""
    folder = _folder(out, "figures", figure_format)
    with working("Simulating") as progress:
        points, paths = make_paper_figures(folder, figure_format, checked_seed(seed), progress)
    _print_points(points, paths, as_json)


def _folder(out: Path | None, kind: str, figure_format: str) -> Path:
    check_format(figure_format)
    folder = out or RUNS_FOLDER / f"{kind}-{new_run_id()}"
    check_folder(folder)
    return folder


def _costs(cost: str | None, excess: str | None, count: int, min_cost: float) -> list[float]:
    """A range is spread evenly in the logarithm of the excess, where the curve is smooth."""
    if cost is not None and excess is not None:
        raise InputError("give --cost or --excess, not both")
    name = "--excess" if cost is None else "--cost"
    if not (text := cost or excess):
        return []
    values = number_list(name, text.replace(":", ","))
    costs = [min_cost * (1 + value / 100) for value in values] if cost is None else values
    if ":" not in text:
        return costs
    if len(costs) != 2 or not min_cost < costs[0] < costs[1] < math.inf:
        floor = "0" if cost is None else f"the minimum cost {min_cost:.8g}"
        raise InputError(f"a range for {name} is LOW:HIGH, both above {floor}")
    return list(min_cost + np.geomspace(costs[0] - min_cost, costs[1] - min_cost, count))


def _print_points(points: Sequence[Point], paths: Sequence[Path], as_json: bool) -> None:
    if as_json:
        terminal.print_json({"points": points, "files": [str(path) for path in paths]})
        return
    headings = (
        "target",
        "excess cost",
        "interval",
        "R(γ)",
        "bits per sample",
        "packets/s",
        "bytes/s",
    )
    for series, members in groupby(points, lambda p: p.get("series") or f"{p['coder']} coder"):
        terminal.out.print(series, style="bold")
        terminal.print_table(headings, map(_cells, members), numeric=range(len(headings)))
    for path in paths:
        terminal.out.print(printable(f"Wrote {path}"), soft_wrap=True)


def _cells(point: Point) -> tuple[str, ...]:
    target = f"{point['target_cost']:.6g}"
    if point["error"]:
        return target, "failed"
    return (
        target,
        with_interval(point["excess_cost"], point["excess_cost_ci"], 4),
        str(point["interval"]),
        "" if point["lower_bound_bits"] is None else f"{point['lower_bound_bits']:.4f}",
        with_interval(point["bits_per_sample"], point["bits_per_sample_ci"], 4),
        *(
            f"{point[f'{what}_per_second']:.4g}" if point["dt"] else ""
            for what in ("packets", "bytes")
        ),
    )
