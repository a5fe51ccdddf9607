"""Finding the hardware driver that `--driver` names."""

import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

from lqglink_common.devices.driver import Driver, describe_failure
from lqglink_common.devices.serial_driver import SerialDriver
from lqglink_common.errors import InputError, RunError

HARDWARE = ("serial", "module:Class")


def is_hardware(name: str) -> bool:
    return name == "serial" or ":" in name


def open_hardware(name: str, options: Mapping[str, str], *needed: str) -> Driver:
    """`needed` are the methods that will be called, besides `stop`."""
    if not is_hardware(name):
        raise InputError(
            f"--driver takes {' or '.join(HARDWARE)} here, not {name!r}; an emulated plant needs "
            "`lqglink plant`"
        )
    try:
        driver = (SerialDriver if name == "serial" else _imported(name))(**options)
    except (InputError, RunError):
        raise
    except Exception as error:  # A user's module may raise anything.
        raise InputError(f"cannot start the driver {name}: {describe_failure(error)}") from None
    for method in (*needed, "stop"):
        found = getattr(driver, method, None)
        if not callable(found) or getattr(found, "__func__", None) in (Driver.read, Driver.apply):
            raise InputError(f"the driver {name} has no {method} method; see lqglink.Driver")
    return driver


def _imported(name: str) -> type[Driver]:
    module, _, class_name = name.rpartition(":")
    # Last on the path, so that a stray file here cannot stand in for a library.
    sys.path.append(str(Path.cwd()))
    return getattr(import_module(module.removesuffix(".py")), class_name)
