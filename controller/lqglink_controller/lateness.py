"""Why packets come late, and what would mend it."""

import math

from lqglink_common.design import Design
from lqglink_common.packets import PACKET_PATIENCE
from lqglink_common.protocol.latency import WINDOW_SECONDS, LatencyTracker
from lqglink_common.protocol.round_trip import delay_option, duration, too_slow

_BURSTS_AND_STALLS = 2 * WINDOW_SECONDS  # A silence of this long is no radio's usual rhythm.


class Lateness:
    def __init__(self, tracker: LatencyTracker, design: Design, added_latency: float) -> None:
        self._tracker, self._added = tracker, added_latency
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

    def advice(self) -> str | None:
        """None unless packets are usually late."""
        tracker = self._tracker
        least = tracker.latency + self._added
        most = least + tracker.jitter
        if not most >= self._allowed:
            return None
        allowed = f"the design allows for {duration(self._delay)}"
        if tracker.growth:
            return (
                f"the link's delay has grown to {duration(least)}, by {duration(tracker.growth)} "
                f"every second, and {allowed}. The link is overloaded and queues packets, which no "
                "--delay can mend; send fewer, with a longer --interval"
            )
        figure = duration(least)
        if tracker.jitter >= self._dt:
            figure = f"{figure} to {duration(most)}, as on a link that delivers in bursts"
        option = delay_option(most, self._dt)
        return f"the link's delay is {figure}, but {allowed}; design again with {option}"

    def stall(self, latency: float, now: float) -> str | None:
        """Of each packet. Returns a warning if it has been held up for the silence before it."""
        gained, silence = latency - self._last_latency, now - self._packet_at
        self._last_latency, self._packet_at = latency, now
        if not (_BURSTS_AND_STALLS < gained < math.inf and latency > self._allowed):
            return None
        return (
            f"the link stalled for {duration(min(gained, silence))} and then delivered what it had "
            "queued, too late to be used. No --delay can mend that; design for such outages with "
            "--loss and --burst"
        )
