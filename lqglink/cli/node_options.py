"""Options for the node processes."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from lqglink.cli.options import NoiseScale, PlantLoad, option, parse_mismatch, parse_set_point
from lqglink.problems.matrices import number_list
from lqglink.problems.schedules import FROM_INPUT
from lqglink_common.design import Design
from lqglink_common.devices.limits import DeviceSettings, Limits, SafetySettings
from lqglink_common.errors import InputError, option_name
from lqglink_common.node import DEFAULT_TIMEOUT
from lqglink_common.reference_tracking import Schedule, tracked_names
from lqglink_plant.node import PlantSettings

Keys = Annotated[
    Path | None,
    option(
        "Network",
        "Admit only the peers whose keys are in this folder. TCP is encrypted too.",
        metavar="DIR",
    ),
]
Timeout = Annotated[
    float | None,
    option(
        "Network",
        f"Give up on a peer that is absent or quiet this long; {DEFAULT_TIMEOUT:g} s by default.",
        metavar="SECONDS",
    ),
]
ChangingSetPoint = Annotated[
    str | None,
    option(
        None,
        "Where to hold what is tracked: a constant, a CSV of times and values, or - to read "
        "changes from standard input.",
        metavar="LIST|FILE|-",
    ),
]
Out = Annotated[
    Path | None,
    option(None, "The folder for records. Default: a new one under runs/.", metavar="DIR"),
]


def first_schedule(design: Design, set_point: str | None) -> Schedule:
    """Until a line comes from standard input, the loop holds the operating point."""
    if set_point != FROM_INPUT:
        return parse_set_point(design, set_point)
    tracked_names(design)
    return ()


@dataclass(frozen=True)
class NetworkOptions:
    keys: Keys = None
    insecure: Annotated[
        bool, option("Network", "Allow addresses beyond loopback without keys.", "--insecure")
    ] = False
    timeout: Timeout = None


def _vector(text: str) -> Any:
    panel = "Safety (in the device's units; one number, or a list)"
    return option(panel, text, metavar="LIST")


DriverOption = Annotated[
    list[str] | None,
    option("Device", "For the driver, such as port=/dev/ttyUSB0. Repeatable.", metavar="KEY=VALUE"),
]
Watchdog = Annotated[
    float | None,
    option(
        "Device",
        "Go safe once a call of the driver has hung, or measurements have stayed away, for this "
        "many seconds. Default 0.5, or three samples if longer.",
        metavar="SECONDS",
    ),
]
OnSilence = Annotated[
    str | None,
    option(
        "Device",
        "After that, stop or wait; auto, the default, waits only if the plant comes to rest.",
        metavar="POLICY",
    ),
]
NodeSteps = Annotated[int | None, option("Device", "The number of samples. Default: until Ctrl-C.")]
OwnDriver = Annotated[
    str | None,
    option(
        "Device", "Run with no plant node, on this device: serial or module:Class.", metavar="NAME"
    ),
]
OperatingPoint = Annotated[
    str | None, _vector("The reading where the model's state is zero. Default: the design's, or 0.")
]
OperatingInput = Annotated[
    str | None, _vector("The input at the operating point. Default: the design's, or 0.")
]
InputMin = Annotated[
    str | None, _vector("The least input to apply. The sensor knows only the problem's input_min.")
]
InputMax = Annotated[str | None, _vector("The greatest, likewise.")]
StateLimit = Annotated[
    str | None, _vector("Stop if a reading strays this far from the operating point.")
]
SafeInput = Annotated[
    str | None, _vector("The input on any fault or exit. Default 0, whatever the operating input.")
]


@dataclass(frozen=True)
class PlantOptions:
    realtime: Annotated[
        bool, option("Device", "Pace the samples by the clock, and never wait.", "--realtime")
    ] = False
    driver: Annotated[
        str,
        option(
            "Device",
            "linear, cartpole, mujoco, serial, or your own as module:Class.",
            metavar="NAME",
        ),
    ] = "linear"
    driver_option: DriverOption = None
    noise_scale: NoiseScale = "1"
    plant_load: PlantLoad = None
    watchdog: Watchdog = None
    on_silence: OnSilence = None
    operating_point: OperatingPoint = None
    operating_input: OperatingInput = None
    input_min: InputMin = None
    input_max: InputMax = None
    state_limit: StateLimit = None
    safe_input: SafeInput = None

    def settings(self, steps: int | None) -> PlantSettings:
        mismatch = parse_mismatch(self.noise_scale, self.plant_load)
        return PlantSettings(*_device(asdict(self)), steps, self.realtime, mismatch)


@dataclass(frozen=True)
class SensorOptions:
    driver: OwnDriver = None
    driver_option: DriverOption = None
    steps: NodeSteps = None
    watchdog: Watchdog = None
    operating_point: OperatingPoint = None
    state_limit: StateLimit = None


@dataclass(frozen=True)
class ControllerOptions:
    driver: OwnDriver = None
    driver_option: DriverOption = None
    steps: NodeSteps = None
    watchdog: Watchdog = None
    on_silence: OnSilence = None
    operating_input: OperatingInput = None
    input_min: InputMin = None
    input_max: InputMax = None
    safe_input: SafeInput = None


def own_device(
    options: SensorOptions | ControllerOptions, plant: str | None
) -> DeviceSettings | None:
    if options.driver is not None:
        if plant:  # A service unit passes an empty one.
            raise InputError("give --driver or --plant, not both: a device takes the plant's place")
        return DeviceSettings(*_device(asdict(options)), options.steps)
    for name, value in asdict(options).items():
        if value not in (None, []):
            raise InputError(
                f"{option_name(name)} needs --driver here; without one, give it to the plant"
            )
    return None


def _device(given: dict[str, Any]) -> tuple[str, dict[str, str], SafetySettings]:
    limits = {
        field.name: number_list(option_name(field.name), text)
        for field in fields(Limits)
        if (text := given.get(field.name)) is not None
    }
    driver_options = {}
    for entry in given["driver_option"] or []:
        key, equals, driver_options[key] = entry.partition("=")
        if not equals:
            raise InputError(f"--driver-option takes KEY=VALUE, not {entry!r}")
    policy = "auto" if given.get("on_silence") is None else given["on_silence"]
    return (
        given["driver"],
        driver_options,
        SafetySettings(Limits(**limits), given["watchdog"], policy),
    )
