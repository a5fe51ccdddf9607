"""When an end may transmit on a line that may be a radio: half-duplex, slow, or with a duty cycle.

No end can tell whether its line is half-duplex, so these rules do no harm where it is not.
"""

import math
import random
from dataclasses import dataclass
from typing import Self

from lqglink_common.airtime import DutyCycle
from lqglink_common.design import Design

KEEPALIVE_SECONDS = 4.0  # unless a duty cycle allows fewer
_KEEPALIVES_TO_DOUBT, _MOST_DOUBT_SECONDS = 2.5, 600.0
MOST_BACKOFF_SECONDS = 8.0  # longer than the round trip of a hello on the slowest LoRa setting
_PACKETS_TO_WAIT_FOR = 3

# A token bucket. In any hour an end sends what the bucket held and what flowed in, and one frame
# more. These two leave 4% of the allowance for that frame.
_BUCKET_SHARE, _REFILL_SHARE = 0.18, 0.78
BUCKET_SECONDS = 3600 * _BUCKET_SHARE / _REFILL_SHARE  # in which an empty one fills
_KEEPALIVE_SHARE, _KEEPALIVE_BYTES = 0.5, 13


@dataclass(frozen=True)
class TrafficPattern:
    """What a design lets each end expect of the other, in seconds. A time of 0 is not known."""

    period: float = 0.0  # Packets leave only at multiples of this.
    longest_gap: float = 0.0  # between two of them
    delay: float = 0.0  # that none of them should exceed
    duty_cycle: DutyCycle | None = None

    @classmethod
    def of(cls, design: Design) -> Self:
        dt = design.model.dt or 0.0
        period, gap = (design.stride * dt, design.longest_gap * dt) if design.rank else (0.0, 0.0)
        return cls(period, gap, design.delay_seconds, design.duty_cycle)

    @property
    def is_event_triggered(self) -> bool:
        return self.longest_gap > self.period

    @property
    def keepalive_seconds(self) -> float:
        if (duty := self.duty_cycle) is None:
            return KEEPALIVE_SECONDS
        sparing = duty.airtime(_KEEPALIVE_BYTES) / (_KEEPALIVE_SHARE * duty.share)
        return max(KEEPALIVE_SECONDS, sparing)

    @property
    def doubt_seconds(self) -> float:
        """Without a keep-alive, each of which may wait for a packet, before the sensor doubts."""
        wait = min(self.longest_gap, self.most_held)
        return min(_KEEPALIVES_TO_DOUBT * (self.keepalive_seconds + wait), _MOST_DOUBT_SECONDS)

    @property
    def most_held(self) -> float:
        """How long a frame waits for a packet to follow, before it leaves without a gap."""
        heartbeat = 1.5 * self.longest_gap * self.is_event_triggered
        return min(_PACKETS_TO_WAIT_FOR * self.longest_gap, max(KEEPALIVE_SECONDS, heartbeat))

    def overlaps(self, round_trip: float) -> bool:
        """Whether several packets are on their way at once, so that there is no gap to wait for."""
        return self.period < round_trip / 2 and not self.is_event_triggered

    def is_clear(self, since_packet: float, held: float, round_trip: float) -> bool:
        """Whether the controller may send a frame that it has held for so long.

        The moment when a packet arrives is always clear, so that need not be asked.
        """
        if not self.period:
            return True
        # A steady packet that is overdue may be on its way, behind another frame.
        phase = since_packet % self.period if self.is_event_triggered else since_packet
        if phase < self.period - 2 * round_trip:
            return True  # An answer too will be over before the next packet.
        return held > self.most_held


class Backoff:
    """Exponential back-off with jitter, so that two ends cannot collide for ever."""

    def __init__(self, seed: bytes, most: float) -> None:
        self._random, self._most = random.Random(seed), most
        self._wait, self.due = 0.0, -math.inf

    def start(self, now: float, least: float, is_doubled: bool = False) -> None:
        self._wait = max(least, min(self._wait * (1 + is_doubled), self._most))
        self.due = now + self._wait * self._random.uniform(1, 1.5)

    def reset(self) -> None:
        self._wait = 0.0


class AirtimeBudget:
    """One end's duty cycle, as the time at which its bucket will be full again."""

    def __init__(self, duty_cycle: DutyCycle | None) -> None:
        self._duty_cycle, self._full_at = duty_cycle, -math.inf

    def allows(self, now: float, is_unasked: bool = False) -> bool:
        """Frames that nobody waits for leave half of the bucket to packets and answers."""
        return self._full_at - now < BUCKET_SECONDS / (1 + is_unasked)

    def spend(self, wire_bytes: int, now: float) -> None:
        if self._duty_cycle and wire_bytes:
            self._full_at = max(self._full_at, now) + refill_seconds(self._duty_cycle, wire_bytes)


def refill_seconds(duty_cycle: DutyCycle, wire_bytes: int) -> float:
    """How long the bucket takes to make good one frame."""
    return duty_cycle.airtime(wire_bytes) / (_REFILL_SHARE * duty_cycle.share)
