"""A node's set-point while the loop runs: where changes come from, and all that must follow one."""

import logging
from collections.abc import Callable
from typing import Protocol

import numpy as np

from lqglink_common.design import Design
from lqglink_common.devices.limits import Guard
from lqglink_common.divergence import Divergence
from lqglink_common.errors import InputError
from lqglink_common.estimator import Estimator, closed_loop_dc_gain, reset_to_equilibrium
from lqglink_common.protocol.set_point_changes import SetPointChanges
from lqglink_common.records.recorder import Recorder
from lqglink_common.reference_tracking import (
    AS_STARTED,
    SPARE_ROWS,
    Change,
    Schedule,
    Values,
    check_holdable,
    load_schedule,
    set_point_text,
    set_points_of,
    with_changes,
)

log = logging.getLogger("lqglink")
# `run` passes on only its nodes' warnings, but whoever typed a line wants to see it taken.
_confirmations = log.getChild("set_point")
_confirmations.setLevel(logging.INFO)


class End(Protocol):
    """A `TwoWaySensor` or a `TwoWayController`."""

    estimator: Estimator

    @property
    def open_sample(self) -> int: ...

    @property
    def is_informed(self) -> bool: ...


class LiveSetPoint:
    """The `Follower` of a sensor or a controller node."""

    changes: SetPointChanges
    end: End

    def __init__(
        self, design: Design, schedule: Schedule, recorder: Recorder, has_begun: Callable[[], bool]
    ) -> None:
        self.source: Callable[[], list[Values]] = list  # gives what the user has asked for since
        self.guard: Guard | None = None  # of this node's device, or of the plant node's
        self.divergence: Divergence | None = None
        self.obstacle: str | None = None  # why this end can take no change at all
        self.on_change: Callable[[int, Values], None] = lambda sample, values: None
        self.recent: list[Change] = []  # the one in force, and those to come
        self._design, self._schedule, self._recorder = design, schedule, recorder
        self._has_begun, self._has_read = has_begun, not design.model.track
        self._refused: Values | None = None  # the last, since a peer repeats itself

    @property
    def open_sample(self) -> int:
        return self.end.open_sample

    @property
    def is_ready(self) -> bool:
        upcoming = sum(sample >= self.open_sample for sample, _ in self.recent)
        is_acting = self._has_begun() and self.open_sample > self._design.delay_samples
        return is_acting and upcoming < SPARE_ROWS // 2

    @property
    def newest(self) -> Values:
        return self.recent[-1][1] if self.recent else AS_STARTED

    def tend(self, now: float) -> None:
        if self._has_begun():  # Only then are a plant node's limits known.
            self._has_read = True
            for values in self.source():
                if objection := self._objection(values):
                    self.on_failure(values, f"is refused: {objection}")
                else:
                    self.changes.propose(values, now)
        self.changes.tend(now)

    def after_sample(self, now: float) -> None:
        """For lockstep, where hundreds of samples may pass between two calls of `tend`."""
        if not self._has_read:
            self.tend(now)
        elif self.changes.is_busy:
            self.changes.tend(now)

    def accepts(self, values: Values) -> bool:
        objection = self._objection(values) if values and values != self.newest else None
        if objection and values != self._refused:
            refusal = f"refused a set-point from the {self.changes.peer}: {objection}"
            self._recorder.event("set_point", refusal, logging.WARNING)
        self._refused = values if objection else None
        return not objection

    def follow(self, sample: int, values: Values) -> None:
        if values == self.newest:
            return
        design, present = self._design, self.open_sample
        earlier = [change for change in self.recent if change[0] < sample]
        past = sum(start < present for start, _ in earlier)
        self.recent = [*earlier[max(0, past - 1) :], (sample, values)][-SPARE_ROWS + 1 :]
        schedule = with_changes(self._schedule, self.recent)
        load_schedule(self.end.estimator.tracker, design, schedule, present)
        self._recorder.set_point(sample, values)
        if self.divergence and values:
            self.divergence.allow_for([(sample, *values)])
        self.on_change(sample, values)

    def restore(self, values: Values) -> None:
        """An end that has just started expects the plant to rest at the set-point by now."""
        if values == self.newest:
            return
        self.follow(self.open_sample if self.end.is_informed else 0, values)
        if not self.end.is_informed:
            reset_to_equilibrium(self.end.estimator, closed_loop_dc_gain(self._design))
        if values:
            text = set_point_text(self._design, values)
            self._recorder.event("set_point", f"the set-point in force is {text}")

    def on_agreed(self, values: Values) -> None:
        text = set_point_text(self._design, values)
        _confirmations.info("The set-point is %s from sample %s.", text, f"{self.recent[-1][0]:,}")

    def on_failure(self, values: Values, outcome: str) -> None:
        """Each of a user's lines gets its message, where events would fall silent after a few."""
        text = f"the set-point {set_point_text(self._design, values)} {outcome}"
        log.warning("%s.", text[0].upper() + text[1:])
        self._recorder.event("set_point", text, logging.DEBUG)

    def _objection(self, values: Values) -> str | None:
        design = self._design
        if len(values) != len(design.model.track or ()):
            return f"it has {len(values)} values"
        try:
            check_holdable(design, np.array([values]))
            if self.guard:
                equilibria = set_points_of(design, [(0, *values)]).equilibria
                self.guard.check_set_points(design.model, equilibria)
        except InputError as error:
            return str(error).replace("the set-point takes", "it takes", 1)
        return self.obstacle
