"""What a node needs from a piece of hardware."""

import importlib
import traceback
from abc import ABC
from pathlib import Path

from numpy.typing import ArrayLike

from lqglink_common.arrays import Floats


class Driver(ABC):  # noqa: B024
    """Subclass this and run `lqglink plant DESIGN --driver module:Class`.

    Each `--driver-option NAME=VALUE` reaches the constructor as a string keyword. A sample
    calls `read` and then `apply`, in the device's own units. Neither may block for long. In real
    time a few reads come first, and a sample that is skipped calls neither.
    The driver of `lqglink sensor` needs only `read`, and that of `lqglink controller` only `apply`.
    A driver may count damaged or lost replies in `line_errors`, which the summary then shows.
    """

    line_errors = 0

    def read(self) -> ArrayLike | None:
        """Take one measurement: the state, or y where the problem has C and V.

        Return None if there is none in this sample. With an `outlier_gate`, a measurement that is
        not finite counts as None. The watchdog trips if measurements stay away.
        """
        raise NotImplementedError

    def apply(self, u: Floats) -> None:
        """Hold this input until the next call."""
        raise NotImplementedError

    def stop(self) -> None:  # noqa: B027
        """Make the device safe and release it. Called once on any exit, after the safe input."""


def describe_failure(error: BaseException) -> str:
    """An exception from a driver in one line."""
    return f"{type(error).__name__}: {error}{place_in_driver(error)}"


def place_in_driver(error: BaseException) -> str:
    """Found without reading any source file, since the safe input is still to come."""
    ours = str(Path(__file__).parent), "<", str(Path(importlib.__file__).parent)
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not frame.f_code.co_filename.startswith(ours):
            return f" ({frame.f_code.co_filename}, line {line})"
    return ""
