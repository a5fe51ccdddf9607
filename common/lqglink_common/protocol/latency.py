"""A packet's latency, as it changes during a run.

Arrivals cannot tell a queue that grows from a sensor's clock that is slow, but an echo can. So when
the arrivals leave the line that the last echo confirmed, the round trip is measured again. As much
of their shift as that explains is latency, and only the rest is the clock.
"""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from lqglink_common.protocol.clock_recovery import MOST_DRIFT, ClockRecovery
from lqglink_common.protocol.link import Link
from lqglink_common.protocol.round_trip import (
    ENOUGH_SECONDS,
    FEWEST_TRIES,
    MOST_ECHOES,
    Echoes,
)
from lqglink_common.serial_timing import SHORTEST_PACKET

# A window is longer than the bursts of a radio, so its earliest arrival shows the least latency.
WINDOW_SECONDS, WINDOW_PACKETS = 0.2, 2
_WINDOWS = 9  # that the jitter is taken over
UNEVEN_TRIES = 12
TOLERANCE = 0.5  # samples, by which the arrivals may shift unchecked
# Echoes that take longer than this many seconds are sent at all phases of any bursts. Multiples of
# the golden ratio spread most evenly.
QUICK_TRIP, GOLDEN_RATIO = 0.02, 1.618
FIRST_CHECK_SECONDS, MOST_CHECK_SECONDS = 2.0, 128.0  # between checks that nothing calls for
CHECK_GROWTH = 4
MOST_WANDER = 0.001  # by which a clock's drift may change from one check to the next


def uneven_seconds(dt: float) -> float:
    """Times that differ by more than this come from a link that delivers in bursts."""
    return max(2 * dt, QUICK_TRIP)


class _Arrival(NamedTuple):
    sample: int
    time: float


class _Window(NamedTuple):
    earliest: _Arrival
    spread: float  # seconds, by which the latest packet was later than that
    packets: int


class LatencyTracker:
    """It feeds `clock` with the arrivals, less their latency."""

    def __init__(self, link: Link, clock: ClockRecovery, dt: float) -> None:
        self.latency = math.nan  # seconds, for the shortest packet when nothing holds it up
        self.first_trips: list[float] = []  # sorted, once they have given the first latency
        self._link, self._clock, self._dt = link, clock, dt
        self._echoes, self._period = Echoes(), dt
        self._rises: list[tuple[float, float]] = []  # the time and latency of each, in a row
        self._trips: list[float] | None = None  # of the check that is under way
        self._reply: tuple[float, float] | None = None  # when it left and its trip, until a packet
        self._has_changed = self._can_wait = False
        self._checked, self._lost, self._began, self._pause = _Arrival(0, 0.0), 0, 0.0, 0.0
        self._forget_the_sensor()

    @property
    def drift(self) -> float | None:
        """As `ClockRecovery.drift`, whose own slope would take in a latency that changes."""
        return self._dt / self._period - 1 if self._has_changed else self._clock.drift

    @property
    def least_latency(self) -> float:
        """Which the return channel is taken to have."""
        return min(self._least, self.latency)

    @property
    def jitter(self) -> float:
        """How much longer than `latency` the slowest packet of a usual window takes."""
        return median(each.spread for each in self._windows) if self._has_jitter else 0.0

    @property
    def growth(self) -> float:
        """Seconds of latency for each second, if it has kept on rising. Else 0."""
        if len(self._rises) < FEWEST_TRIES:
            return 0.0
        (began, first), (ended, last) = self._rises[0], self._rises[-1]
        return (last - first) / (ended - began)

    @property
    def has_risen(self) -> bool:
        """At the last check."""
        return bool(self._rises)

    @property
    def outlook(self) -> float:
        """The latency, or what that will be after two more rises if it keeps on rising."""
        rise = self._rises[-1][1] - self._rises[-2][1] if len(self._rises) > 1 else 0.0
        return self.latency + 2 * rise

    @property
    def is_in_doubt(self) -> bool:
        """Whether the latency is about to be corrected for bursts, or may be."""
        return not self._has_jitter or (self._is_uneven and self._trips is not None)

    @property
    def next_deadline(self) -> float:
        return self._send_at

    def restart(self, now: float) -> None:
        """The sensor is a new one, with a clock and perhaps a route of its own."""
        self._forget_the_sensor()
        self._trips = None
        if not self.first_trips:
            self._begin_check(now)

    def poll(self, now: float) -> None:
        if self._trips is None:
            if now >= self._check_due:
                self._begin_check(now, can_wait=True)
        elif now >= self._send_at:
            self._send_echo(now)
        elif self._echoes.is_overdue(now, self._link.echo_left_at, self._least_patience):
            self._lost += 1
            if self.first_trips and (self._lost == FEWEST_TRIES or self._can_wait):
                self._give_up(now)
            else:
                self._send_echo(now)

    def on_echo(self, number: int, now: float) -> None:
        left_at = self._link.echo_left_at
        if self._trips is None or (trip := self._echoes.receive(number, now, left_at)) is None:
            return
        span = self.jitter if self._is_uneven else trip * (trip > QUICK_TRIP)
        self._pause = span * ((len(self._trips) + 1) * GOLDEN_RATIO % 1)
        if self.first_trips and self._is_uneven:
            self._reply = left_at, trip
        else:
            self._add_trip(self._trips, trip, now)

    def on_packet(self, sample: int, arrived: float, now: float) -> None:
        """`arrived` is when the shortest packet would have."""
        self._clock.observe(sample, arrived - self.latency)
        if self._reply and self._trips is not None:
            # This packet left after the reply, which need have come no later than it could have.
            (left_at, trip), self._reply = self._reply, None
            earliest = self._windows[-1].earliest
            soonest = earliest.time + (sample - earliest.sample) * self._period
            self._add_trip(self._trips, min(trip, max(soonest - left_at, 0.0)), now)
        window = self._window
        window.append(_Arrival(sample, arrived))
        if len(window) >= WINDOW_PACKETS and arrived - window[0].time >= WINDOW_SECONDS:
            self._end_window(now)

    def _forget_the_sensor(self) -> None:
        self._window: list[_Arrival] = []
        self._windows: deque[_Window] = deque(maxlen=_WINDOWS)
        self._confirmed: _Arrival | None = None
        self._reply = None
        self._least = math.inf  # of all half round trips
        self._send_at = self._check_due = math.inf
        self._check_seconds = FIRST_CHECK_SECONDS
        self._was_uneven = self._knows_drift = False

    @property
    def _has_jitter(self) -> bool:
        return len(self._windows) >= FEWEST_TRIES

    @property
    def _is_uneven(self) -> bool:
        return self.jitter > uneven_seconds(self._dt)

    @property
    def _tolerance(self) -> float:
        """The earliest of a few uneven arrivals is itself uncertain."""
        by_jitter = 3 * self.jitter / self._windows[-1].packets
        return max(TOLERANCE * self._dt, by_jitter, self._frame_seconds)

    @property
    def _frame_seconds(self) -> float:
        """How long a reply may have queued behind a packet."""
        return self._link.seconds_for(SHORTEST_PACKET)

    @property
    def _least_patience(self) -> float:
        shift = self._shift(self._windows[-1].earliest) if self._windows else 0.0
        return self._link.retry_seconds + 2 * max(shift, 0.0)

    def _shift(self, arrival: _Arrival) -> float:
        """How much later it is than the confirmed line."""
        sample, time = self._confirmed or (0, 0.0)
        return arrival.time - time - (arrival.sample - sample) * self._period

    def _end_window(self, now: float) -> None:
        by_drift = MOST_DRIFT * (self._window[-1].time - self._window[0].time)
        window, self._window = sorted(self._window, key=self._shift), []
        spread = max(self._shift(window[-1]) - self._shift(window[0]) - by_drift, 0.0)
        self._windows.append(_Window(window[0], spread, len(window)))
        if self._confirmed is None:
            self._confirmed, self._check_due = window[0], now + self._check_seconds
        is_newly_uneven = self._is_uneven and not self._was_uneven
        has_moved = abs(self._shift(window[0])) > self._tolerance
        is_idle = self._trips is None or (self._can_wait and self._link.echo_left_at == math.inf)
        if is_idle and (has_moved or is_newly_uneven or self._least == math.inf):
            self._was_uneven |= is_newly_uneven
            self._begin_check(now)

    def _begin_check(self, now: float, can_wait: bool = False) -> None:
        self._trips, self._lost, self._began, self._can_wait = [], 0, now, can_wait
        self._send_echo(now)

    def _send_echo(self, now: float) -> None:
        self._send_at = math.inf
        self._link.send_echo(self._echoes.next_number(self._link.echo_left_at), now, self._can_wait)

    def _add_trip(self, trips: list[float], trip: float, now: float) -> None:
        trips.append(trip)
        self._can_wait = False
        if len(trips) == 1 and self._windows:
            self._checked = self._windows[-1].earliest
        if self._is_enough(trips, now) if self.first_trips else self._gives_first(trips, now):
            return
        self._send_at = now + self._pause
        self.poll(now)

    def _gives_first(self, trips: list[float], now: float) -> bool:
        """The second quickest decides, so that no slow reply or freak does."""
        has_time = now - self._began < ENOUGH_SECONDS and not self._link.has_duty_cycle
        # The first has queued behind the end of the handshake.
        is_uneven = max(trips[1:], default=0.0) - min(trips) > uneven_seconds(self._dt)
        if len(trips) < (MOST_ECHOES if has_time else UNEVEN_TRIES if is_uneven else FEWEST_TRIES):
            return False
        self.first_trips, self._trips = sorted(trips), None
        self.latency = self._least = self.first_trips[1] / 2
        return True

    def _is_enough(self, trips: list[float], now: float) -> bool:
        """No echo is quick by chance, so a fall is believed at once. A rise takes three."""
        self._least = min(self._least, trips[-1] / 2)
        change = self._explained(min(trips))
        is_sure = self._is_sure(change)
        tries = UNEVEN_TRIES if self._is_uneven else FEWEST_TRIES if is_sure and change > 0 else 1
        if len(trips) >= tries:
            self._knows_drift |= self._checked != self._confirmed
            self._conclude(change, now)
        elif is_sure and change < 0:
            self._confirm(change, now)
        return self._trips is None

    def _explained(self, trip: float) -> float:
        """The change of latency. Of what a trip has gained, from half to all is on the way here."""
        shift = self._shift(self._checked)
        # The echo is newer than that arrival, so under a rising latency it may show more.
        least = trip / 2 - max(shift, 0.0)
        if self._knows_drift:  # Then a rise that the arrivals do not show is the return channel's.
            least = min(least, self.latency)
        return min(max(self.latency + shift, least), trip - self._least) - self.latency

    def _is_sure(self, change: float) -> bool:
        return abs(change) > max(self._tolerance / 2, self._frame_seconds)

    def _give_up(self, now: float) -> None:
        """No echo returns. The return channel may be down, or a queue may fill a radio's air.

        A steep shift is then latency, unless the drift is unknown and no queue is likely.
        """
        self._checked, self._least = self._windows[-1].earliest, self.least_latency
        shift, last = self._shift(self._checked), self._confirmed or self._checked
        is_steep = abs(shift) > MOST_WANDER * self._dt * (self._checked.sample - last.sample)
        is_latency = is_steep and (self._knows_drift or self._link.may_be_full(self._least))
        self._conclude(max(shift, self._least - self.latency) if is_latency else 0.0, now)

    def _conclude(self, change: float, now: float) -> None:
        self._confirm(change, now)
        self._trips, self._send_at = None, math.inf
        self._check_seconds = min(CHECK_GROWTH * self._check_seconds, MOST_CHECK_SECONDS)
        self._check_due = now + self._check_seconds

    def _confirm(self, change: float, now: float) -> None:
        arrival, last = self._checked, self._confirmed or self._checked
        if not self._is_sure(change):
            # What may be latency is not taken for drift either, and counts at the next check.
            doubtful = median((0.0, change, self._shift(arrival)))
            arrival, change = _Arrival(arrival.sample, arrival.time - doubtful), 0.0
        shift, samples = self._shift(arrival), arrival.sample - last.sample
        slip = shift - max(change, min(shift, 0.0))  # A further fall only corrects an estimate.
        # More than any clock can drift is a step.
        if samples and abs(slip / samples + self._period - self._dt) < 1.25 * MOST_DRIFT * self._dt:
            self._period += slip / samples
        self._confirmed, self.latency = arrival, self.latency + change
        self._rises = [*self._rises[-_WINDOWS:], (now, self.latency)] if change > 0 else []
        self._has_changed |= change != 0
        began = self._checked.time - self.latency
        if change or abs(self._clock.start_of(arrival.sample) - began) > self._tolerance:
            self._clock.reset(self._period)
            self._clock.observe(arrival.sample, began)
