"""Options that several commands share, and how their text is read."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from inspect import Parameter, Signature
from typing import Annotated, Any, ClassVar

import typer

from lqglink.problems.matrices import number_list
from lqglink.problems.problem import Problem
from lqglink.problems.schedules import schedule_of
from lqglink.problems.sources import load_problem
from lqglink.synthesis.spec import CODER_OPTIONS, OPTIONS, Option, coder_over
from lqglink_common.coders.base import CoderSettings
from lqglink_common.design import Design
from lqglink_common.errors import InputError, option_name
from lqglink_common.reference_tracking import Schedule
from lqglink_plant.linear_plant import PlantMismatch


def option(panel: str | None, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def output_file(text: str) -> Any:
    return option(None, text, "--output", "-o", metavar="FILE")


def parse_mismatch(noise_scale: str, plant_load: str | None) -> PlantMismatch:
    load = None if plant_load is None else tuple(number_list("--plant-load", plant_load))
    return PlantMismatch(tuple(number_list("--noise-scale", noise_scale)), load)


def parse_set_point(design: Design, text: str | None) -> Schedule:
    given: Any = text
    with suppress(InputError):  # Then it names a file.
        given = text and number_list("--set-point", text)
    return schedule_of(design, given)


Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="An example such as pendulum, a TOML, JSON, .mat or .npz problem, or a design file.",
    ),
]
Json = Annotated[
    bool, option(None, "Print one JSON object, and nothing else, to standard output.", "--json")
]
Seed = Annotated[int, option(None, "Seeds the dither, and any emulated noise or loss.")]
Steps = Annotated[int, option(None, "The number of samples.")]
Drop = Annotated[
    float | None,
    option(
        "Faults",
        "Lose this share of the packets, in outages with --burst. Default: the design's loss.",
        metavar="P",
    ),
]
Latency = Annotated[
    float | None,
    option(
        "Faults",
        "Delay the measured link by this long. Default: the design's delay, or none with hardware.",
        metavar="MS",
    ),
]
NoiseScale = Annotated[
    str,
    option(
        "Faults",
        "Give an emulated plant this many times the noise variance W, for all states or for each.",
        metavar="LIST",
    ),
]
PlantLoad = Annotated[
    str | None,
    option("Faults", "Add this constant load to an emulated plant's input.", metavar="LIST"),
]
SetPoint = Annotated[
    str | None,
    option(
        None,
        "Where to hold what is tracked: a constant, or a CSV of times and values.",
        metavar="LIST|FILE",
    ),
]

_MODEL_PANEL = "Plant model (supplies or replaces what SOURCE has)"


def _matrix(key: str, text: str) -> Any:
    return option(_MODEL_PANEL, text, f"--{key}", metavar="MATRIX")


@dataclass(frozen=True)
class ModelOptions:
    dt: Annotated[float | None, option(_MODEL_PANEL, "The sample time in seconds.")] = None
    time: Annotated[
        str | None, option(_MODEL_PANEL, "discrete (the default) or continuous.", metavar="KIND")
    ] = None
    W: Annotated[
        str | None, _matrix("W", 'Process noise: 0.01, "[1 2]" for a diagonal, or "[2 1; 1 2]".')
    ] = None
    Q: Annotated[str | None, _matrix("Q", "The weight on the state.")] = None
    R: Annotated[str | None, _matrix("R", "The weight on the input.")] = None
    N: Annotated[str | None, _matrix("N", "The cross weight, which adds 2x'Nu.")] = None
    G: Annotated[str | None, _matrix("G", "Where the process noise enters.")] = None
    E: Annotated[str | None, _matrix("E", "The descriptor matrix, left of the next state.")] = None
    X0: Annotated[str | None, _matrix("X0", "The covariance of the first state.")] = None
    C: Annotated[
        str | None, _matrix("C", "The output matrix: measured with V, and named by --track.")
    ] = None
    V: Annotated[str | None, _matrix("V", "Measurement noise.")] = None
    track: Annotated[
        str | None,
        option(
            _MODEL_PANEL,
            "What to command: states by name or number from 0, outputs by name.",
            metavar="NAMES",
        ),
    ] = None
    load: Annotated[
        str | None,
        option(
            _MODEL_PANEL,
            "Design for an unknown load that changes with this variance.",
            metavar="LIST",
        ),
    ] = None
    outlier_gate: Annotated[
        float | None,
        option(
            _MODEL_PANEL,
            "Reject a reading that is this many standard deviations from its prediction.",
            metavar="SIGMAS",
        ),
    ] = None
    use: Annotated[
        str | None,
        option(_MODEL_PANEL, "For .mat and .npz: which variables to take.", metavar="A=Ad,B=Bd"),
    ] = None
    ignore: Annotated[
        str | None, option(_MODEL_PANEL, "Variables to leave alone.", metavar="NAMES")
    ] = None

    def problem(self, source: str) -> Problem:
        return load_problem(source, **asdict(self))


def signature_of(options: Mapping[str, Option]) -> Signature:
    """Design options as typer wants them declared. One that is not given is None."""
    parameters = []
    for name, each in options.items():
        flag = option(each.panel, each.help, each.flag or option_name(name), metavar=each.metavar)
        hint = Annotated[each.reads | None, flag]  # type: ignore[name-defined]
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=hint))
    return Signature(parameters)


class DesignOptions:
    """A flag for each field of `DesignSpec`. `given` has the values of those that were used."""

    options: ClassVar[Mapping[str, Option]] = OPTIONS
    __signature__ = signature_of(options)

    def __init__(self, **values: Any) -> None:
        self.given = {
            name: self.options[name].parse(value)
            for name, value in values.items()
            if value is not None
        }


class CoderOptions(DesignOptions):
    """Those that a node can change in a design without solving it again."""

    __signature__ = signature_of({name: OPTIONS[name] for name in CODER_OPTIONS})

    def over(self, default: CoderSettings) -> CoderSettings:
        return coder_over(default, self.given)
