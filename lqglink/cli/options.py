"""Options that several commands share, and how their text is read."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from lqglink.problems.problem import Problem
from lqglink.problems.schedules import schedule_of
from lqglink.problems.sources import load_problem
from lqglink.synthesis.spec import Interval
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import CODERS, choose_coder
from lqglink_common.design import EVENTS, Design
from lqglink_common.errors import InputError
from lqglink_common.reference_tracking import Schedule
from lqglink_plant.linear_plant import PlantMismatch


def option(panel: str | None, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def number_list(name: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[] ").replace(",", " ").split() or [""]]
    except ValueError:
        raise InputError(f"{name} takes numbers with commas between them, not {text!r}") from None


def parse_interval(text: str) -> Interval:
    if text == "auto":
        return "auto"
    if text == EVENTS:
        return EVENTS
    try:
        return int(text)
    except ValueError:
        raise InputError(
            f"--interval takes a whole number or auto or events, not {text!r}"
        ) from None


def parse_upsets(noise_scale: str, plant_load: str | None) -> PlantMismatch:
    load = None if plant_load is None else tuple(number_list("--plant-load", plant_load))
    return PlantMismatch(tuple(number_list("--noise-scale", noise_scale)), load)


def parse_set_point(design: Design, text: str | None) -> Schedule:
    given: Any = text
    with suppress(InputError):  # Then it names a file.
        given = text and number_list("--set-point", text)
    return schedule_of(design, given)


def parse_cutoffs(text: str | None) -> Any:
    return None if text is None else number_list("--cutoffs", text)


CODER_PANEL = "Coder and solver"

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
        "Faults", "Lose each packet with this probability. Default: the design's loss.", metavar="P"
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
        "Where to hold the tracked states: a constant, or a CSV of times and values.",
        metavar="LIST|FILE",
    ),
]
IntervalText = Annotated[
    str | None,
    option(
        None,
        "Send every N-th sample; auto picks the N with the fewest bits; events sends only news. "
        "Default 1.",
        metavar="N|auto|events",
    ),
]
_OTHER_TARGETS = "Targets in place of --excess"
_LINK_PANEL = "The link to design for"
Delay = Annotated[
    float | None, option(_LINK_PANEL, "The time from a measurement to its input.", metavar="MS")
]
Loss = Annotated[
    float | None,
    option(_LINK_PANEL, "The share of packets that are lost, such as 0.05.", metavar="P"),
]
Heartbeat = Annotated[
    int | None,
    option(
        _LINK_PANEL,
        "With events: the most samples from one packet to the next. Default: from the plant.",
        metavar="N",
    ),
]
Solver = Annotated[
    str | None,
    option(CODER_PANEL, "auto (the default), mosek, clarabel, scs or riccati.", metavar="NAME"),
]
Cutoffs = Annotated[
    str | None,
    option(
        CODER_PANEL,
        "For adaptive and markov, such as 8191,3,3,3. Default: from the design.",
        metavar="LIST",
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
    C: Annotated[str | None, _matrix("C", "The output matrix; it takes effect with V.")] = None
    V: Annotated[str | None, _matrix("V", "Measurement noise.")] = None
    track: Annotated[
        str | None,
        option(_MODEL_PANEL, "The states to command, by name or number from 0.", metavar="NAMES"),
    ] = None
    load: Annotated[
        str | None,
        option(
            _MODEL_PANEL,
            "Design for an unknown load that changes with this variance.",
            metavar="LIST",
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


@dataclass(frozen=True)
class TargetOptions:
    cost: Annotated[float | None, option(_OTHER_TARGETS, "The cost to meet, γ.", metavar="G")] = (
        None
    )
    excess: Annotated[
        float | None,
        option(None, "The cost to meet, above the minimum. Default 5.", metavar="PERCENT"),
    ] = None
    bitrate: Annotated[
        float | None,
        option(
            _OTHER_TARGETS, "Find the least cost within this budget.", metavar="BITS_PER_SECOND"
        ),
    ] = None
    baud: Annotated[
        int | None,
        option(_OTHER_TARGETS, "Find the least cost on a serial line of this speed.", metavar="B"),
    ] = None
    interval: IntervalText = None
    delay: Delay = None
    loss: Loss = None
    heartbeat: Heartbeat = None
    solver: Solver = None


@dataclass(frozen=True)
class CoderOptions:
    coder: Annotated[
        str | None,
        option(
            CODER_PANEL,
            f"{', '.join(CODERS)}. Default: the design file's, else gaussian.",
            metavar="NAME",
        ),
    ] = None
    cutoffs: Cutoffs = None
    precision: Annotated[
        int | None,
        option(CODER_PANEL, "For adaptive and markov: 32 or 64 (the default).", metavar="BITS"),
    ] = None
    sorted: Annotated[
        bool | None,
        option(
            CODER_PANEL, "For adaptive: the form of SFE code. Default sorted.", "--sorted/--plain"
        ),
    ] = None
    table_bytes: Annotated[
        int | None,
        option(CODER_PANEL, "For gaussian: the most flash that its tables may take.", metavar="N"),
    ] = None

    def over(self, default: CoderSettings) -> CoderSettings:
        options = asdict(self) | {"cutoffs": parse_cutoffs(self.cutoffs)}
        return choose_coder(default, options.pop("coder"), **options)
