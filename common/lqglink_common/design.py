"""A solved design: every number that the three nodes need."""

import math
from dataclasses import dataclass
from typing import Final, Literal

import numpy as np

from lqglink_common.airtime import DutyCycle
from lqglink_common.arrays import Floats
from lqglink_common.coders.base import CoderSettings
from lqglink_common.errors import InputError
from lqglink_common.loss_model import LossModel, loss_model
from lqglink_common.serial_timing import frame_samples

MAX_STATES = 256
MAX_INTERVAL = 1000  # samples, for the interval, the heartbeat and the delay alike
MAX_REPEATS = 8
MIN_GATE, MAX_GATE = 1.0, 1e6  # standard deviations
EVENTS: Final = "events"

# The share of late packets or inputs that is worth a warning during a run, and a word after it.
LATE_TO_WARN, LATE_TO_MENTION = 0.05, 0.02

_WATCHDOG_SECONDS, _WATCHDOG_SAMPLES = 0.5, 3  # The default is the longer of the two.
# A mode that decays by less than this a sample is an undamped one, give or take its round-off.
_LEAST_DECAY = 1e-6
TRIP_PROBABILITY = 1e-7  # of a run of losses that trips the watchdog, at the design's loss

# What dithered quantization can cost per component: 1 + ½·log₂(2πe/12).
_BITS_PER_COMPONENT = 1 + math.log2(2 * math.pi * math.e / 12) / 2


@dataclass(frozen=True, eq=False)
class Model:
    """A sampled plant x⁺ = Ax + Bu + w, w ~ N(0, W), x₀ ~ N(0, X0), with cost xᵀQx + uᵀRu.

    A cross weight N adds 2xᵀNu to that. The sensor sees y = Cx + v with v ~ N(0, V), or x
    itself where C and V are None. With `load`, an input disturbance d adds to u, in the cost
    too. x, u and y are deviations from the operating point.
    """

    A: Floats
    B: Floats
    W: Floats
    Q: Floats
    R: Floats
    X0: Floats
    C: Floats | None
    V: Floats | None
    dt: float | None
    name: str
    description: str
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    N: Floats | None = None
    # What a set-point commands. The outputs are numbered after the states, from `states` on.
    track: tuple[int, ...] | None = None
    load: Floats | None = None  # for each input, the variance of a sample's change in d
    input_min: Floats | None = None
    input_max: Floats | None = None
    output_names: tuple[str, ...] | None = None
    tracked_C: Floats | None = None  # the outputs for `track`, where the sensor reads the state
    outlier_gate: float | None = None  # in standard deviations of a reading's innovation
    operating_point: Floats | None = None  # what a device reads at x = 0
    operating_input: Floats | None = None  # what a device is given at u = 0
    # A device may read states that the model leaves out: x = projection·(reading − operating_point)
    projection: Floats | None = None
    full_state_names: tuple[str, ...] | None = None  # for the columns of `projection`

    @property
    def states(self) -> int:
        return self.B.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.states if self.C is None else self.C.shape[0]

    @property
    def readings(self) -> int:
        """How many values a device reads."""
        return self.outputs if self.projection is None else self.projection.shape[1]

    @property
    def reading_names(self) -> tuple[str, ...]:
        if self.full_state_names is not None:
            return self.full_state_names
        return self.state_names if self.C is None else self.output_labels

    @property
    def output_matrix(self) -> Floats:
        """A row for each output that `track` can name, whether or not the sensor reads it."""
        rows = self.C if self.tracked_C is None else self.tracked_C
        return np.zeros((0, self.states)) if rows is None else rows

    @property
    def output_labels(self) -> tuple[str, ...]:
        return self.output_names or tuple(f"y{row}" for row in range(len(self.output_matrix)))

    @property
    def has_limits(self) -> bool:
        return self.input_min is not None or self.input_max is not None

    @property
    def steers(self) -> bool:
        """Whether feedforward or saturation can make the input other than K·x̂."""
        return self.track is not None or self.has_limits

    @property
    def input_range(self) -> tuple[Floats, Floats]:
        far = np.full(self.inputs, math.inf)
        least, most = self.input_min, self.input_max
        return -far if least is None else least, far if most is None else most


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The controller u = K·x̂, the quantizer that feeds its estimate x̂, and what they cost.

    Where the model has input disturbances, x̂ has them after the plant's own states.
    """

    model: Model
    K: Floats
    G: Floats  # BᵀSB + R, the weight of an error in u
    sensor_gain: Floats  # of the sensor's own filter on y; no columns where it needs none
    channel: Floats  # the paper's C: one row for each quantized component
    filter_gain: Floats  # the paper's J
    sigmas: Floats  # the standard deviation of each component, in quantizer steps
    interval: int | Literal["events"]
    min_cost: float
    target_cost: float
    predicted_cost: float
    lower_bound_bits: float  # R(γ) per sample for this delay, whatever the interval
    packet_information_bits: float  # the same quantity per packet, at this interval
    solver: str
    coder: CoderSettings
    least_cost: float  # what this interval, delay and loss would cost with unlimited bits
    # The link that it allows for. These defaults are the paper's.
    delay_samples: int = 0
    loss: float = 0.0
    burst_ms: float = 0.0  # the mean outage, or 0 where packets are lost independently
    repeats: int = 0  # the redundancy: how many earlier codewords a packet carries again
    carry: float = 1.0  # α: a late correction is carried forward by A + αBK
    heartbeat: int = 0  # when event-triggered, the most samples from one packet to the next
    event_rate: float = 0.0  # when event-triggered, the packets per sample
    baud: int = 0  # the speed of the serial line that it was fitted to
    code_spread: float = 1.0  # A code for wider deviations is flatter, and so fits a frame better.
    duty_cycle: DutyCycle | None = None  # that of the radio, which its packets fit
    rest: Floats | None = None  # from a set-point to its equilibrium: state, and then input

    def __post_init__(self) -> None:
        check_coder_suits(self.coder, self.interval, self.loss, self.baud)

    @property
    def rank(self) -> int:
        return self.channel.shape[0]

    @property
    def upper_bound_bits(self) -> float:
        """The paper's bound on the bits per sample, with the rank for the number of states."""
        codeword = paper_upper_bound(self.packet_information_bits, self.rank)
        return codeword * (1 + self.repeats) / self.stride

    @property
    def stride(self) -> int:
        """The samples from one chance to send to the next."""
        return 1 if self.interval == EVENTS else self.interval

    @property
    def code_sigmas(self) -> Floats:
        return self.code_spread * self.sigmas

    @property
    def delay_seconds(self) -> float:
        return self.delay_samples * (self.model.dt or 0.0)

    @property
    def delay_beyond_the_line(self) -> float:
        """In seconds. A line that a design was fitted to takes up to an interval over a frame."""
        dt = self.model.dt or 0.0
        counts = self.baud and frame_samples(self.baud, dt) > 0
        return dt * max(0, self.delay_samples - self.stride * counts)

    @property
    def packet_interval(self) -> int:
        """The stride, or 0 where no packet is ever sent."""
        return self.stride if self.rank else 0

    @property
    def packets_per_sample(self) -> float:
        return self.event_rate or (1 / self.stride if self.rank else 0.0)

    @property
    def longest_gap(self) -> float:
        """The most samples from one packet to the next."""
        return self.heartbeat or self.packet_interval or math.inf

    @property
    def loss_model(self) -> LossModel:
        return loss_model(self.loss, self.burst_ms, self.model.dt)

    def __repr__(self) -> str:
        return (
            f"<Design for {self.model.name!r}: target_cost={self.target_cost:.6g}, "
            f"lower_bound_bits={self.lower_bound_bits:.4f}, rank={self.rank}, "
            f"interval={self.interval!r}>"
        )


def is_open_loop_stable(model: Model) -> bool:
    """If not, a plant left alone may move beyond where its linear controller can be trusted."""
    return bool(abs(np.linalg.eigvals(model.A)).max() < 1 - _LEAST_DECAY)


def default_watchdog_seconds(design: Design) -> float:
    return max(_WATCHDOG_SECONDS, _WATCHDOG_SAMPLES * (design.model.dt or 0.0))


def explained_age(design: Design, watchdog_seconds: float) -> float:
    """The most samples by which the design itself lets an input trail its newest measurement."""
    age, dt = design.delay_samples + design.longest_gap - 1, design.model.dt
    if design.loss and design.rank and dt:
        # Where errors grow, a loss brings the next event soon. Else it may be a heartbeat.
        is_stable = is_open_loop_stable(design.model)
        gap = design.longest_gap if is_stable else 1 / design.packets_per_sample
        unlucky = design.loss_model.losses_in_a_row(TRIP_PROBABILITY, gap) * gap
        age += max(0.0, unlucky - watchdog_seconds / dt)
    return age


def longest_age(design: Design, watchdog_seconds: float | None = None) -> float:
    """The age in samples at which the watchdog expires, if an input is given at every sample."""
    seconds, dt = watchdog_seconds or default_watchdog_seconds(design), design.model.dt
    return explained_age(design, seconds) + (seconds / dt if dt else _WATCHDOG_SAMPLES)


def paper_upper_bound(information_bits: float, components: int) -> float:
    return information_bits + _BITS_PER_COMPONENT * components + 1


def check_coder_suits(
    coder: CoderSettings, interval: object, loss: float, baud: int | None
) -> None:
    if coder.name != "gaussian" and (loss or baud or interval == EVENTS):
        raise InputError(
            f"a design for loss, events or a line needs the gaussian coder: {coder.name} learns, "
            "so it could read nothing after a loss until the sensor was told"
        )


def is_well_past(count: float, total: float, allowed_share: float) -> bool:
    """Whether so many mishaps among `total` are more than chance and a small margin explain."""
    return count > (1.5 * allowed_share + 0.01) * total + 10


def is_too_lossy(design: Design, lost: float, packets: float) -> bool:
    """Whether more packets were lost than the design's loss and its bursts explain."""
    dispersion = design.loss_model.dispersion(design.stride)
    return is_well_past(lost / dispersion, packets / dispersion, design.loss)


def check_burst(burst_ms: float, dt: float | None) -> None:
    if burst_ms and dt is None:
        raise InputError("a burst in milliseconds needs dt, the sample time (--dt)")
    if burst_ms and dt and not 0 < burst_ms <= (most := 1000 * MAX_INTERVAL * dt):
        raise InputError(
            f"a burst may be from 0 to {most:g} ms, which is {MAX_INTERVAL:,} samples; "
            f"not {burst_ms:g}"
        )


def checked_design(taker: str, design: object) -> Design:
    if not isinstance(design, Design):
        raise InputError(f"{taker} takes a Design; make one with solve or load_design")
    return design
