"""The report's charts. Each draws on a figure, and returns False if its data is missing."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lqglink.plotting import BOUND_COLOUR, COLOURS, label_text, legend_above
from lqglink.reports.binning import BinnedRun, Bins
from lqglink.reports.fault_marks import Faults
from lqglink.results.result import Result
from lqglink.results.tally import Tally
from lqglink.results.traffic import part_label
from lqglink_common.design import Model
from lqglink_common.readings import projected
from lqglink_common.reference_tracking import set_points_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES, MOST_INPUTS = 8, 4


class Charts:
    def __init__(self, binned: BinnedRun, tally: Tally, result: Result) -> None:
        self._columns, self._tally, self._result = binned.columns, tally, result
        self._model, self._width = tally.design.model, binned.width
        self._binned, self.faults = binned, Faults(binned, tally)
        self._time = binned.times

    def bitrate(self, figure: "Figure") -> bool:
        if "bits" not in self._columns:
            return False
        design = self._tally.design
        if design.heartbeat:
            return self._flow(figure)
        levels = {"lower bound": design.lower_bound_bits, "upper bound": design.upper_bound_bits}
        axes = self._averages(figure.subplots(), self._columns["bits"], levels)
        axes.set(ylabel="Bits per sample", ylim=(0, None))
        return True

    def cost(self, figure: "Figure") -> bool:
        result, is_known = self._result, self._tally.info.state_known
        name, label = ("cost", "Cost") if is_known else ("estimated_cost", "Estimated cost")
        if name not in self._columns or not self._columns[name].count.any():
            return False
        levels = {"minimum": result.min_cost, "target": result.target_cost}
        panels = {name: (f"{label} per sample", levels)}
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
            self.faults.mark_loss_of_control(axes)
            self._averages(axes, bins, levels).set_ylabel(label)
            if np.nanmax(bins.mean) > 100 * max(levels.values()) and np.nanmin(bins.mean) > 0:
                axes.set_yscale("log")
        return True

    def signals(self, figure: "Figure") -> bool:
        model, fine = self._model, self._binned.fine
        labels = {f"x{index}": name for index, name in enumerate(model.state_names)}
        labels |= {f"y{index}": name for index, name in enumerate(model.output_labels)}
        tracked = [list(labels)[index] for index in model.track or ()]
        chosen = []
        for letter in "xy":
            columns = dict.fromkeys(name for name in (*tracked, *labels) if name[0] == letter)
            chosen += list(columns)[:MOST_STATES]
        names = {column: name for column, name in labels.items() if column in chosen}
        names |= {f"u{index}": name for index, name in enumerate(model.input_names[:MOST_INPUTS])}
        shown = [column for column in names if column in self._columns]
        if not shown:
            return False
        figure.set_figheight(0.5 + 1.2 * len(shown))
        panels = figure.subplots(len(shown), sharex=True, squeeze=False).flat
        marks: dict[str, Any] = {}
        points = {key for key, value in vars(model).items() if value is not None}
        points |= set(self._tally.info.limits or ())
        for axes, column in zip(panels, shown, strict=True):
            bins, colour = fine.columns[column], COLOURS[column.startswith("u")]
            origin = _origin(model, column)
            least, mean, most = (
                each + (origin or 0.0) for each in (bins.least, bins.mean, bins.most)
            )
            axes.fill_between(fine.times, least, most, color=colour, alpha=0.3, linewidth=0)
            axes.plot(fine.times, mean, color=colour, linewidth=0.8)
            self._references(axes, column, origin or 0.0)
            has_point = "operating_" + ("input" if column[0] == "u" else "point") in points
            title = names[column] + ", from the operating point" * (has_point and origin is None)
            axes.set_title(label_text(title), loc="left", fontsize=10)
            axes.ticklabel_format(axis="y", useOffset=False)
            self.faults.mark(axes)
            marks |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        if marks:
            figure.legend(marks.values(), list(marks), loc="outside upper left", ncols=5)
        self._binned.label_time(axes)
        return True

    def lengths(self, figure: "Figure") -> bool:
        counts = self._tally.sent.lengths or self._tally.used.lengths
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
        sizes = {part_label(name): part["bytes"] for name, part in result.traffic.items()}
        sizes["compare: the readings as float32"] = result.raw_float32_bytes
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
        if not (durations.counts.any() or self._tally.late_inputs):
            return False
        over_time, spread = figure.subplots(1, 2, width_ratios=(3, 2))
        bins = self._columns["latency"]
        over_time.plot(self._time, 1000 * bins.most, color=COLOURS[1], linewidth=0.8, label="worst")
        over_time.plot(self._time, 1000 * bins.mean, color=COLOURS[0], linewidth=0.8, label="mean")
        if self._result.realtime:
            self._late_inputs(over_time, spread)
        over_time.set(ylabel="Loop latency (ms)", yscale="log")
        self._binned.label_time(over_time)
        legend_above(over_time, columns=3)
        counts, late = durations.counts, self._tally.late_inputs
        filled = np.flatnonzero(counts)
        slower = (np.cumsum(counts[filled][::-1])[::-1] + late) / (counts.sum() + late)
        spread.step(1000 * durations.edges[filled], 100 * slower, color=COLOURS[0])
        spread.set(xlabel="Loop latency (ms)", ylabel="Slower samples (%)", yscale="log")
        for axes in (over_time, spread):
            low, high = axes.get_ylim()
            axes.locator_params(axis="y", subs=(1, 2, 5) if high < 1000 * low else (1,))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        return True

    def _references(self, axes: Any, column: str, origin: float) -> None:
        """The set-point over a state or an output, and the limits that an input has reached."""
        model, info, index = self._model, self._tally.info, int(column[1:])
        style = {"color": BOUND_COLOUR, "linewidth": 1}
        if column.startswith("u"):
            bins, (least, most) = self._columns[column], model.input_range
            for limit, is_met in (
                (least, bins.least <= least[index]),
                (most, bins.most >= most[index]),
            ):
                if is_met.any():
                    axes.axhline(limit[index] + origin, linestyle=":", label="limit", **style)
            return
        row = (np.eye(model.states) if column[0] == "x" else model.output_matrix)[index]
        is_tracked = index + model.states * (column[0] == "y") in (model.track or ())
        states = [state for state in model.track or () if state < model.states]
        if is_tracked or row[states].any():
            starts, _, equilibria, _ = set_points_of(self._tally.design, info.set_point)
            edges = np.append(starts, max(starts[-1], self._binned.edges[-1])) * self._binned.unit
            is_shown = starts < self._binned.edges[-1]
            levels = equilibria[is_shown, : model.states] @ row + origin
            edges = edges[: is_shown.sum() + 1]
            axes.stairs(
                levels, edges, baseline=None, linestyle="--", label="set-point", zorder=3, **style
            )

    def _flow(self, figure: "Figure") -> bool:
        """For events, whose bits no bound holds for."""
        figure.set_figheight(5.2)
        unit, per = self._binned.unit, "second" if self._binned.dt else "sample"
        panels = {
            "packets": ("Packets", {"design": self._tally.design.event_rate / unit}),
            "payload_bytes": ("Bytes", {}),
        }
        for axes, (name, (label, levels)) in zip(figure.subplots(2), panels.items(), strict=True):
            bins = replace(self._columns[name], total=self._columns[name].total / unit)
            self._averages(axes, bins, levels).set(ylabel=f"{label} per {per}", ylim=(0, None))
        return True

    def _late_inputs(self, over_time: Any, spread: Any) -> None:
        deadline = 1000 * self._binned.unit * (1 + self._result.delay_samples)
        late = self._tally.late_inputs
        over_time.axhline(deadline, color=BOUND_COLOUR, linestyle="--", label="deadline")
        if not late:
            return
        overdue, style = self._columns.get("overdue"), {"color": COLOURS[3], "markersize": 4}
        if overdue and overdue.count.any():
            over_time.plot(self._time, 1000 * overdue.most, "o", label="came late", **style)
        times = self._time[self._columns["input_late"].total > 0]
        label = f"no input in time ({late:,})"
        over_time.plot(
            times, np.full(len(times), deadline), "x", color="black", markersize=4, label=label
        )
        share = 100 * late / self._tally.samples["plant"]
        spread.plot(deadline, share, "x", color="black", label=f"{share:.3g}% past the deadline")
        legend_above(spread)

    def _averages(self, axes: Any, bins: Bins, levels: dict[str, float]) -> Any:
        each = f"mean of {self._width:,} samples" if self._width > 1 else "each sample"
        axes.plot(self._time, bins.mean, color=COLOURS[5], linewidth=0.7, label=each)
        axes.plot(
            self._time, bins.running_mean, color=COLOURS[0], linewidth=1.8, label="running average"
        )
        for (label, level), style in zip(reversed(levels.items()), ("--", "-"), strict=False):
            axes.axhline(level, color=BOUND_COLOUR, linestyle=style, linewidth=1, label=label)
        self._binned.label_time(axes)
        legend_above(axes)
        return axes


def _origin(model: Model, column: str) -> float | None:
    """A signal's value at the problem's operating point, where that gives it."""
    letter, index, point = column[0], int(column[1:]), model.operating_point
    if letter == "u":
        point = model.operating_input
    elif point is not None and model.C is None:
        point = projected(model, point)
        point = point if letter == "x" else model.output_matrix @ point
    elif letter == "x":
        return None
    return None if point is None else float(point[index])
