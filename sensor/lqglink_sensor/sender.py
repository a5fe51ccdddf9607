"""The sensor's side of the measured link, without sockets or clocks."""

import struct

import numpy as np

from lqglink_common.coders.registry import make_coder
from lqglink_common.compiled import bind
from lqglink_common.design import Design
from lqglink_common.kalman import LONGEST_COAST, new_filter
from lqglink_common.wire.packets import WINDOW, data_packet
from lqglink_sensor.encoder import coast, new_encoder, new_observer, sense


class Sender:
    def __init__(self, design: Design, seed: int) -> None:
        self.coder = make_coder(design.sigmas, design.coder)
        self.next_sample = 0
        self.last_quantized = -1
        self._interval = design.interval
        self._announced: int | None = None  # the packet number that the controller expects next
        link, observer = new_filter(design, self.coder), new_observer(design)
        measurement = np.zeros(design.model.outputs)
        self._measurement = measurement.data
        self._fill = struct.Struct(f"{design.model.outputs}d").pack_into
        self._coast = bind(coast, link, observer, then=(0,))
        self.parts = new_encoder(design, seed), link, observer, measurement
        self._sense = bind(sense, *self.parts, then=(0, False))

    @property
    def in_step(self) -> bool:
        """Whether the controller expects just the next sample's packet."""
        return self._announced is not None and self._announced * self._interval == self.next_sample

    def count_as_sent(self, samples: int) -> None:
        """Catch up with a lane, which works on `parts` directly."""
        if samples:
            self._announced = self.next_sample = self.next_sample + samples
            self.last_quantized = self.next_sample - 1

    def measure(self, sample: int, values: list[float], sending: bool) -> float:
        """Take in a measurement, and return the innovation's size if it was quantized."""
        if sample > self.next_sample:
            self._coast(min(sample - self.next_sample, LONGEST_COAST))
        self.next_sample = sample + 1
        self._fill(self._measurement, 0, *values)
        if sending:
            self.last_quantized = sample
        return self._sense(sample, sending)

    def needs_sync(self) -> bool:
        """Whether the header alone would leave the controller unsure of the waiting packet."""
        if self._announced is None:
            return True
        skipped = self.last_quantized // self._interval - self._announced
        return not 0 <= skipped < (1 if self.coder.keeps_state else WINDOW // 2)

    def synchronise(self, sample: int) -> int:
        """Start afresh, and return the number of the first packet at or after `sample`."""
        self.coder.reset()
        self._announced = -(-sample // self._interval)
        return self._announced

    def lose_sync(self) -> None:
        self._announced = None

    def packet(self) -> tuple[bytes, int]:
        """The frame for the last quantized sample, and the bits in its codeword."""
        number = self.last_quantized // self._interval
        codeword, bits = self.coder.pack()
        self._announced = number + 1
        return data_packet(number, codeword), bits
