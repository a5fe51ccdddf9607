"""What a design is asked for. Every design option is declared here, and nowhere else.

The command line, `solve` and `sweep` all take their options from the fields of `DesignSpec`.
"""

import functools
import inspect
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Annotated, Any, Literal, ParamSpec, TypeVar, get_args

from lqglink.problems.matrices import number_list
from lqglink.synthesis.solvers import check_solver
from lqglink_common.airtime import DEFAULT_AIR_RATE, DEFAULT_PREAMBLE_SECONDS, DutyCycle
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import CODERS, choose_coder
from lqglink_common.design import EVENTS, MAX_INTERVAL, Design, check_coder_suits
from lqglink_common.errors import InputError, whole_number
from lqglink_common.serial_timing import MAX_BAUD

log = logging.getLogger("lqglink")

Interval = int | Literal["auto", "events"]

_TARGET_PANEL = "Targets in place of --excess"
_LINK_PANEL = "The link to design for"
_CODER_PANEL = "Coder and solver"

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


@dataclass(frozen=True)
class Option:
    """All that is declared of a design option, beside its field's name, type and default."""

    help: str
    metavar: str | None = None
    panel: str | None = None  # its heading in --help
    flag: str | None = None  # if it is not spelt like the field
    reads: Any = str  # the type that the command line converts its text to
    parse: Callable[[Any], Any] = lambda value: value  # from that type to the field's
    # Given the field's name and value, it returns the value to keep or raises InputError.
    check: Callable[[str, Any], Any] = lambda _name, value: value
    # Its value in a stored design, which holds when that design is solved again.
    stored: Callable[[Design], Any] | None = None
    is_target: bool = False


def _finite(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def _baud(name: str, value: Any) -> int:
    return whole_number(name, _finite(name, value), 1, MAX_BAUD)


def _parse_interval(text: str) -> int | str:
    try:
        return text if text in ("auto", EVENTS) else int(text)
    except ValueError:
        raise InputError(
            f"--interval takes a whole number or auto or events, not {text!r}"
        ) from None


def _interval(name: str, value: Any) -> int | str:
    return value if value in ("auto", EVENTS) else whole_number(name, value, 1, MAX_INTERVAL)


def _delay(name: str, value: Any) -> float:
    if (delay := _finite(name, value)) < 0:
        raise InputError(f"the delay must be 0 ms or more, not {delay:g}")
    return delay


def _loss(name: str, value: Any) -> float:
    if not 0 <= (loss := _finite(name, value)) < 1:
        raise InputError(f"loss is a share, from 0 to below 1, such as 0.05; not {loss:g}")
    return loss


def _burst(name: str, value: Any) -> float:
    if (burst := _finite(name, value)) < 0:
        raise InputError(f"a burst must be 0 ms or more, not {burst:g}")
    return burst


def _heartbeat(_name: str, value: Any) -> int:
    return whole_number("the heartbeat, in samples,", value, 1, MAX_INTERVAL)


def _solver(_name: str, value: Any) -> str:
    check_solver(value)
    return value


def _precision(name: str, value: Any) -> int:
    """A plain int, as the design file needs. `CoderSettings` says which ones are allowed."""
    return whole_number(name, value, 0, 2**32)


def _boolean(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


@dataclass(frozen=True)
class DesignSpec:
    """The design options, checked. `--help` lists them in this order."""

    cost: Annotated[
        float | None,
        Option(
            "The cost to meet, γ.",
            "G",
            _TARGET_PANEL,
            reads=float,
            check=_finite,
            stored=lambda design: None if design.baud else design.target_cost,
            is_target=True,
        ),
    ] = None
    excess: Annotated[
        float | None,
        Option(
            "The cost to meet, above the minimum. Default 5.",
            "PERCENT",
            reads=float,
            check=_finite,
            is_target=True,
        ),
    ] = None
    bitrate: Annotated[
        float | None,
        Option(
            "Find the least cost within this budget.",
            "BITS_PER_SECOND",
            _TARGET_PANEL,
            reads=float,
            check=_finite,
            is_target=True,
        ),
    ] = None
    baud: Annotated[
        int | None,
        Option(
            "Find the least cost on a serial line of this speed.",
            "B",
            _TARGET_PANEL,
            reads=int,
            check=_baud,
            stored=lambda design: design.baud or None,
            is_target=True,
        ),
    ] = None
    interval: Annotated[
        Interval,
        Option(
            "Send every N-th sample; auto picks the N with the fewest bits; events sends only "
            "on a large innovation. Default 1.",
            "N|auto|events",
            parse=_parse_interval,
            check=_interval,
            stored=lambda design: design.interval,
        ),
    ] = 1
    delay_ms: Annotated[
        float,
        Option(
            "The time from a measurement to its input.",
            "MS",
            _LINK_PANEL,
            flag="--delay",
            reads=float,
            check=_delay,
            stored=lambda design: 1000 * design.delay_seconds,
        ),
    ] = 0.0
    loss: Annotated[
        float,
        Option(
            "The share of packets that are lost, such as 0.05.",
            "P",
            _LINK_PANEL,
            reads=float,
            check=_loss,
            stored=lambda design: design.loss,
        ),
    ] = 0.0
    burst_ms: Annotated[
        float | None,
        Option(
            "With --loss: outages last this long on average. Default: losses are independent.",
            "MS",
            _LINK_PANEL,
            flag="--burst",
            reads=float,
            check=_burst,
            stored=lambda design: design.burst_ms or None,
        ),
    ] = None
    heartbeat: Annotated[
        int | None,
        Option(
            "With events: the most samples from one packet to the next. Default: from the plant.",
            "N",
            _LINK_PANEL,
            reads=int,
            check=_heartbeat,
            stored=lambda design: design.heartbeat or None,
        ),
    ] = None
    # A design keeps the next three as its `DutyCycle`, which also checks their values.
    duty_cycle: Annotated[
        float | None,
        Option(
            "The greatest share of time for which either end may transmit, such as 0.01.",
            "P",
            _LINK_PANEL,
            reads=float,
            check=_finite,
            stored=lambda design: design.duty_cycle and design.duty_cycle.share,
        ),
    ] = None
    air_rate: Annotated[
        float | None,
        Option(
            f"With --duty-cycle: the radio's rate on air. Default {DEFAULT_AIR_RATE:g}.",
            "BITS_PER_SECOND",
            _LINK_PANEL,
            reads=float,
            check=_finite,
            stored=lambda design: design.duty_cycle and design.duty_cycle.air_rate,
        ),
    ] = None
    preamble_ms: Annotated[
        float | None,
        Option(
            "With --duty-cycle: the radio's time on air before each frame. "
            f"Default {1000 * DEFAULT_PREAMBLE_SECONDS:g}.",
            "MS",
            _LINK_PANEL,
            flag="--preamble",
            reads=float,
            check=_finite,
            stored=lambda design: design.duty_cycle and 1000 * design.duty_cycle.preamble_seconds,
        ),
    ] = None
    solver: Annotated[
        str,
        Option(
            "auto (the default), mosek, clarabel, scs or riccati.",
            "NAME",
            _CODER_PANEL,
            check=_solver,
        ),
    ] = "auto"
    # A design keeps the rest as its `CoderSettings`, which also checks their values.
    coder: Annotated[
        str,
        Option(
            f"{', '.join(CODERS)}. Default: the design file's, else gaussian.", "NAME", _CODER_PANEL
        ),
    ] = "gaussian"
    cutoffs: Annotated[
        Sequence[int] | None,
        Option(
            "For adaptive and markov, such as 8191,3,3,3. Default: from the design.",
            "LIST",
            _CODER_PANEL,
            parse=functools.partial(number_list, "--cutoffs"),
        ),
    ] = None
    precision: Annotated[
        int | None,
        Option(
            "For adaptive and markov: 32 or 64 (the default).",
            "BITS",
            _CODER_PANEL,
            reads=int,
            check=_precision,
        ),
    ] = None
    sorted: Annotated[
        bool | None,
        Option(
            "For adaptive: the form of SFE code. Default sorted.",
            panel=_CODER_PANEL,
            flag="--sorted/--plain",
            reads=bool,
            check=_boolean,
        ),
    ] = None
    table_bytes: Annotated[
        int | None,
        Option(
            "For gaussian: the most flash that its tables may take.", "N", _CODER_PANEL, reads=int
        ),
    ] = None

    def __post_init__(self) -> None:
        one_target(vars(self))
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, OPTIONS[field.name].check(field.name, value))
        if self.heartbeat is not None and self.interval != EVENTS:
            raise InputError("a heartbeat is for --interval events")
        if self.burst_ms and not self.loss:
            raise InputError("--burst needs --loss, the share of the time that outages take")
        if self.radio is None and (self.air_rate, self.preamble_ms) != (None, None):
            raise InputError("--air-rate and --preamble count only with --duty-cycle")
        if self.baud is not None and self.interval == EVENTS:
            raise InputError(
                "--baud fills the line at a steady interval; for events, give --cost, and a "
                "frame's time as --delay"
            )
        check_coder_suits(self.coder_settings, self.interval, self.loss, self.baud)

    @functools.cached_property
    def coder_settings(self) -> CoderSettings:
        return coder_over(CoderSettings(), vars(self))

    @property
    def radio(self) -> DutyCycle | None:
        if self.duty_cycle is None:
            return None
        return DutyCycle(
            self.duty_cycle,
            DEFAULT_AIR_RATE if self.air_rate is None else self.air_rate,
            DEFAULT_PREAMBLE_SECONDS if self.preamble_ms is None else self.preamble_ms / 1000,
        )

    def delay_samples(self, dt: float | None) -> int:
        if not self.delay_ms:
            return 0
        if dt is None:
            raise InputError("a delay in milliseconds needs dt, the sample time (--dt)")
        samples = self.delay_ms / 1000 / dt * (1 - 1e-5)  # 66.6667 ms is 2 samples at 30 Hz, not 3.
        if samples > MAX_INTERVAL:
            most = 1000 * MAX_INTERVAL * dt
            raise InputError(f"the delay may be at most {MAX_INTERVAL:,} samples, or {most:g} ms")
        return math.ceil(samples)


OPTIONS: dict[str, Option] = {field.name: get_args(field.type)[1] for field in fields(DesignSpec)}
TARGETS = tuple(name for name, option in OPTIONS.items() if option.is_target)
CODER_OPTIONS = ("coder", *(field.name for field in fields(CoderSettings) if field.name != "name"))


def one_target(options: Mapping[str, Any]) -> str | None:
    """The name of the target among these options, if they have one."""
    given = [name for name in TARGETS if options.get(name) is not None]
    if len(given) > 1:
        raise InputError(f"give one target, not both {' and '.join(given)}")
    return given[0] if given else None


def coder_over(default: CoderSettings, options: Mapping[str, Any]) -> CoderSettings:
    """The coder that these options choose. `default` fills the gaps, if it is the same coder."""
    chosen = {name: options.get(name) for name in CODER_OPTIONS}
    return choose_coder(default, chosen.pop("coder"), **chosen)


def revised_spec(stored: Design, given: Mapping[str, Any]) -> DesignSpec:
    """For solving a design again. What the given options leave open stays as it was."""
    kept = {name: option.stored(stored) for name, option in OPTIONS.items() if option.stored}
    if one_target(given):
        kept |= dict.fromkeys(TARGETS)
    if given.get("baud", kept["baud"]) is not None:
        # A design for a line finds its own interval, and the line's share of the delay.
        kept |= {"interval": 1, "delay_ms": 1000 * stored.delay_beyond_the_line}
    elif stored.baud:
        log.warning("With this target, the design is no longer one for %d baud.", stored.baud)
    if given.get("interval", kept["interval"]) != EVENTS:
        kept["heartbeat"] = None
    if not given.get("loss", kept["loss"]):
        kept["burst_ms"] = None
    coder = asdict(coder_over(stored.coder, given))
    coder["coder"] = coder.pop("name")
    return DesignSpec(**{**kept, **given, **coder})


def takes_design_options(
    function: Callable[_Arguments, _Returned],
) -> Callable[_Arguments, _Returned]:
    """Make `**options` the design options: `help` lists them, and any other keyword is refused."""
    plain = inspect.signature(function)
    own = [each for each in plain.parameters.values() if each.kind != each.VAR_KEYWORD]
    keywords = [
        each.replace(kind=each.KEYWORD_ONLY, annotation=get_args(each.annotation)[0])
        for each in inspect.signature(DesignSpec).parameters.values()
        if each.name not in plain.parameters
    ]
    signature = plain.replace(parameters=own + keywords)

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        for name in options.keys() - signature.parameters.keys():
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*arguments, **options)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked
