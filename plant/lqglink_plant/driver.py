"""What the plant process needs from a piece of hardware."""

import importlib
import traceback
from abc import ABC, abstractmethod
from pathlib import Path

from numpy.typing import ArrayLike

from lqglink_common.arrays import Floats


class Driver(ABC):
    """Subclass this and run `lqglink plant DESIGN --driver module:Class`.

    Each `--driver-option NAME=VALUE` reaches the constructor as a string keyword. Every sample
    calls `read` once and then `apply` once, in the device's own units. Neither may block for long.
    """

    @abstractmethod
    def read(self) -> ArrayLike:
        """Take one measurement: the state, or y where the problem has C and V."""

    @abstractmethod
    def apply(self, u: Floats) -> None:
        """Hold this input until the next call."""

    def stop(self) -> None:  # noqa: B027
        """Make the device safe and release it. Called once on any exit, after the safe input."""


def describe_failure(error: BaseException) -> str:
    """An exception from a driver in one line, with the place in the driver's own code."""
    ours = str(Path(__file__).parent), "<", str(Path(importlib.__file__).parent)
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(ours)]
    place = f" ({theirs[0].filename}, line {theirs[0].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"
