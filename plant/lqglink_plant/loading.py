"""Finding the emulator or the hardware that the plant's `--driver` names."""

from collections.abc import Mapping

from lqglink_common.design import Model
from lqglink_common.devices.driver import Driver
from lqglink_common.devices.loading import HARDWARE, is_hardware, open_hardware
from lqglink_common.errors import InputError, unknown_name
from lqglink_plant.cartpole import CartPole
from lqglink_plant.emulator import Emulator, LinearEmulator
from lqglink_plant.mujoco_pendulum import MujocoPendulum

EMULATORS: dict[str, type[Emulator]] = {
    "linear": LinearEmulator,
    "cartpole": CartPole,
    "mujoco": MujocoPendulum,
}


def open_driver(
    name: str, options: Mapping[str, str], model: Model, seed: int, noise_scale: float
) -> Driver:
    if name in EMULATORS:
        if options:
            raise InputError(f"the {name} driver takes no --driver-option")
        return EMULATORS[name](model, seed, noise_scale)
    if noise_scale != 1:
        raise InputError(f"--noise-scale is for the emulated plants: {', '.join(EMULATORS)}")
    if not is_hardware(name):
        raise unknown_name("driver", name, [*EMULATORS, *HARDWARE])
    return open_hardware(name, options, "read", "apply")
