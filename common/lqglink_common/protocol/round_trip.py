"""Measuring a loop's round trip: with echoes before it starts, and for retransmission after."""

import math
from collections.abc import Callable
from itertools import cycle

from lqglink_common.errors import RunError
from lqglink_common.protocol.link import ECHO_NUMBERS

FEWEST_TRIES = 3
MOST_ECHOES = 25  # The first few run through cold code.

ENOUGH_SECONDS = 1.0
ECHO_TIMEOUT = 0.5  # seconds, before the next one is sent
_LEAST_TIMEOUT, _MOST_TIMEOUT = 0.03, 1.0  # seconds, before a retransmission


class Trials:
    """A few measurements of one duration."""

    def __init__(self, most: int, now: float) -> None:
        self._most, self._began = most, now
        self._durations: list[float] = []

    def add(self, seconds: float, now: float) -> float | None:
        """Once there are enough: the second quickest, so that no slow reply or freak decides."""
        durations = self._durations
        durations.append(seconds)
        wants_more = len(durations) < self._most and now - self._began < ENOUGH_SECONDS
        return None if wants_more or len(durations) < FEWEST_TRIES else sorted(durations)[1]


class RoundTripMeter:
    """It sends echoes one at a time, and replaces any that does not come back."""

    def __init__(self, send: Callable[[str, int, float], object], timeout: float) -> None:
        """`send` gets the role that an echo is for, its number and the time."""
        self._send, self._timeout, self._numbers = send, timeout, cycle(range(ECHO_NUMBERS))
        self._patience = ECHO_TIMEOUT
        self._trials: Trials | None = None
        self._sent_at: dict[int, float] = {}  # of the echoes since one last came back in time
        self._role, self._newest, self._waits_since = "", 0, 0.0

    @property
    def is_measuring(self) -> bool:
        return self._trials is not None

    def start(self, role: str, tries: int, now: float) -> None:
        self._role, self._trials = role, Trials(tries, now)
        self._begin_trial(now)

    def receive(self, number: int, now: float) -> float | None:
        """The round trip in seconds, if this echo completes the measurement."""
        if self._trials is None or number not in self._sent_at:
            return None
        seconds = now - self._sent_at.pop(number)
        if number != self._newest:  # An earlier one, which was slow and not lost.
            self._patience = max(self._patience, 2 * seconds)
            return None
        if (round_trip := self._trials.add(seconds, now)) is None:
            self._begin_trial(now)
        else:
            self._trials = None
        return round_trip

    def tend(self, now: float) -> None:
        if self._trials is None:
            return
        if now - self._waits_since > self._timeout:
            raise RunError(f"no echo came back by way of the {self._role} in {self._timeout:g} s")
        if now >= self._sent_at[self._newest] + self._patience:
            self._send_echo(now)

    def _begin_trial(self, now: float) -> None:
        self._sent_at, self._waits_since = {}, now
        self._send_echo(now)

    def _send_echo(self, now: float) -> None:
        self._newest = next(self._numbers)
        self._sent_at[self._newest] = now
        self._send(self._role, self._newest, now)


class RetransmissionTimer:
    """When to retransmit in lockstep, where the loop would wait for a lost packet for ever."""

    def __init__(self) -> None:
        self._round_trip = _MOST_TIMEOUT / 16  # from a packet to the measurement that it brings on
        self._sent_at, self._retransmitted_at, self._retransmissions = math.inf, 0.0, 0

    def start(self, now: float) -> None:
        self._sent_at = self._retransmitted_at = now
        self._retransmissions = 0

    def stop(self, now: float) -> None:
        # After a retransmission it is not known which copy got through, so the estimate just grows.
        if self._sent_at < math.inf:
            seconds = 2 * self._round_trip if self._retransmissions else now - self._sent_at
            self._round_trip += (min(seconds, _MOST_TIMEOUT) - self._round_trip) / 8
            self._sent_at = math.inf

    def expires(self, now: float) -> bool:
        """True each time that a retransmission is due. The waits between them grow."""
        timeout = _LEAST_TIMEOUT + 2 * self._round_trip
        if self._retransmissions:
            timeout = min(self._retransmissions * timeout, _MOST_TIMEOUT)
        if self._sent_at == math.inf or now < self._retransmitted_at + timeout:
            return False
        self._retransmitted_at, self._retransmissions = now, self._retransmissions + 1
        return True


def check_read_time(read: float, dt: float, figures: str | None = None) -> None:
    if read >= dt:
        raise RunError(
            f"{figures or read_figure(read)}, but a sample lasts only {duration(dt)}, which no "
            "--delay can mend; speed the driver up, or design with a longer dt"
        )


def too_slow(figures: str, seconds: float, delay: float, dt: float) -> RunError:
    allowed = f"a delay of {duration(delay)}" if delay else "no delay"
    return RunError(
        f"{figures}, but the design allows for {allowed}; "
        f"design again with {delay_option(seconds, dt)}"
    )


def read_figure(seconds: float) -> str:
    return f"the driver's read takes {duration(seconds)}"


def delay_option(seconds: float, dt: float) -> str:
    return f"--delay {1000 * dt * math.ceil(seconds / dt):g}"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
