"""Why packets come late, and what would mend it."""

import math

from lqglink_common.covariances import usable_age
from lqglink_common.design import Design
from lqglink_common.packets import PACKET_PATIENCE
from lqglink_common.protocol.latency import WINDOW_SECONDS, LatencyTracker
from lqglink_common.protocol.round_trip import delay_option, duration, too_slow

_BURSTS_AND_STALLS = 2 * WINDOW_SECONDS  # A silence of this long is no radio's usual rhythm.
_OVERLOADED = (
    "the link is overloaded and queues packets, which no --delay can mend; send fewer, with a "
    "longer --interval"
)


def usable_latency(design: Design) -> float:
    """In seconds. A packet that takes longer is dropped."""
    return (design.delay_samples + PACKET_PATIENCE + usable_age(design)) * (design.model.dt or 0.0)


def late_by(figure: str, seconds: float, design: Design, may_grow: bool) -> str:
    """Advice for packets that take so long, which `figure` puts in words."""
    option = delay_option(seconds, design.model.dt or 1.0)
    advice = f"design again with {option}"
    if may_grow:
        advice = f"{advice} if it stays there. If it keeps growing, {_OVERLOADED}"
    return f"the link's delay is {figure}, but {_allowance(design)}; {advice}"


def _allowance(design: Design) -> str:
    return f"the design allows for {duration(design.delay_seconds)}"


class Lateness:
    """For a controller with a device, which times the link itself."""

    def __init__(self, tracker: LatencyTracker, design: Design, added_latency: float) -> None:
        self._tracker, self._design, self._added = tracker, design, added_latency
        self._usable = usable_latency(design)
        self._dt, self._delay = design.model.dt or 0.0, design.delay_seconds
        self._allowed = self._delay + PACKET_PATIENCE * self._dt
        self._last_latency, self._packet_at = 0.0, -math.inf

    def check_start(self) -> None:
        """Raises RunError if even a quick packet would be late. The advice covers slow ones too."""
        trips, least = self._tracker.first_trips, self._tracker.latency
        if least < self._allowed:
            return
        # The slowest may be a freak. The rest span this share of what an even spread would.
        spread = (trips[-2] - trips[0]) * (len(trips) + 1) / (len(trips) - 2)
        most = max(least, trips[-2] / 2, spread)
        figure = duration(least) if most < least + self._dt else f"up to about {duration(most)}"
        raise too_slow(f"a packet takes {figure} from the sensor", most, self._delay, self._dt)

    @property
    def is_hopeless(self) -> bool:
        """Whether all packets are too late to be used, or are late and soon will be."""
        tracker = self._tracker
        return tracker.latency >= self._allowed and tracker.outlook >= self._usable

    def advice(self) -> str | None:
        """None unless packets are usually late."""
        tracker = self._tracker
        least = tracker.latency + self._added
        most = least + tracker.jitter
        if not most >= self._allowed:
            return None
        figure = duration(least)
        if tracker.growth:
            return (
                f"the link's delay has grown to {figure}, by {duration(tracker.growth)} every "
                f"second, and {_allowance(self._design)}. So {_OVERLOADED}"
            )
        if tracker.jitter >= self._dt:
            figure = f"{figure} to {duration(most)}, as on a link that delivers in bursts"
        return late_by(figure, most, self._design, tracker.has_risen)

    def stall(self, latency: float, now: float) -> str | None:
        """Of each packet. Returns a warning if it has been held up for the silence before it."""
        gained, silence = latency - self._last_latency, now - self._packet_at
        was_in_time = self._last_latency < self._allowed
        self._last_latency, self._packet_at = latency, now
        if not (_BURSTS_AND_STALLS < gained < math.inf and was_in_time and latency > self._allowed):
            return None
        return (
            f"the link stalled for {duration(min(gained, silence))} and then delivered what it had "
            "queued, too late to be used. No --delay can mend that; design for such outages with "
            "--loss and --burst"
        )
