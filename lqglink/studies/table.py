"""A sweep's points as a CSV file."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lqglink.studies.sweeping import Point
from lqglink_common.files import replacing

_COLUMNS = (
    "name coder target_cost min_cost interval rank steps seed bits_per_sample bits_per_sample_ci "
    "bits_per_second lower_bound_bits upper_bound_bits excess_cost excess_cost_ci cost cost_ci "
    "packets lost_packets error least_cost delay_samples loss repeats payload_bytes "
    "packets_per_second bytes_per_second"
)


def write_table(points: Sequence[Point], path: Path, extra_columns: Sequence[str] = ()) -> None:
    columns = [*extra_columns, *_COLUMNS.split()]
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([_cell(point.get(column)) for column in columns] for point in points)


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return f"'{value}"
    return value
