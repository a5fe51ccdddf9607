"""A model of the bootloader of an Arduino Mega 2560, which starts whenever its port is opened."""

import math


class Mega:
    def __init__(self):
        self._runs_from = math.inf

    def reset(self, now):
        self._runs_from = now + 0.83

    def passes_on(self, now):
        """Whether bytes that come now reach the sketch. If not, it waits for 5 s of silence."""
        if now < self._runs_from:
            self._runs_from = now + 5
        return now >= self._runs_from
