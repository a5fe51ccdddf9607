"""The set-point that was in force through a recorded run."""

from collections.abc import Sequence

from lqglink_common.records.reader import Record
from lqglink_common.reference_tracking import AS_STARTED, Change, Schedule, with_changes

# The controller's set-point is the one that acts. A plant node records that beside its own rows.
_WITNESSES = "plant", "controller", "sensor"


def schedule_in_force(records: Sequence[Record]) -> Schedule:
    """The records are those of one run, each role's in the order of its starts."""
    for role in _WITNESSES:
        own = [record for record in records if record.role == role]
        changes = [change for record in own for change in _changes_in(record, record is own[0])]
        if any(values for _, values in changes):
            return with_changes(records[0].info.set_point, changes)
    return records[0].info.set_point


def _changes_in(record: Record, is_first: bool) -> list[Change]:
    """A record tells nothing of the time before it. Its node began with no change."""
    if record.info.simulated or not record.design.model.track:
        return []
    firsts = [int(rows["sample"][0]) for rows in record.blocks()]
    if not firsts:
        return []
    changes = [(0, AS_STARTED), *record.set_points]
    return [(max(sample, 0 if is_first else firsts[0]), values) for sample, values in changes]
