"""Measuring a loop's round trip: with echoes, and for retransmission in lockstep."""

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


class Echoes:
    """Their numbers, for one at a time. One that is overdue is replaced, and then does not count.

    Each method is told when the newest one left, which is infinite while it waits to.
    """

    def __init__(self) -> None:
        self._numbers, self._patience = cycle(range(ECHO_NUMBERS)), ECHO_TIMEOUT
        self._newest: int | None = None  # until it is back
        self._replaced: dict[int, float] = {}  # when each left, since one last came back in time

    def next_number(self, left_at: float) -> int:
        if self._newest is not None:
            self._replaced[self._newest] = left_at
        self._newest = next(self._numbers)
        return self._newest

    def receive(self, number: int, now: float, left_at: float) -> float | None:
        """Its round trip in seconds, if it is the newest."""
        if number == self._newest and left_at <= now:
            self._newest, self._replaced = None, {}
            return now - left_at
        if number in self._replaced:  # It was slow and not lost.
            self._patience = max(self._patience, 2 * (now - self._replaced.pop(number)))
        return None

    def is_overdue(self, now: float, left_at: float, least_patience: float = 0.0) -> bool:
        return self._newest is not None and now >= left_at + max(self._patience, least_patience)


class RoundTripMeter:
    """A plant node's check before a loop starts."""

    def __init__(self, send: Callable[[str, int, float], object], timeout: float) -> None:
        """`send` gets the role that an echo is for, its number and the time."""
        self._send, self._timeout, self._echoes = send, timeout, Echoes()
        self._trials: Trials | None = None
        self._role, self._sent_at, self._waits_since = "", 0.0, 0.0

    @property
    def is_measuring(self) -> bool:
        return self._trials is not None

    def start(self, role: str, tries: int, now: float) -> None:
        self._role, self._trials, self._waits_since = role, Trials(tries, now), now
        self._send_echo(now)

    def receive(self, number: int, now: float) -> float | None:
        """The round trip in seconds, if this echo completes the measurement."""
        seconds = self._echoes.receive(number, now, self._sent_at)
        if self._trials is None or seconds is None:
            return None
        if (round_trip := self._trials.add(seconds, now)) is None:
            self._waits_since = now
            self._send_echo(now)
        else:
            self._trials = None
        return round_trip

    def tend(self, now: float) -> None:
        if self._trials is None:
            return
        if now - self._waits_since > self._timeout:
            raise RunError(f"no echo came back by way of the {self._role} in {self._timeout:g} s")
        if self._echoes.is_overdue(now, self._sent_at):
            self._send_echo(now)

    def _send_echo(self, now: float) -> None:
        number, self._sent_at = self._echoes.next_number(self._sent_at), now
        self._send(self._role, number, now)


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
