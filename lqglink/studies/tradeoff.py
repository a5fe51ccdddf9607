"""The trade-off between bitrate and cost, as a figure and as a CSV table."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lqglink.plotting import BOUND_COLOUR, COLOURS, label_text, new_figure, save_figure
from lqglink.studies.sweeps import Point
from lqglink_common.design import paper_upper_bound
from lqglink_common.files import replacing

PLOTS = ("bits", "bytes")

_MARKERS = "osD^vP"

_COLUMNS = (
    "name coder target_cost min_cost interval rank steps seed bits_per_sample bits_per_sample_ci "
    "bits_per_second lower_bound_bits upper_bound_bits excess_cost excess_cost_ci cost cost_ci "
    "packets lost_packets error least_cost delay_samples loss repeats payload_bytes "
    "packets_per_second bytes_per_second gain_margin_low gain_margin_high delay_margin_samples"
)


def draw_tradeoff(
    series: Mapping[str, Sequence[Point]],
    path: Path,
    paper_states: int | None = None,
    plot: str = "bits",
) -> None:
    """Each point stands at its measured cost. `paper_states` adds the bound as the paper has it.

    `plot` is one of PLOTS.
    """
    curves = {
        label: sorted((p for p in points if not p["error"]), key=lambda p: p["target_cost"])
        for label, points in series.items()
    }
    curves = {label: points for label, points in curves.items() if points}
    reference = max(curves.values(), key=len)
    first = reference[0]
    with new_figure(10, 4.9) as figure:
        plain, logarithmic = figure.subplots(1, 2, sharey=True)
        for axes, origin in ((plain, 0.0), (logarithmic, first["min_cost"])):
            if plot == "bits" and all(point["lower_bound_bits"] is not None for point in reference):
                _draw_bounds(axes, reference, origin, paper_states)
            for index, (label, points) in enumerate(curves.items()):
                axes.errorbar(
                    [point["min_cost"] - origin + point["excess_cost"] for point in points],
                    [_height(point, plot) for point in points],
                    xerr=[point["excess_cost_ci"] or 0 for point in points],
                    yerr=[point["bits_per_sample_ci"] or 0 for point in points]
                    if plot == "bits"
                    else None,
                    color=COLOURS[index % len(COLOURS)],
                    marker=_MARKERS[index % len(_MARKERS)],
                    markersize=4,
                    label=label,
                )
        plain.set(xlabel="Measured LQG cost per sample", ylabel="Bitrate (bits per sample)")
        if plot == "bytes":
            plain.set_ylabel(f"Payload (bytes per {'second' if first['dt'] else 'sample'})")
        plain.set_ylim(bottom=0)
        logarithmic.set(
            xscale="log", xlabel=f"The same, above the minimum of {first['min_cost']:.5g}"
        )
        if (dt := first["dt"]) and plot == "bits":
            per_second = logarithmic.secondary_yaxis(
                "right", functions=(lambda b: b / dt, lambda b: b * dt)
            )
            per_second.set_ylabel("Bitrate (bits per second)")
        figure.suptitle(
            f"{label_text(first['name'])}: {first['steps']:,} samples a point, with 95% intervals"
        )
        figure.legend(*plain.get_legend_handles_labels(), loc="outside lower center", ncols=2)
        save_figure(figure, path)


def _height(point: Point, plot: str) -> float:
    if plot == "bits":
        return point["bits_per_sample"]
    return point["payload_bytes"] / point["steps"] / (point["dt"] or 1.0)


def _draw_bounds(
    axes: Any, points: Sequence[Point], origin: float, paper_states: int | None
) -> None:
    costs = [point["target_cost"] - origin for point in points]
    lower = [point["lower_bound_bits"] for point in points]
    bounds = {
        "Lower bound R(γ)": (lower, "-"),
        "Upper bound, with the rank": ([point["upper_bound_bits"] for point in points], "--"),
    }
    if paper_states:
        as_printed = [paper_upper_bound(bits, paper_states) for bits in lower]
        bounds["Upper bound as in the paper, with the number of states"] = (as_printed, ":")
    for label, (bits, style) in bounds.items():
        axes.plot(costs, bits, style, color=BOUND_COLOUR, linewidth=1.1, label=label)


def write_table(points: Sequence[Point], path: Path, extra_columns: Sequence[str] = ()) -> None:
    columns = [*extra_columns, *_COLUMNS.split()]
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([_cell(row.get(key)) for key in columns] for row in map(_flat, points))


def _flat(point: Point) -> Point:
    low, high = point.get("gain_margin") or (None, None)
    return point | {"gain_margin_low": low, "gain_margin_high": high}


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return f"'{value}"
    return value
