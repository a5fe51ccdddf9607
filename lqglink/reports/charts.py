"""The report's charts. Each draws on a figure, and returns False if its data is missing."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lqglink.plotting import BOUND_COLOUR, COLOURS, label_text, legend_above
from lqglink.results.columns import column_blocks, sample_span
from lqglink.results.recorded_run import RecordedRun
from lqglink.results.result import Result
from lqglink.results.tally import Tally, is_input_late
from lqglink.results.traffic import part_label
from lqglink.results.verdict import lost_at
from lqglink_common.arrays import Floats, Ints
from lqglink_common.design import Model
from lqglink_common.readings import projected
from lqglink_common.records.format import InputSource
from lqglink_common.reference_tracking import set_points_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES, MOST_INPUTS = 8, 4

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

_MOST_BINS = 600


@dataclass(frozen=True)
class Bins:
    """One column, over equal stretches of samples. NaN marks a stretch without any value."""

    total: Floats
    count: Floats
    least: Floats
    most: Floats

    @property
    def mean(self) -> Floats:
        return self.total / np.where(self.count > 0, self.count, np.nan)

    @property
    def running_mean(self) -> Floats:
        counts = np.cumsum(self.count)
        return np.cumsum(self.total) / np.where(counts > 0, counts, np.nan)


class BinnedRun:
    """A run of any length, reduced to as many points as a plot can show."""

    def __init__(self, recorded: RecordedRun, by_packets: bool = True) -> None:
        first, stop = sample_span(recorded)
        # A whole number of packets to a bin, or their count would beat against its width.
        interval = recorded.design.stride
        self.width = finest = -(-(stop - first) // _MOST_BINS)
        if recorded.design.heartbeat:  # Events come at random, so a bin needs a good few.
            interval = min(math.ceil(5 / recorded.design.event_rate), max(1, (stop - first) // 21))
        if by_packets and stop - first > 20 * interval:
            self.width = -(-self.width // interval) * interval
        self.edges = np.append(np.arange(first, stop, self.width), stop)
        self.dt = recorded.design.model.dt
        self.unit = self.dt or 1.0
        self.columns: dict[str, Bins] = {}
        for samples, block in column_blocks(recorded):
            places = (samples - first) // self.width
            starts = np.flatnonzero(np.diff(places, prepend=-1))
            if (source := block.get("input_source")) is not None:
                block["input_held"] = np.isin(source, (InputSource.HELD, InputSource.SKIPPED))
                block["input_safe"] = source == InputSource.SAFE
                block["input_late"] = is_input_late(source, block["latency"], recorded.is_joined)
            if "payload_bytes" in block:
                block["packets"] = block["payload_bytes"] > 0
            for name, values in block.items():
                self._add(name, places[starts], starts, values.astype(np.float64))

        # A response needs all the detail that a plot can show.
        self.fine: BinnedRun = BinnedRun(recorded, False) if self.width > 2 * finest else self

    @property
    def times(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:] - 1) / 2 * self.unit

    def label_time(self, axes: Any) -> None:
        axes.set_xlabel("Plant time (s)" if self.dt else "Sample")
        axes.set_xlim(self.edges[0] * self.unit, self.edges[-1] * self.unit)

    def _add(self, name: str, places: Ints, starts: Ints, values: Floats) -> None:
        size = len(self.edges) - 1
        if name not in self.columns:
            self.columns[name] = Bins(np.zeros(size), np.zeros(size), *np.full((2, size), np.nan))
        bins, known = self.columns[name], ~np.isnan(values)
        np.add.at(bins.total, places, np.add.reduceat(np.where(known, values, 0.0), starts))
        np.add.at(bins.count, places, np.add.reduceat(known, starts, dtype=np.float64))
        np.fmin.at(bins.least, places, np.fmin.reduceat(values, starts))
        np.fmax.at(bins.most, places, np.fmax.reduceat(values, starts))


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
