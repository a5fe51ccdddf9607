"""For tests that give a set-point to a node or a board while its loop runs."""

from ctypes import c_double, c_int64

import numpy as np

from link_pairs import Board
from lqglink.launch.set_point_lines import RelayedInput, SetPointLines
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.reference_tracking import feedforward_gain

STATUSES = "not given", "proposed", "agreed", "refused", "unanswered", "withdrawn"


def type_in(runner, *lines):
    """As on that node's standard input."""
    content, node = RelayedInput(), runner.node
    content.put("".join(f"{line}\n" for line in lines).encode())
    node.set_point.source = SetPointLines(node.settings.design, content)


def recorded_changes(role):
    """The sample and the first value of each, from all of that role's records."""
    records = RecordedRun(["out"]).of(role)
    for record in records:
        list(record.blocks())
    return [(sample, *values[:1]) for record in records for sample, values in record.set_points]


class Watched:
    """An end of a `Pair`, with the set-point that its arithmetic has really used in each sample."""

    def __init__(self, pair, role):
        self._end, self._role, self.used = getattr(pair, role), role, {}
        self._gain, note_call = feedforward_gain(pair.design)[0, 0], self._end._note_call

        def watch():
            # A sensor is read before its step, and an input is applied after its own.
            self.used[self._end.sample - (role == "sensor")] = self._set_point()
            note_call()

        self._end._note_call = watch

    def give(self, value):
        """Returns False where a board refuses it."""
        if isinstance(self._end, Board):
            return self._end.link._aim(f"lqglink_{self._role}_link_set_point", [value])
        type_in(self._end.runner, value)
        return True

    @property
    def status(self):
        """A board's."""
        return STATUSES[self._end.link._call(f"{self._role}_set_point_status", result=c_int64)]

    @property
    def estimate(self):
        """Of the first state."""
        if isinstance(self._end, Board):
            return self._end.link._call(f"{self._role}_estimate", result=c_double)
        return self._end.runner.node.set_point.end.estimator.estimate[0]

    @property
    def present(self):
        return next(reversed(self.used.values()))

    @property
    def switches(self):
        """The first sample of each set-point but the first."""
        samples, values = np.array(sorted(self.used.items())).T
        return {values[row]: int(samples[row]) for row in np.flatnonzero(np.diff(values)) + 1}

    def _set_point(self):
        if isinstance(self._end, Board):
            feedforward = self._end.link._call(f"{self._role}_feedforward", result=c_double)
        else:
            tracker = self._end.runner.node.set_point.end.estimator.tracker
            feedforward = tracker.feedforward[tracker.segment[0], 0]
        return round(feedforward / self._gain, 4)
