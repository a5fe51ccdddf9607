"""The figure of bitrate against cost."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lqglink.plotting import BOUND_COLOUR, COLOURS, label_text, new_figure, save_figure
from lqglink.studies.sweeping import Point
from lqglink_common.design import paper_upper_bound

PLOTS = ("bits", "bytes")

_MARKERS = "osD^vP"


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
