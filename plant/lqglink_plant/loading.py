"""Finding the emulator or the hardware that the plant's `--driver` names."""

from collections.abc import Mapping

from lqglink_common.design import Model
from lqglink_common.devices.driver import Driver
from lqglink_common.devices.loading import HARDWARE, is_hardware, open_hardware
from lqglink_common.errors import InputError, unknown_name
from lqglink_plant.cartpole import CartPole
from lqglink_plant.emulator import AS_MODELLED, Emulator, LinearEmulator, Upsets
from lqglink_plant.mujoco_pendulum import MujocoPendulum

EMULATORS: dict[str, type[Emulator]] = {
    "linear": LinearEmulator,
    "cartpole": CartPole,
    "mujoco": MujocoPendulum,
}


def open_driver(
    name: str, options: Mapping[str, str], model: Model, seed: int, upsets: Upsets
) -> Driver:
    if name in EMULATORS:
        if options:
            raise InputError(f"the {name} driver takes no --driver-option")
        return EMULATORS[name](model, seed, upsets)
    if upsets != AS_MODELLED:
        option = "--noise-scale" if upsets.load is None else "--plant-load"
        raise InputError(f"{option} is for the emulated plants: {', '.join(EMULATORS)}")
    if not is_hardware(name):
        raise unknown_name("driver", name, [*EMULATORS, *HARDWARE])
    return open_hardware(name, options, "read", "apply")
