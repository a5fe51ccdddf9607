"""A solved design: every number that the three nodes need."""

import math
from dataclasses import dataclass

from lqglink_common.arrays import Floats
from lqglink_common.coders.base import CoderSettings
from lqglink_common.errors import InputError

MAX_STATES = 256
MAX_INTERVAL = 1000

# What dithered quantization can cost per component: 1 + ½·log₂(2πe/12).
BITS_PER_COMPONENT = 1 + math.log2(2 * math.pi * math.e / 12) / 2


@dataclass(frozen=True, eq=False)
class Model:
    """A sampled plant x⁺ = Ax + Bu + w, w ~ N(0, W), x₀ ~ N(0, X0), with cost xᵀQx + uᵀRu.

    The sensor sees y = Cx + v with v ~ N(0, V), or x itself where C and V are None.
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

    @property
    def states(self) -> int:
        return self.B.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.states if self.C is None else self.C.shape[0]


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The controller u = K·x̂, the quantizer that feeds its estimate x̂, and what they cost."""

    model: Model
    K: Floats
    G: Floats  # BᵀSB + R, the weight of an error in u
    sensor_gain: Floats  # of the sensor's own filter on y; no columns where it sees the state
    channel: Floats  # the paper's C: one row for each quantized component
    filter_gain: Floats  # the paper's J
    sigmas: Floats  # the standard deviation of each component, in quantizer steps
    interval: int
    min_cost: float
    target_cost: float
    predicted_cost: float
    lower_bound_bits: float  # R(γ) per sample, whatever the interval
    packet_information_bits: float  # the same quantity per packet, at this interval
    solver: str
    coder: CoderSettings

    @property
    def rank(self) -> int:
        return self.channel.shape[0]

    @property
    def upper_bound_bits(self) -> float:
        """The paper's bound on the bits per sample, with the rank for the number of states."""
        return (self.packet_information_bits + BITS_PER_COMPONENT * self.rank + 1) / self.interval

    @property
    def packet_interval(self) -> int:
        """The samples from one packet to the next, or 0 where none is ever sent."""
        return self.interval if self.rank else 0

    @property
    def longest_silence(self) -> float:
        """The most samples by which an input trails its newest measurement, if all goes well."""
        return self.interval - 1 if self.rank else math.inf

    def __repr__(self) -> str:
        return (
            f"<Design for {self.model.name!r}: target_cost={self.target_cost:.6g}, "
            f"lower_bound_bits={self.lower_bound_bits:.4f}, rank={self.rank}, "
            f"interval={self.interval}>"
        )


def checked_design(taker: str, design: object) -> Design:
    if not isinstance(design, Design):
        raise InputError(f"{taker} takes a Design; make one with solve or load_design")
    return design
