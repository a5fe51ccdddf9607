"""The report's charts. Each draws on a figure, and returns False if its data is missing."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lqglink.plotting import BOUND_COLOUR, COLOURS, label_text
from lqglink.reports.binning import BinnedRun, Bins
from lqglink.results.result import Result
from lqglink.results.tally import Tally
from lqglink.results.traffic import LABELS
from lqglink_common.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES, MOST_INPUTS = 8, 4

_EVENT_MARKS = {
    "rejoined": ("restart", "^", COLOURS[2]),
    "left": ("lost a peer", "x", COLOURS[1]),
    "watchdog": ("watchdog: safe input", "v", COLOURS[3]),
    "resumed": ("control resumed", "o", COLOURS[0]),
}


class Charts:
    def __init__(self, binned: BinnedRun, tally: Tally, result: Result) -> None:
        self._columns, self._tally, self._result = binned.columns, tally, result
        self._model, self._width = tally.design.model, binned.width
        self._unit = self._model.dt or 1.0
        self._edges = binned.edges
        self._time = (binned.edges[:-1] + binned.edges[1:] - 1) / 2 * self._unit

    def bitrate(self, figure: "Figure") -> bool:
        if "bits" not in self._columns:
            return False
        result = self._result
        levels = {"lower bound": result.lower_bound_bits, "upper bound": result.upper_bound_bits}
        axes = self._averages(figure.subplots(), self._columns["bits"], levels)
        axes.set(ylabel="Bits per sample", ylim=(0, None))
        return True

    def cost(self, figure: "Figure") -> bool:
        if "cost" not in self._columns:
            return False
        result = self._result
        panels = {
            "cost": ("Cost per sample", {"minimum": result.min_cost, "target": result.target_cost})
        }
        if "excess_cost" in self._columns:
            panels["excess_cost"] = (
                "Excess cost per sample",
                {"target": result.target_cost - result.min_cost},
            )
        figure.set_figheight(2.6 * len(panels))
        for axes, (name, (label, levels)) in zip(
            figure.subplots(len(panels), squeeze=False).flat, panels.items(), strict=True
        ):
            bins = self._columns[name]
            self._averages(axes, bins, levels).set_ylabel(label)
            if np.nanmax(bins.mean) > 100 * max(levels.values()) and np.nanmin(bins.mean) > 0:
                axes.set_yscale("log")
        return True

    def signals(self, figure: "Figure") -> bool:
        model = self._model
        names = {f"x{index}": name for index, name in enumerate(model.state_names[:MOST_STATES])}
        names |= {f"y{index}": f"y{index}" for index in range(MOST_STATES)}
        names |= {f"u{index}": name for index, name in enumerate(model.input_names[:MOST_INPUTS])}
        shown = [column for column in names if column in self._columns]
        if not shown:
            return False
        figure.set_figheight(0.5 + 1.2 * len(shown))
        for axes, column in zip(figure.subplots(len(shown), sharex=True), shown, strict=True):
            bins, colour = self._columns[column], COLOURS[column.startswith("u")]
            axes.fill_between(
                self._time, bins.least, bins.most, color=colour, alpha=0.3, linewidth=0
            )
            axes.plot(self._time, bins.mean, color=colour, linewidth=0.8)
            axes.set_title(label_text(names[column]), loc="left", fontsize=10)
        self._time_axis(axes)
        return True

    def lengths(self, figure: "Figure") -> bool:
        counts = self._tally.sent or self._tally.used
        if not counts:
            return False
        axes = figure.subplots()
        axes.bar(list(counts), list(counts.values()), color=COLOURS[0], log=True)
        axes.set(xlabel="Codeword length (bits)", ylabel="Packets", ylim=(0.5, None))
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        return True

    def traffic(self, figure: "Figure") -> bool:
        result = self._result
        if not result.packets:
            return False
        sizes = {LABELS[name]: part["bytes"] for name, part in result.traffic.items()}
        sizes["compare: the state as float32"] = result.raw_float32_bytes
        axes = figure.subplots()
        colours = [COLOURS[0]] * (len(sizes) - 1) + ["#999999"]
        bars = axes.barh(list(sizes), np.array(list(sizes.values())) / result.steps, color=colours)
        axes.bar_label(bars, fmt="%.3g", padding=3)
        axes.set(xlabel="Bytes per sample", xmargin=0.08)
        axes.invert_yaxis()
        axes.grid(axis="y", visible=False)
        return True

    def latency(self, figure: "Figure") -> bool:
        durations = self._tally.latency
        if not durations.counts.any():
            return False
        over_time, spread = figure.subplots(1, 2, width_ratios=(3, 2))
        bins = self._columns["latency"]
        over_time.plot(self._time, 1000 * bins.most, color=COLOURS[1], linewidth=0.8, label="worst")
        over_time.plot(self._time, 1000 * bins.mean, color=COLOURS[0], linewidth=0.8, label="mean")
        if self._result.realtime:
            over_time.axhline(
                1000 * self._unit, color=BOUND_COLOUR, linestyle="--", label="deadline"
            )
        over_time.set(ylabel="Loop latency (ms)", yscale="log")
        low, high = over_time.get_ylim()
        over_time.locator_params(axis="y", subs=(1, 2, 5) if high < 1000 * low else (1,))
        over_time.yaxis.set_major_formatter("{x:g}")
        over_time.yaxis.set_minor_formatter("")
        self._time_axis(over_time)
        _legend_above(over_time)
        filled = np.flatnonzero(durations.counts)
        slower = np.cumsum(durations.counts[filled][::-1])[::-1] / durations.counts.sum()
        spread.step(1000 * durations.edges[filled], 100 * slower, color=COLOURS[0])
        spread.set(xlabel="Loop latency (ms)", ylabel="Slower samples (%)", yscale="log")
        return True

    def timeline(self, figure: "Figure") -> bool:
        shares = self._fault_shares()
        if not shares:
            return False
        figure.set_figheight(4)
        faults, events = figure.subplots(2, sharex=True, height_ratios=(3, 2))
        for (label, share), colour, style in zip(
            shares.items(), COLOURS[1:], ("-", "--", ":"), strict=False
        ):
            faults.plot(
                self._time, 100 * share, style, color=colour, label=label, drawstyle="steps-mid"
            )
        faults.set(ylabel="Share (%)", ylim=(-3, 103))
        _legend_above(faults)
        roles = ["controller", "sensor", "plant"]
        for kind, (label, marker, colour) in _EVENT_MARKS.items():
            if marked := [event for event in self._tally.events if event.kind == kind]:
                times = [event.sample * self._unit for event in marked]
                lanes = [roles.index(event.role) for event in marked]
                events.plot(times, lanes, marker, color=colour, label=label)
        events.set(yticks=range(len(roles)), yticklabels=roles, ylim=(-0.6, 2.6))
        if events.lines:
            _legend_above(events)
        else:
            events.set_title("No restarts or outages", fontsize=10, loc="left")
        self._time_axis(events)
        return True

    def _fault_shares(self) -> dict[str, Floats]:
        columns, shares = self._columns, {}
        if "packet_used" in columns:
            due = np.diff(-(-self._edges // self._result.interval)) * (self._result.rank > 0)
            late = columns["packet_late"].total
            lost = np.maximum(due - columns["packet_used"].total - late, 0)
            shares["packets lost or never sent"] = lost / np.maximum(due, 1)
            if self._result.realtime:
                shares["packets late"] = late / np.maximum(due, 1)
        if "input_source" in columns:  # A latency is recorded for each input that came in time.
            shares["samples without a fresh input"] = 1 - columns["latency"].count / np.diff(
                self._edges
            )
        return shares

    def _averages(self, axes: Any, bins: Bins, levels: dict[str, float]) -> Any:
        each = f"mean of {self._width:,} samples" if self._width > 1 else "each sample"
        axes.plot(self._time, bins.mean, color=COLOURS[5], linewidth=0.7, label=each)
        axes.plot(
            self._time, bins.running_mean, color=COLOURS[0], linewidth=1.8, label="running average"
        )
        for (label, level), style in zip(reversed(levels.items()), ("--", "-"), strict=False):
            axes.axhline(level, color=BOUND_COLOUR, linestyle=style, linewidth=1, label=label)
        self._time_axis(axes)
        _legend_above(axes)
        return axes

    def _time_axis(self, axes: Any) -> None:
        axes.set_xlabel("Plant time (s)" if self._model.dt else "Sample")
        axes.set_xlim(self._edges[0] * self._unit, self._edges[-1] * self._unit)


def _legend_above(axes: Any) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)
