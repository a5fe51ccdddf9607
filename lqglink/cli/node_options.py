"""Options for the node processes."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from lqglink.cli.options import NoiseScale, number_list, option
from lqglink_common.devices.device import SafetySettings
from lqglink_common.devices.limits import Limits
from lqglink_common.errors import InputError
from lqglink_common.node import DEFAULT_TIMEOUT
from lqglink_plant.node import PlantSettings

Keys = Annotated[
    Path | None,
    option(
        "Network", "Encrypt, and admit only the peers whose keys are in this folder.", metavar="DIR"
    ),
]
Timeout = Annotated[
    float,
    option("Network", "Give up on a peer that is absent or quiet this long.", metavar="SECONDS"),
]
Out = Annotated[
    Path | None,
    option(None, "The folder for records. Default: a new one under runs/.", metavar="DIR"),
]


@dataclass(frozen=True)
class NetworkOptions:
    keys: Keys = None
    insecure: Annotated[
        bool, option("Network", "Allow addresses beyond loopback without keys.", "--insecure")
    ] = False
    timeout: Timeout = DEFAULT_TIMEOUT


def _vector(text: str) -> Any:
    return option("Safety (in the device's units; one number, or a list)", text, metavar="LIST")


@dataclass(frozen=True)
class PlantOptions:
    realtime: Annotated[
        bool, option("Plant", "Pace the samples by the clock, and never wait.", "--realtime")
    ] = False
    driver: Annotated[
        str,
        option(
            "Plant",
            "linear, cartpole, mujoco, serial, or your own as module:Class.",
            metavar="NAME",
        ),
    ] = "linear"
    driver_option: Annotated[
        list[str] | None,
        option(
            "Plant", "For the driver, such as port=/dev/ttyUSB0. Repeatable.", metavar="KEY=VALUE"
        ),
    ] = None
    noise_scale: NoiseScale = 1.0
    watchdog: Annotated[
        float | None,
        option(
            "Plant",
            "Go safe after this long without an input that rests on a measurement. Default 0.5.",
            metavar="SECONDS",
        ),
    ] = None
    on_silence: Annotated[
        str,
        option(
            "Plant", "After that, stop or wait; auto stops an unstable plant.", metavar="POLICY"
        ),
    ] = "auto"
    operating_point: Annotated[
        str | None, _vector("The reading where the model's state is zero.")
    ] = None
    operating_input: Annotated[str | None, _vector("The input at the operating point.")] = None
    input_min: Annotated[str | None, _vector("The least input to apply.")] = None
    input_max: Annotated[str | None, _vector("The greatest input to apply.")] = None
    state_limit: Annotated[
        str | None, _vector("Stop if a reading strays this far from the operating point.")
    ] = None
    safe_input: Annotated[str | None, _vector("The input on any fault or exit. Default 0.")] = None

    def settings(self, steps: int | None) -> PlantSettings:
        limits = {
            field.name: number_list(f"--{field.name.replace('_', '-')}", text)
            for field in fields(Limits)
            if (text := getattr(self, field.name)) is not None
        }
        driver_options = {}
        for entry in self.driver_option or []:
            key, equals, driver_options[key] = entry.partition("=")
            if not equals:
                raise InputError(f"--driver-option takes KEY=VALUE, not {entry!r}")
        return PlantSettings(
            steps=steps,
            realtime=self.realtime,
            driver=self.driver,
            driver_options=driver_options,
            noise_scale=self.noise_scale,
            safety=SafetySettings(Limits(**limits), self.watchdog, self.on_silence),
        )
