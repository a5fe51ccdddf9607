"""The paper's two result figures, with our coder beside its own."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lqglink.plotting import BOUND_COLOUR, COLOURS, new_figure, save_figure
from lqglink.problems.problem import model_of
from lqglink.problems.sources import load_problem
from lqglink.results.costs import CostMeter
from lqglink.simulation.loop import Loop
from lqglink.studies.sweeps import Job, Point, run_jobs
from lqglink.studies.tradeoff import draw_tradeoff, write_table
from lqglink.synthesis.solve import design_for
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.design import Model, paper_upper_bound
from lqglink_common.errors import RunError

_STEPS = 400_000
_COSTS = (22.82, 22.83, 22.85, 22.9, 23, 23.25, 23.75, 25, 27, 30, 36, 45)
_RUNNING_COST = 25.0
_SERIES: dict[str, DesignSpec] = {
    "The paper's coder, cutoffs 8191,3,3,3": DesignSpec(coder="adaptive", cutoffs=(8191, 3, 3, 3)),
    "The paper's coder, cutoffs at 4σ": DesignSpec(coder="adaptive"),
    "lqglink: gaussian coder, best interval": DesignSpec(interval="auto"),
}


def make_paper_figures(
    folder: Path, suffix: str, seed: int, progress: Callable[[int, int], None]
) -> tuple[list[Point], list[Path]]:
    model = model_of(load_problem("pendulum"))
    jobs = [
        Job(model, replace(spec, cost=cost), steps=_STEPS, seed=seed)
        for spec in _SERIES.values()
        for cost in _COSTS
    ]
    labels = [label for label in _SERIES for _ in _COSTS]
    measured = run_jobs(jobs, None, progress)
    points = [point | {"series": label} for point, label in zip(measured, labels, strict=True)]
    if all(point["error"] for point in points):
        raise RunError(points[0]["error"])
    table, tradeoff, running = (
        folder / n for n in ("tradeoff.csv", f"tradeoff.{suffix}", f"running.{suffix}")
    )
    write_table(points, table, ["series"])
    series = {label: [point for point in points if point["series"] == label] for label in _SERIES}
    draw_tradeoff(series, tradeoff, model.states)
    _draw_running_averages(model, seed, running)
    return points, [tradeoff, running, table]


def _draw_running_averages(model: Model, seed: int, path: Path) -> None:
    shown = np.unique(np.geomspace(100, _STEPS, 600).astype(int))
    with new_figure(10, 6.5) as figure:
        rate_axes, cost_axes = figure.subplots(2, 1, sharex=True)
        for colour, (label, spec) in zip(COLOURS, _SERIES.items(), strict=False):
            design = design_for(model, replace(spec, cost=_RUNNING_COST), gives_advice=False)
            blocks = list(Loop(design, seed, 0.0).blocks(_STEPS))
            bits = [block["sensor"]["bits"] for block in blocks]
            meter = CostMeter(design)
            costs = [meter.costs(block["plant"])[0] for block in blocks]
            for axes, values in ((rate_axes, bits), (cost_axes, costs)):
                averages = np.cumsum(np.concatenate(values))[shown - 1] / shown
                axes.plot(shown, averages, color=colour, label=label if axes is rate_axes else None)
        lower = design.lower_bound_bits
        for axes, level, style, label in (
            (rate_axes, lower, "-", "Lower bound R(γ)"),
            (rate_axes, paper_upper_bound(lower, design.rank), "--", "Upper bound, with the rank"),
            (rate_axes, paper_upper_bound(lower, model.states), ":", "Upper bound as in the paper"),
            (cost_axes, _RUNNING_COST, "-.", f"Cost target γ = {_RUNNING_COST:g}"),
        ):
            axes.axhline(level, linestyle=style, color=BOUND_COLOUR, linewidth=1.1, label=label)
        rate_axes.set(ylabel="Average bitrate (bits per sample)", ylim=(0, None))
        cost_axes.set(ylabel="Average LQG cost per sample", xlabel="Samples so far", xscale="log")
        cost_axes.set_title(
            "All three meet the same noise, so their costs nearly coincide", fontsize=10
        )
        figure.suptitle(f"pendulum: running averages at γ = {_RUNNING_COST:g}")
        figure.legend(loc="outside lower center", ncols=3)
        save_figure(figure, path)
