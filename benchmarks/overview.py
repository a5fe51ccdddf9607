"""The README's figure: the paper's trade-off, and beside it what real links take."""

from pathlib import Path
from typing import Any

import numpy as np

import lqglink
from lqglink.plotting import BOUND_COLOUR, COLOURS, new_figure, save_figure
from measuring import Finding, Findings
from wires import BAUDS, OURS, equal_cost, line_costs

_PATH = Path(__file__).parent.parent / "docs" / "overview.png"
_COSTS = (22.82, 22.85, 22.9, 23, 23.25, 23.75, 25, 27, 30, 36, 45)
_COLOURS = {OURS: COLOURS[0], "MAVLink 2, unsigned": "#AAAAAA", "MAVLink 2, signed": "#555555"}


def overview() -> Findings:
    with new_figure(12, 4.2) as figure:
        for axes, draw in zip(figure.subplots(1, 3), (_bits, _bytes, _lines), strict=True):
            draw(axes)
            axes.legend(fontsize=9)
        save_figure(figure, _PATH)
    yield Finding("the README's figure", f"wrote docs/{_PATH.name}")


def _bits(axes: Any) -> None:
    pendulum = lqglink.load_problem("pendulum")
    curves: dict[str, tuple[str, dict[str, Any]]] = {
        "The paper's coder": (COLOURS[1], {"coders": ["adaptive"], "cutoffs": [8191, 3, 3, 3]}),
        "The same, well-chosen cutoffs": (COLOURS[2], {"coders": ["adaptive"]}),
        "lqglink": (COLOURS[0], {"interval": "auto"}),
    }
    for label, (colour, options) in curves.items():
        points = lqglink.sweep(pendulum, _COSTS, **options)
        costs = [point["min_cost"] + point["excess_cost"] for point in points]
        bits = [point["bits_per_sample"] for point in points]
        axes.plot(costs, bits, "o-", color=colour, markersize=3, label=label)
    bound = [point["lower_bound_bits"] for point in points]
    axes.plot(_COSTS, bound, color=BOUND_COLOUR, linewidth=1, label="Lower bound R(γ)")
    axes.set(
        title="Codeword bits", xlabel="Measured cost", ylabel="Bits per sample", ylim=(0, None)
    )


def _bytes(axes: Any) -> None:
    equal = equal_cost()
    for place, (name, colour) in enumerate(_COLOURS.items()):
        rates = [equal.rates[name][link] for link in ("serial", "udp")]
        bars = axes.bar(np.arange(2) + 0.28 * (place - 1), rates, 0.26, color=colour, label=name)
        axes.bar_label(bars, fmt="{:,.0f}", fontsize=9)
    axes.set(title=f"Bytes on the wire, at a cost of {equal.cost:.0f}", ylabel="Bytes per second")
    axes.set_xticks([0, 1], ["Serial line", "UDP"])
    axes.margins(y=0.12)
    axes.grid(axis="x", visible=False)


def _lines(axes: Any) -> None:
    for name, colour in _COLOURS.items():
        axes.plot(BAUDS, [line_costs(baud)[name] for baud in BAUDS], "o-", color=colour, label=name)
    axes.set(title="Cost on a slow serial line", xlabel="Baud", ylabel="Measured cost")
    axes.set(xscale="log", yscale="log")
    axes.set_xticks(BAUDS, map(str, BAUDS))
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.yaxis.set_major_formatter("{x:,.0f}")
