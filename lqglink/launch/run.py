"""`run`: the loop as three processes on this machine, for a script or a test."""

import sys
from collections.abc import Mapping
from contextlib import ExitStack
from numbers import Real
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from numpy.typing import ArrayLike

from lqglink.launch.supervisor import local_run, supervise
from lqglink.problems.matrices import flat_list
from lqglink.problems.schedules import schedule_of
from lqglink.results.result import Result
from lqglink.simulation.simulate import mismatch_of
from lqglink_common.design import Design, checked_design
from lqglink_common.devices.driver import Driver
from lqglink_common.devices.limits import Limits, SafetySettings
from lqglink_common.errors import InputError, RunError, whole_number
from lqglink_common.node import NodeSettings
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.transport.keys import Security
from lqglink_plant.node import PlantSettings

DEFAULT_RUN_STEPS = 20_000


def run(
    design: Design,
    steps: int = DEFAULT_RUN_STEPS,
    seed: int = 0,
    *,
    set_point: ArrayLike | str | PathLike[str] | None = None,
    link: str | None = None,
    realtime: bool = False,
    driver: str | type[Driver] = "linear",
    driver_options: Mapping[str, Any] | None = None,
    operating_point: ArrayLike | None = None,
    operating_input: ArrayLike | None = None,
    input_min: ArrayLike | None = None,
    input_max: ArrayLike | None = None,
    state_limit: ArrayLike | None = None,
    safe_input: ArrayLike | None = None,
    watchdog: float | None = None,
    on_silence: str = "auto",
    drop: float | None = None,
    latency_ms: float | None = None,
    noise_scale: ArrayLike = 1.0,
    plant_load: ArrayLike | None = None,
    keys: str | PathLike[str] | None = None,
    timeout: float | None = None,
    out: str | PathLike[str] | None = None,
) -> Result:
    """Run the plant, the sensor and the controller as three processes, and wait for their end.

    The keywords are the options of `lqglink run`. `driver` is a name as there, or a subclass of
    Driver from a module that can be imported; it is made in the plant's process, and gets each of
    `driver_options` as a string. Records are kept if `out` names a folder. Raises RunError if the
    run fails. However it ends, the device gets its safe input, and no process is left.
    """
    checked_design("run", design)
    numbers = {"timeout": timeout, "watchdog": watchdog, "drop": drop, "latency_ms": latency_ms}
    for name, value in numbers.items():
        if not isinstance(value, Real) and value is not None:
            raise InputError(f"{name} must be a number, not {value!r:.40}")
    if not isinstance(driver_options, Mapping | None):
        raise InputError('driver_options is a dict, such as {"port": "/dev/ttyUSB0"}')
    given = operating_point, operating_input, input_min, input_max, state_limit, safe_input
    names = Limits.__dataclass_fields__
    limits = {n: flat_list(n, v) for n, v in zip(names, given, strict=True) if v is not None}
    plant = PlantSettings(
        _driver_name(driver),
        {key: str(value) for key, value in (driver_options or {}).items()},
        SafetySettings(Limits(**limits), watchdog, on_silence),
        whole_number("steps", steps, 1, MAX_SAMPLE),
        bool(realtime),
        mismatch_of(noise_scale, plant_load),
    )
    security, schedule = (
        Security(None if keys is None else Path(keys)),
        schedule_of(design, set_point),
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()) if out is None else out)
        settings = NodeSettings(design, seed, folder, security, timeout, schedule)
        ending = supervise(local_run(settings, plant, link, drop, latency_ms), modules=sys.path)
    if ending.error or ending.interrupted or ending.result is None or ending.result.error:
        failure = ending.error or (ending.result and ending.result.error)
        raise RunError(failure or "a node was told to stop before the end of the run")
    return ending.result


def _driver_name(driver: object) -> str:
    if isinstance(driver, str):
        return driver
    if not isinstance(driver, type):
        raise InputError("driver takes a name or a class, since the plant's process makes its own")
    if driver.__module__ == "__main__" or driver.__qualname__ != driver.__name__:
        raise InputError(
            f"the plant's process must import {driver.__name__}, so put it at the top level of a "
            "module, and not in the script itself"
        )
    return f"{driver.__module__}:{driver.__name__}"
