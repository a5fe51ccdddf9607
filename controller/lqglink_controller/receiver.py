"""The controller's side of the measured link, without sockets or clocks.

A packet is decoded only when its number, and with it the dither and the model, is certain.
"""

import numpy as np

from lqglink_common.coders.registry import make_coder
from lqglink_common.compiled import bind
from lqglink_common.design import Design
from lqglink_common.dither import draw_dither
from lqglink_common.errors import ProtocolError
from lqglink_common.kalman import LONGEST_COAST, new_filter
from lqglink_common.wire.packets import COUNTER_PERIOD, HEADER_BYTES, WINDOW, packet_number
from lqglink_controller.control_law import act, catch_up

OLDEST_USABLE = 32  # samples
# A packet can overtake the plant's word of its sample, but not by more samples than this.
_MOST_EARLY = 8


class Rejected(Exception):
    """A packet that was not decoded. The argument is the counter that it belongs under."""


class Receiver:
    def __init__(self, design: Design, seed: int) -> None:
        self.coder = make_coder(design.sigmas, design.coder)
        self.next_sample = 0
        self._interval, self._rank = design.interval, design.rank
        self._expected: int | None = None  # the next packet's number; None while that is unknown
        self.link = link = new_filter(design, self.coder)
        self._draw_dither = bind(draw_dither, link.dither, seed, then=(0,))
        self._act = bind(act, link, then=(0, False))
        self._catch_up = bind(catch_up, link, np.zeros(design.model.states), then=(0,))

    @property
    def in_sync(self) -> bool:
        return self._expected is not None

    @property
    def in_step(self) -> bool:
        """Whether the next sample's packet is just the one expected."""
        return self._expected is not None and self._expected * self._interval == self.next_sample

    def count_as_used(self, samples: int) -> None:
        """Catch up with a lane, which works on `link` directly."""
        self._expected = self.next_sample = self.next_sample + samples

    def synchronise(self, packet: int) -> None:
        self.coder.reset()
        self._expected = packet

    def lose_sync(self) -> None:
        self._expected = None

    def notice_time(self, present_sample: int) -> None:
        """After a long enough silence, the header's counter could have come round again."""
        if (
            self._expected is not None
            and present_sample // self._interval - self._expected >= WINDOW
        ):
            self.lose_sync()

    def notice_loss(self) -> None:
        """The expected packet is known to be lost."""
        if self._expected is not None:
            self._expected = None if self.coder.keeps_state else self._expected + 1

    def decode(self, frame: bytes, present_sample: int) -> tuple[int, int]:
        """Decode a packet, and return its sample number and the bits in its codeword."""
        if frame[0] >= COUNTER_PERIOD or self._rank == 0:
            raise Rejected("malformed")
        self.notice_time(present_sample)
        if self._expected is None:
            raise Rejected("out_of_sync")
        number = packet_number(frame[0], self._expected)
        if number is None:
            raise Rejected("duplicate")
        sample = number * self._interval
        if sample > present_sample + _MOST_EARLY or (
            number > self._expected and self.coder.keeps_state
        ):
            self.lose_sync()
            raise Rejected("out_of_sync")
        self._draw_dither(sample)
        try:
            bits = self.coder.unpack(frame[HEADER_BYTES:])
        except ProtocolError:
            if self.coder.keeps_state:
                self.lose_sync()
            raise Rejected("malformed") from None
        self._expected = number + 1
        return sample, bits

    def act(self, sample: int, received: bool) -> list[float]:
        """The input for `sample`, using the packet just decoded if `received`."""
        self._act(min(sample - self.next_sample, LONGEST_COAST), received)
        self.next_sample = sample + 1
        return self.link.control.tolist()

    def use_late(self, sample: int) -> bool:
        """Use the packet just decoded, whose sample has passed, unless it is too old."""
        age = self.next_sample - sample
        if age <= OLDEST_USABLE:
            self._catch_up(age)
        return age <= OLDEST_USABLE
