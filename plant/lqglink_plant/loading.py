"""Finding the driver that `--driver` names."""

import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

from lqglink_common.design import Model
from lqglink_common.errors import InputError, unknown_name
from lqglink_plant.cartpole import CartPole
from lqglink_plant.driver import Driver, describe_failure
from lqglink_plant.emulator import LinearEmulator
from lqglink_plant.mujoco_pendulum import MujocoPendulum
from lqglink_plant.serial_driver import SerialDriver

EMULATORS = {"linear": LinearEmulator, "cartpole": CartPole, "mujoco": MujocoPendulum}


def open_driver(
    name: str, options: Mapping[str, str], model: Model, seed: int, noise_scale: float
) -> Driver:
    if name in EMULATORS:
        if options:
            raise InputError(f"the {name} driver takes no --driver-option")
        return EMULATORS[name](model, seed, noise_scale)  # type: ignore[abstract]
    if noise_scale != 1:
        raise InputError(f"--noise-scale is for the emulated plants: {', '.join(EMULATORS)}")
    if name != "serial" and ":" not in name:
        raise unknown_name("driver", name, [*EMULATORS, "serial", "module:Class"])
    try:
        driver = (SerialDriver if name == "serial" else _imported(name))(**options)
    except InputError:
        raise
    except Exception as error:  # A user's module may raise anything.
        raise InputError(f"cannot start the driver {name}: {describe_failure(error)}") from None
    for method in ("read", "apply", "stop"):
        if not callable(getattr(driver, method, None)):
            raise InputError(f"the driver {name} has no {method} method; subclass lqglink.Driver")
    return driver


def _imported(name: str) -> type[Driver]:
    module, _, class_name = name.rpartition(":")
    # Last on the path, so that a stray file here cannot stand in for a library.
    sys.path.append(str(Path.cwd()))
    return getattr(import_module(module.removesuffix(".py")), class_name)
