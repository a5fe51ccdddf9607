"""When to send a packet again in lockstep, where the loop would wait for a lost one for ever."""

import math

_LEAST_PATIENCE, _MOST_PATIENCE = 0.03, 1.0  # seconds


class Repeater:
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
