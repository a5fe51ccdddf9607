"""The commands `sweep` and `figures`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np

from lqglink.cli import terminal
from lqglink.cli.options import (
    DesignOptions,
    Drop,
    Json,
    Latency,
    ModelOptions,
    Seed,
    Source,
    Steps,
    option,
    signature_of,
)
from lqglink.cli.terminal import working
from lqglink.plotting import check_format
from lqglink.problems.matrices import number_list
from lqglink.problems.problem import model_of
from lqglink.problems.sources import naming
from lqglink.results.margins import Margins, margin_cells
from lqglink.results.summary import with_interval
from lqglink.simulation.simulate import DEFAULT_STEPS
from lqglink.studies import sweeps
from lqglink.studies.paper import make_paper_figures
from lqglink.studies.sweeps import DEFAULT_POINTS, MAX_POINTS, Point, default_costs, least_cost
from lqglink.studies.tradeoff import PLOTS, draw_tradeoff, write_table
from lqglink.synthesis.regulator import regulate
from lqglink.synthesis.solve import design_for
from lqglink.synthesis.spec import OPTIONS, TARGETS, DesignSpec, Option, one_target
from lqglink_common.design import EVENTS, Model
from lqglink_common.dither import checked_seed
from lqglink_common.errors import (
    InputError,
    RunError,
    option_name,
    printable,
    unknown_name,
    whole_number,
)
from lqglink_common.node import RUNS_FOLDER
from lqglink_common.records.format import new_run_id
from lqglink_common.records.recorder import check_folder

Folder = Annotated[
    Path | None,
    option(None, "The folder to write to. Default: a new one under runs/.", metavar="DIR"),
]
Format = Annotated[str, option(None, "png, svg or pdf.", "--format", metavar="KIND")]


_LISTS = {
    "cost": "Costs, as 23,25,30 or a range 23:45.",
    "excess": "In percent above the minimum. Default: 0.1 to 100 above the least cost.",
}


def _for_a_sweep(name: str, single: Option) -> Option:
    """A target takes a list or a range, and the coder a list."""
    if name in _LISTS:
        return Option(_LISTS[name], "LIST")
    if single.is_target:
        return Option(f"{single.help} A list, or a range LOW:HIGH.", "LIST", single.panel)
    if name == "coder":
        text = "Coders to compare, such as gaussian,adaptive."
        return Option(text, "LIST", single.panel, reads=list[str], parse=_coder_names)
    return single


def _coder_names(entries: list[str]) -> list[str]:
    return list(dict.fromkeys(name.strip() for entry in entries for name in entry.split(",")))


class SweepOptions(DesignOptions):
    options: ClassVar = {name: _for_a_sweep(name, single) for name, single in OPTIONS.items()}
    __signature__ = signature_of(options)


def sweep(
    source: Source,
    model: ModelOptions,
    options: SweepOptions,
    points: Annotated[int, option(None, "The number of points in a range.")] = DEFAULT_POINTS,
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
    given, shared = options.given, sweeps.shared_spec(options.given)
    plot = plot or ("bytes" if shared.interval == EVENTS else "bits")
    if plot not in PLOTS:
        raise unknown_name("plot", plot, PLOTS)
    problem, count = model.problem(source), whole_number("--points", points, 1, MAX_POINTS)
    with naming(source):
        sampled = model_of(problem)
        target, values = _targets(sampled, given, count)
    keywords: dict[str, Any] = given | dict.fromkeys(TARGETS) | {target: values}
    with working("Sweeping") as progress:
        measured = sweeps.sweep(
            problem,
            steps=steps,
            seed=seed,
            drop=drop,
            latency_ms=latency,
            progress=progress,
            **keywords,
        )
    if all(point["error"] for point in measured):
        kind = InputError if _is_out_of_reach(sampled, shared, target, max(values)) else RunError
        raise kind(f"every point failed: {measured[0]['error']}")
    extra_columns = [target] * (target != "cost")
    write_table(measured, table, extra_columns)
    by_coder = groupby(measured, lambda point: f"{point['coder']} coder")
    draw_tradeoff({label: list(members) for label, members in by_coder}, figure, plot=plot)
    _print_points(measured, [table, figure], as_json, extra_columns)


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


def _targets(model: Model, given: dict[str, Any], count: int) -> tuple[str, list[float]]:
    """The name of the target to sweep, and its values."""
    min_cost = regulate(model).min_cost
    if "cost" in given and "excess" in given:
        raise InputError("give --cost or --excess, not both")
    target = one_target(given)
    if target is None or (target in _LISTS and not given[target]):
        return "cost", default_costs(model, sweeps.shared_spec(given), count)
    if target in _LISTS:
        return "cost", _costs(option_name(target), given[target], count, min_cost)
    return target, _rates(target, given[target], count)


def _costs(name: str, text: str, count: int, min_cost: float) -> list[float]:
    """A range is spread evenly in the logarithm of the excess, where the curve is smooth."""
    values = number_list(name, text.replace(":", ","))
    costs = [min_cost * (1 + value / 100) for value in values] if name == "--excess" else values
    if ":" not in text:
        return costs
    if len(costs) != 2 or not min_cost < costs[0] < costs[1] < math.inf:
        floor = "0" if name == "--excess" else f"the minimum cost {min_cost:.8g}"
        raise InputError(f"a range for {name} is LOW:HIGH, both above {floor}")
    return list(min_cost + np.geomspace(costs[0] - min_cost, costs[1] - min_cost, count))


def _rates(target: str, text: str, count: int) -> list[float]:
    """A range is spread evenly in the logarithm."""
    values = number_list(option_name(target), text.replace(":", ","))
    if ":" not in text:
        return values
    if len(values) != 2 or not 0 < values[0] < values[1] < math.inf:
        raise InputError(f"a range for {option_name(target)} is LOW:HIGH, both above 0")
    spread = np.geomspace(values[0], values[1], count)
    return (np.unique(spread.round()) if OPTIONS[target].reads is int else spread).tolist()


def _is_out_of_reach(model: Model, shared: DesignSpec, target: str, easiest: Any) -> bool:
    """Whether a sweep failed because no design meets its targets, and not in simulation."""
    if target == "cost":
        return easiest < least_cost(model, shared) * (1 + 1e-12)
    try:
        design_for(model, replace(shared, **{target: easiest}), gives_advice=False)
    except InputError:
        return True
    return False


def _print_points(
    points: Sequence[Point], paths: Sequence[Path], as_json: bool, extra_columns: Sequence[str] = ()
) -> None:
    if as_json:
        terminal.print_json({"points": points, "files": [str(path) for path in paths]})
        return
    headings = (
        *extra_columns,
        "target",
        "excess cost",
        "interval",
        "R(γ)",
        "bits per sample",
        "packets/s",
        "bytes/s",
        "gain margin",
        "delay margin",
    )
    for series, members in groupby(points, lambda p: p.get("series") or f"{p['coder']} coder"):
        terminal.out.print(series, style="bold")
        rows = ((*(f"{p[key]:g}" for key in extra_columns), *_cells(p)) for p in members)
        terminal.print_table(headings, rows, numeric=range(len(headings)))
    for path in paths:
        terminal.out.print(printable(f"Wrote {path}"), soft_wrap=True)


def _cells(point: Point) -> tuple[str, ...]:
    target = "" if point["target_cost"] is None else f"{point['target_cost']:.6g}"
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
        *margin_cells(Margins(point["gain_margin"], point["delay_margin_samples"])),
    )
