"""A run's faults, as a time line and as marks on the other charts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lqglink.plotting import COLOURS, legend_above
from lqglink.reports.binning import BinnedRun
from lqglink.results.tally import Tally
from lqglink.results.verdict import lost_at
from lqglink_common.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 50
_FEWEST_PACKETS_A_BAR = 20
_PACKETS = "Packets (%)"
_RED = "#C0392B"

_EVENT_MARKS = {
    "rejoined": ("restart", "^", COLOURS[2]),
    "left": ("lost a peer", "x", COLOURS[1]),
    "skipped": ("stall", "s", COLOURS[4]),
    "watchdog": ("watchdog tripped", "v", _RED),
    "resumed": ("control resumed", "o", COLOURS[0]),
    "failed": ("failed", "X", "black"),
}
_COLOURS = {
    "packets lost or never sent": COLOURS[3],
    "packets late": COLOURS[5],
    "input held": COLOURS[4],
    "safe input": _RED,
}


class Faults:
    """What went wrong and when: a chart of its own, and marks on the others."""

    def __init__(self, binned: BinnedRun, tally: Tally) -> None:
        self._binned, self._events, self._lost_at = binned, tally.events, lost_at(tally)
        columns, design = binned.columns, tally.design
        # For each panel, how many chances each stretch had, and how many went wrong in each way.
        self._panels: dict[str, tuple[Floats, dict[str, Floats]]] = {}
        # With events, only the sensor's record tells a loss from silence.
        if "packet_used" in columns and (tally.samples["sensor"] or not design.heartbeat):
            due = np.diff(-(-binned.edges // design.stride)) * float(design.rank > 0)
            if design.heartbeat:
                due = columns["packets"].total
            late = columns["packet_late"].total
            kinds = {
                "packets lost or never sent": np.maximum(
                    due - columns["packet_used"].total - late, 0
                )
            }
            self._panels[_PACKETS] = (
                due,
                kinds | ({"packets late": late} if late.any() else {}),
            )
        if "input_held" in columns:
            kinds = {
                "input held": columns["input_held"].total,
                "safe input": columns["input_safe"].total,
            }
            self._panels["Samples (%)"] = np.diff(binned.edges).astype(float), kinds

    def mark(self, axes: Any) -> None:
        """Shade the stretches that were mostly faulty, and draw a line at each event."""
        edges = self._binned.edges * self._binned.unit
        for panel, (chances, kinds) in self._panels.items():
            # Packets get a strip of their own, since colours that overlap would match no legend.
            band, alpha = ((0, 0.1), 1.0) if panel == _PACKETS else ((0.1, 0.9), 0.25)
            for label, counts in kinds.items():
                changes = np.flatnonzero(np.diff(counts > chances / 2, prepend=False, append=False))
                if spans := [(edges[a], edges[b] - edges[a]) for a, b in changes.reshape(-1, 2)]:
                    style = {"color": _COLOURS[label], "alpha": alpha, "linewidth": 0, "zorder": 0}
                    transform = axes.get_xaxis_transform()
                    axes.broken_barh(spans, band, transform=transform, label=label, **style)
        for kind, (label, _, colour) in _EVENT_MARKS.items():
            if times := self._times(kind):
                style = {"color": colour, "linewidth": 1.2, "linestyle": "--", "clip_on": False}
                axes.vlines(times, 0, 1, transform=axes.get_xaxis_transform(), label=label, **style)
        self.mark_loss_of_control(axes)

    def mark_loss_of_control(self, axes: Any) -> None:
        if self._lost_at is not None:
            span = np.array([self._lost_at, self._binned.edges[-1]]) * self._binned.unit
            axes.axvspan(*span, color=_RED, alpha=0.12, linewidth=0, label="out of control")

    def timeline(self, figure: "Figure") -> bool:
        if not self._panels:
            return False
        figure.set_figheight(1.5 + 1.7 * len(self._panels))
        *panels, events = figure.subplots(
            len(self._panels) + 1, sharex=True, height_ratios=[3] * len(self._panels) + [2]
        )
        for axes, (label, counts) in zip(panels, self._panels.items(), strict=True):
            self._shares(axes, *counts)
            axes.set_ylabel(label)
        roles = ["controller", "sensor", "plant"]
        for kind, (label, marker, colour) in _EVENT_MARKS.items():
            if lanes := [roles.index(event.role) for event in self._events if event.kind == kind]:
                events.plot(
                    self._times(kind), lanes, marker, color=colour, label=label, clip_on=False
                )
        events.set(yticks=range(len(roles)), yticklabels=roles, ylim=(-0.6, 2.6))
        if events.lines:
            legend_above(events, columns=6)
        else:
            events.set_title("No restarts, stalls or watchdog trips", fontsize=10, loc="left")
        self._binned.label_time(events)
        return True

    def _shares(self, axes: Any, chances: Floats, kinds: dict[str, Floats]) -> None:
        """Stacked bars, each over enough samples that a share means something."""
        bars = int(
            np.clip(chances.sum() // _FEWEST_PACKETS_A_BAR, 1, min(_MOST_BARS, len(chances)))
        )
        starts = np.arange(bars) * len(chances) // bars
        edges = self._binned.edges[[*starts, -1]] * self._binned.unit
        top = np.zeros(bars)
        for label, counts in kinds.items():
            share = 100 * np.add.reduceat(counts, starts) / np.add.reduceat(chances, starts).clip(1)
            whole = f"{label}: {counts.sum():,.0f} of {chances.sum():,.0f}"
            style = {"color": _COLOURS[label], "edgecolor": "white", "linewidth": 0.5}
            axes.bar(edges[:-1], share, np.diff(edges), top, align="edge", label=whole, **style)
            top = top + share
        axes.set_ylim(0, max(1.0, 1.05 * top.max()))
        legend_above(axes)

    def _times(self, kind: str) -> list[float]:
        """A node that was not there for the run's end may put an event past it."""
        first, *_, last = self._binned.edges
        samples = (event.sample for event in self._events if event.kind == kind)
        return [min(max(sample, first), last) * self._binned.unit for sample in samples]
