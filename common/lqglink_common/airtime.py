"""A radio's duty cycle, and the time on air that counts against it."""

import math
from dataclasses import dataclass

from lqglink_common.errors import InputError

# Packets may use at most this part of the duty cycle. The rest is left for control frames.
PACKET_SHARE = 0.75

# A common LoRa module, as it is shipped.
DEFAULT_AIR_RATE, DEFAULT_PREAMBLE_SECONDS = 2400.0, 0.08

_HOUR = 3600.0
# With less than so many hellos' worth in an hour, the ends could not both join and keep alive.
_LEAST_FRAMES, _HELLO_BYTES = 60, 51


@dataclass(frozen=True)
class DutyCycle:
    share: float  # of the time, for each end
    air_rate: float = DEFAULT_AIR_RATE  # bits per second
    preamble_seconds: float = DEFAULT_PREAMBLE_SECONDS  # before every frame

    def __post_init__(self) -> None:
        if not 0 < self.share <= 1:
            raise InputError(
                f"a duty cycle is a share, above 0 and at most 1, such as 0.01; not {self.share:g}"
            )
        if not 1 <= self.air_rate < math.inf:
            raise InputError(f"the air rate must be 1 bit/s or more, not {self.air_rate:g}")
        if not 0 <= self.preamble_seconds < math.inf:
            raise InputError(
                f"the preamble must be 0 ms or more, not {1000 * self.preamble_seconds:g}"
            )
        if self.share < (least := _LEAST_FRAMES * self.airtime(_HELLO_BYTES) / _HOUR):
            raise InputError(
                f"a duty cycle of {self.share:g} allows {self.share * _HOUR:.3g} s on air in an "
                f"hour, and the ends need {least * _HOUR:.3g} s to join and keep alive, which is a "
                f"share of {1.005 * least:.3g}. That assumes {self.radio}"
            )

    def airtime(self, wire_bytes: float) -> float:
        """The seconds on air of one frame."""
        return self.preamble_seconds + 8 * wire_bytes / self.air_rate

    @property
    def radio(self) -> str:
        return (
            f"{self.air_rate:g} bit/s on air (--air-rate) and {1000 * self.preamble_seconds:g} ms "
            "of preamble (--preamble)"
        )
