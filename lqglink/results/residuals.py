"""What the residuals of the sensor's filter show over a run, in memory that does not grow."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.results.offsets import Offsets
from lqglink.results.replay import OUTLYING, Block, Replayed, reading_column
from lqglink.results.screening import Screen, Screened
from lqglink.results.whiteness import Whiteness
from lqglink_common.arrays import Floats
from lqglink_common.design import MAX_GATE, Design, Model
from lqglink_common.records.format import RunInfo
from lqglink_sensor.observer import gap_tables

_WINDOW_VALUES, _SHORTEST_WINDOW, _LONGEST_WINDOW = 2**17, 2048, 2**14
_ENOUGH_OF_AN_EMULATOR = 2**14  # samples; its noise and its offset never change

Columns = dict[str, NDArray[Any]]


class Findings:
    """Totals over the windows of a run."""

    def __init__(self, design: Design, info: RunInfo) -> None:
        self.offsets, self.whiteness = Offsets(design), Whiteness(design)
        self._follows_model = info.follows_model
        self.samples = self.outliers = self.rejected = 0
        self.gated_outliers = 0  # those that the gate rejected, or else that `gate` would
        self.gate = OUTLYING  # one that the ordinary noise would pass
        self.transient_samples, self.first_transient = 0, math.inf
        self.misled_samples = 0  # in which the sensor's filter was far off, after its start

    def add(self, rows: Columns, screened: Screened, deviations: Floats, has_gate: bool) -> None:
        """`deviations` are the model's, of each value's residual."""
        self.offsets.add(screened)
        if not self._follows_model:
            self.whiteness.add(screened)
        self.samples += len(rows["sample"])
        self.rejected += int(rows["is_rejected"].sum())
        if not self._follows_model:
            self._add_outliers(rows, screened, deviations, has_gate)
        if len(transient := rows["sample"][screened.is_transient]):
            self.transient_samples += len(transient)
            self.first_transient = min(self.first_transient, int(transient[0]))
        if screened.is_usable.any():
            usable = screened.residuals[screened.is_usable]
            gaps = abs(rows["residuals"][screened.is_usable] - usable)
            far = 2 * np.maximum(usable.std(axis=0), screened.resolution)
            self.misled_samples += int(np.count_nonzero((gaps > far).any(axis=1)))

    def _add_outliers(
        self, rows: Columns, screened: Screened, deviations: Floats, has_gate: bool
    ) -> None:
        self.gate = max(self.gate, gate_for(screened, deviations))
        if not screened.outliers:
            return
        outliers = screened.residuals[screened.is_outlier]
        self.outliers += len(outliers)
        is_past = (abs(outliers) > self.gate * deviations).any(axis=1)
        is_gated = rows["is_rejected"][screened.is_outlier] if has_gate else is_past
        self.gated_outliers += int(is_gated.sum())


class Residuals:
    """Screens the rows a window at a time, so the findings do not depend on how they were cut."""

    def __init__(self, design: Design, info: RunInfo) -> None:
        self._design, self._info, model = design, info, design.model
        self._findings, self._waiting = Findings(design, info), list[Columns]()
        self._final: Findings | None = None
        window = _WINDOW_VALUES // (model.states + model.inputs)
        self._window = min(max(window, _SHORTEST_WINDOW), _LONGEST_WINDOW)
        self._wanted = _ENOUGH_OF_AN_EMULATOR if info.follows_model else math.inf

    @property
    def has_enough(self) -> bool:
        return not self._wanted

    def add(self, rows: Block, replayed: Replayed) -> None:
        if not (count := int(min(len(rows["sample"]), self._wanted))):
            return
        names = "sample", "input", reading_column(self._design.model, self._info.state_known)
        columns = {name: rows[name] for name in names}
        columns |= {"residuals": replayed.residuals, "is_rejected": replayed.is_rejected}
        self._waiting.append({name: values[:count].copy() for name, values in columns.items()})
        self._wanted, self._final = self._wanted - count, None
        # One window stays behind, so that the last is never short.
        while sum(len(each["sample"]) for each in self._waiting) >= 2 * self._window:
            columns = self._joined()
            self._screen_into(self._findings, {k: v[: self._window] for k, v in columns.items()})
            self._waiting = [{k: v[self._window :] for k, v in columns.items()}]

    def findings(self) -> Findings:
        """Of the rows so far."""
        if self._final is None:
            self._final = copy.deepcopy(self._findings, {id(self._design): self._design})
            if self._waiting:
                self._screen_into(self._final, self._joined())
        return self._final

    def _joined(self) -> Columns:
        return {k: np.concatenate([each[k] for each in self._waiting]) for k in self._waiting[0]}

    @np.errstate(all="ignore")
    def _screen_into(self, findings: Findings, rows: Columns) -> None:
        has_gate = self._design.model.outlier_gate is not None
        findings.add(rows, self._screen.over(rows), self._deviations, has_gate)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self._design.model, self._design.sensor_gain, self._info.state_known)

    @cached_property
    def _deviations(self) -> Floats:
        return gate_deviations(self._design.model, self._design.sensor_gain)


def gate_deviations(model: Model, gain: Floats) -> Floats:
    """What `outlier_gate` is a multiple of."""
    return np.asarray(gap_tables(replace(model, outlier_gate=1.0), gain).limits[0])


def gate_for(screened: Screened, deviations: Floats) -> float:
    """The usual gate, or a wider one where the ordinary residuals come near that."""
    if not len(residuals := screened.residuals[screened.is_usable]):
        return OUTLYING
    sizes = abs(residuals - residuals.mean(axis=0)) / (deviations + 1e-300)
    needed = max(sizes.max(), 0.9 * OUTLYING * np.sqrt(np.mean(sizes**2, axis=0)).max())
    if not OUTLYING < needed < math.inf:
        return OUTLYING
    unit = 10 ** max(0, math.floor(math.log10(needed)) - 1)
    return float(min(math.ceil(needed / unit) * unit, MAX_GATE))
