"""Measuring a loop's times before anything moves, and putting them into words."""

import math
from collections.abc import Callable
from itertools import cycle
from time import perf_counter

from lqglink_common.errors import RunError
from lqglink_common.protocol.link import ECHO_NUMBERS

FEWEST_TRIES = 3
MOST_ECHOES = 25  # The first few run through cold code.
_ENOUGH_SECONDS = 1.0
_ECHO_PATIENCE = 0.5  # seconds, before the next one is sent


def usual(measure: Callable[[], float], most_tries: int) -> float:
    """The second quickest of a few, so that neither slow replies nor one freak decide a start."""
    began, times = perf_counter(), [measure() for _ in range(FEWEST_TRIES)]
    while len(times) < most_tries and perf_counter() - began < _ENOUGH_SECONDS:
        times.append(measure())
    return sorted(times)[1]


class EchoTimer:
    def __init__(self, listen: Callable[[], int | None], timeout: float) -> None:
        """`listen` waits a moment, and gives the number of the last echo that came back."""
        self._listen, self._timeout, self._numbers = listen, timeout, cycle(range(ECHO_NUMBERS))
        self._patience = _ECHO_PATIENCE

    def round_trip(
        self, send: Callable[[int], object], role: str, tries: int = MOST_ECHOES
    ) -> float:
        return usual(lambda: self._time_one(send, role), tries)

    def _time_one(self, send: Callable[[int], object], role: str) -> float:
        sent_at: dict[int | None, float] = {}
        began = now = perf_counter()
        heard, newest = None, -1
        while heard != newest:
            if now - began > self._timeout:
                raise RunError(f"no echo came back by way of the {role} in {self._timeout:g} s")
            if heard in sent_at:  # An earlier one, which was slow and not lost.
                self._patience = max(self._patience, 2 * (now - sent_at.pop(heard)))
            if now >= sent_at.get(newest, -math.inf) + self._patience:
                sent_at[newest := next(self._numbers)] = now
                send(newest)
            heard, now = self._listen(), perf_counter()
        return now - sent_at[newest]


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


_LEAST_PATIENCE, _MOST_PATIENCE = 0.03, 1.0  # seconds


class RetransmissionTimer:
    def __init__(self) -> None:
        self._usual = _MOST_PATIENCE / 16  # from a packet to the measurement that it brings on
        self._sent_at, self._repeat_at, self._repeats = 0.0, math.inf, 0

    def note_packet(self, now: float) -> None:
        self._sent_at, self._repeats = now, 0
        self._repeat_at = now + self._patience

    def note_progress(self, now: float) -> None:
        # After a repeat it is not known which one got through, so then the guess just grows.
        if self._repeat_at < math.inf:
            sample = 2 * self._usual if self._repeats else now - self._sent_at
            self._usual += (min(sample, _MOST_PATIENCE) - self._usual) / 8
        self._repeat_at = math.inf

    def is_due(self, now: float) -> bool:
        if now < self._repeat_at:
            return False
        self._repeats += 1
        self._repeat_at = now + min(self._repeats * self._patience, _MOST_PATIENCE)
        return True

    @property
    def _patience(self) -> float:
        return _LEAST_PATIENCE + 2 * self._usual
