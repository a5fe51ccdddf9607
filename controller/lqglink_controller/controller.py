"""The controller's end of the link, with no sockets and no clock."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from lqglink_common.arrays import Floats
from lqglink_common.coders.registry import make_coder
from lqglink_common.compiled import bind
from lqglink_common.covariances import usable_age
from lqglink_common.design import Design, checked_design
from lqglink_common.disturbances import resets_on_sync
from lqglink_common.dither import checked_seed
from lqglink_common.errors import InputError, whole_number
from lqglink_common.estimator import closed_loop_dc_gain
from lqglink_common.packets import MAX_SAMPLE, PacketFate, checked_skip, first_packet_from
from lqglink_common.reference_tracking import Schedule, command_set_point, with_spare_rows
from lqglink_controller import decoder
from lqglink_controller.decoder import EXPECTED, MEASURED, REJECTIONS, UNKNOWN, new_decoder


class Controller:
    """Turns the packets of a `Sensor` with the same design and seed into inputs.

    `sample` is the number of the next sample. `age` is how many samples the last input trailed
    the newest measurement in it: watch it, since without packets the input is a prediction.
    `rejected` counts the packets that were not used, by cause.
    """

    _two_way = False
    _schedule: Schedule = ()

    def __init__(self, design: Design, seed: int = 0) -> None:
        self.sample = self.age = 0
        self.rejected: Counter[str] = Counter()
        self._coder = coder = make_coder(
            checked_design("Controller", design).code_sigmas, design.coder
        )
        end = new_decoder(
            design, checked_seed(seed), coder, self._schedule, self._two_way, usable_age(design)
        )
        self._design, self._end, self._delay = design, end, design.delay_samples
        self._settling = closed_loop_dc_gain(design) if resets_on_sync(design) else None
        packet = np.zeros(end.longest_packet, np.uint8)
        self._packet, self._input = packet.data, end.estimator.control
        self._operating_input = design.model.operating_input
        self._act = bind(decoder.act, end, then=(0,))
        self._receive = bind(
            decoder.receive, end, coder.model, packet, then=(0, 0), compiled=coder.compiled
        )
        if not coder.compiled:  # Now, and not in the middle of the first sample.
            bind(decoder.admit, end, packet, then=(0, 0))
            bind(decoder.take, end, then=(0, 0, 0))

    def step(
        self, packets: Iterable[bytes | None] = (), set_point: ArrayLike | None = None
    ) -> Floats:
        """This sample's input, in the device's units, given the packets since the last step.

        An early packet waits until it is due, and a late one is used if that helps. One that is
        repeated or cannot be decoded is counted and dropped, and None is passed over.
        A `set_point` holds from this sample on; give the sensor the same one in the same sample.
        """
        if isinstance(packets, bytes | bytearray | str) or not hasattr(packets, "__iter__"):
            raise InputError("step takes a list of packets, such as [packet] or []")
        command_set_point(self._end.estimator.tracker, self._design, set_point)
        for packet in packets:
            if packet is not None:
                fate = self._take_packet(packet, max(0, self.sample - self._delay))[0]
                if fate in REJECTIONS:
                    self.rejected[REJECTIONS[fate]] += 1
                elif fate == PacketFate.TOO_LATE:
                    self.rejected["too_late"] += 1
        self._pass(1)
        offset = self._operating_input
        return self._input.copy() if offset is None else self._input + offset

    def skip(self, samples: int = 1, set_point: ArrayLike | None = None) -> None:
        """Let samples pass for which no input is wanted."""
        command_set_point(self._end.estimator.tracker, self._design, set_point)
        if samples := checked_skip(samples, self.sample):
            self._pass(samples)

    @property
    def needs_resync(self) -> bool:
        """Whether a coder that learns has missed a packet, and can decode none until `resync`."""
        return bool(self._end.progress[EXPECTED] == UNKNOWN)

    def resync(self, packet: int) -> None:
        """Start afresh. `packet` is what `Sensor.resync` returned."""
        decoder.synchronise(self._end, whole_number("the packet", packet, 0, MAX_SAMPLE))
        self._coder.reset()
        if self._settling is not None:
            decoder.restart(self._end, self._settling)

    def _pass(self, samples: int) -> None:
        self.sample += samples
        measurement = self.sample - 1 - self._delay
        self.age = self._act(measurement)[1] if measurement >= 0 else self.sample

    def _take_packet(self, packet: bytes, present: int) -> tuple[int, int, int, int]:
        try:
            size = len(packet)
            if size <= len(self._packet):
                self._packet[:size] = packet
        except (TypeError, ValueError):
            raise InputError(f"a packet is bytes, not {packet!r:.200}") from None
        return self._receive(size, present)


class TwoWayController(Controller):
    """A controller that can ask the sensor to start afresh, and may join a loop that is running.

    It counts the samples of measurements, and gives each input as soon as its packet is there, so
    that the input can travel ahead of the design's delay.
    """

    _two_way = True
    receive = Controller._take_packet

    def __init__(self, design: Design, seed: int, schedule: Schedule = ()) -> None:
        self._schedule = with_spare_rows(design, schedule)
        super().__init__(design, seed)
        self.coder, self.estimator = self._coder, self._end.estimator

    @property
    def open_sample(self) -> int:
        """The sample in which its next input takes effect."""
        return self.sample + self._delay

    @property
    def is_informed(self) -> bool:
        """Whether its estimator has had a packet."""
        return bool(self._end.progress[MEASURED] >= 0)

    def act(self, sample: int) -> int:
        """`step` for a sample that may lie ahead. Returns the fate of its packet."""
        fate, self.age = self._act(sample)
        self.sample = sample + 1
        return fate

    def last_input(self) -> list[float]:
        return self._input.tolist()

    def lose_sync(self) -> None:
        """The sensor is a new one."""
        self._end.progress[EXPECTED] = UNKNOWN

    def notice_loss(self, present: int) -> int:
        """The next packet from sample `present` on is known to be lost. Returns its sample."""
        interval = self._end.layout.interval
        decoder.notice_loss(self._end, number := first_packet_from(interval, present))
        return number * interval
