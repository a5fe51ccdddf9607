"""The sensor's end of the link, with no sockets and no clock."""

import struct
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lqglink_common.coders.registry import make_coder
from lqglink_common.compiled import bind
from lqglink_common.design import Design, checked_design
from lqglink_common.disturbances import resets_on_sync
from lqglink_common.dither import checked_seed
from lqglink_common.errors import InputError
from lqglink_common.estimator import closed_loop_dc_gain
from lqglink_common.packets import Resync, Sync, checked_skip, first_packet_from, is_due
from lqglink_common.reference_tracking import Schedule, command_set_point
from lqglink_sensor.encoder import (
    NOT_FINITE,
    UNANNOUNCED,
    coast,
    measure,
    needs_sync,
    new_encoder,
    restart,
    send,
    write_packet,
)


class Sensor:
    """Turns measurements into packets, for a `Controller` with the same design and seed.

    Both ends count samples from 0, so call `step` or `skip` for every sample at each of them.
    `sample` is the number of the next one, and `bits` the codeword bits in the last step's packet.
    """

    _schedule: Schedule = ()

    def __init__(self, design: Design, seed: int = 0) -> None:
        self.sample = self.bits = 0
        self._design = design
        self._coder = coder = make_coder(checked_design("Sensor", design).code_sigmas, design.coder)
        self._end = end = new_encoder(design, checked_seed(seed), coder, self._schedule)
        self._settling = closed_loop_dc_gain(design) if resets_on_sync(design) else None
        self._measurement = values = np.zeros(design.model.outputs)
        self._packet = end.packet.data
        self._coast = bind(coast, end.quantizer, end.estimator, end.observer, then=(0, 0))
        self._send = bind(send, end, coder.model, values, then=(0, True), compiled=coder.compiled)
        if not coder.compiled:  # Now, and not in the middle of the first sample.
            bind(measure, end, values, then=(0, True))

    def step(self, measurement: ArrayLike, set_point: ArrayLike | None = None) -> bytes | None:
        """This sample's packet, or None when nothing is due.

        The measurement is the state, or y where the problem has C and V. One of the wrong size,
        or that is not finite, raises InputError and does not count as a sample. A `set_point`
        holds from this sample on; give the controller the same one in the same sample.
        """
        command_set_point(self._end.estimator.tracker, self._design, set_point)
        try:
            values = np.asarray(measurement).reshape(len(self._measurement))
            np.copyto(self._measurement, values)
        except (TypeError, ValueError):
            raise InputError(
                f"a measurement is {len(self._measurement)} real numbers, not {measurement!r:.200}"
            ) from None
        size, self.bits, _, _ = self._send(self.sample, True)
        if size == NOT_FINITE:
            raise InputError(f"the measurement {values!s:.200} is not finite; skip this sample")
        self.sample += 1
        return self._packet[:size].tobytes() if size else None

    def skip(self, samples: int = 1, set_point: ArrayLike | None = None) -> None:
        """Let samples pass that were not measured."""
        command_set_point(self._end.estimator.tracker, self._design, set_point)
        samples = checked_skip(samples, self.sample)
        self._coast(self.sample, samples)
        self.sample += samples

    def resync(self) -> int:
        """Start afresh: a coder that learns, or the filters of a design with a load and limits.

        Give the result to `Controller.resync`.
        """
        self._coder.reset()
        if self._settling is not None:
            restart(self._end, self._settling)
        return first_packet_from(self._end.layout.interval, self.sample)


class TwoWaySensor(Sensor):
    """A sensor that hears the controller's requests, and may join a loop that is running.

    Its methods return what to send, in order. `innovation` and `repeated_bits` are the last step's.
    """

    def __init__(self, design: Design, seed: int, schedule: Schedule = ()) -> None:
        self._schedule = schedule
        super().__init__(design, seed)
        self.end, self.coder, self.innovation = self._end, self._coder, 0.0
        self.last_quantized, self.repeated_bits = -1, 0
        self._interval = design.packet_interval
        self.announced = UNANNOUNCED  # the packet number that the controller expects next
        layout = struct.Struct(f"{design.model.outputs}d")
        self._fill = partial(layout.pack_into, self._measurement.data, 0)
        self._rewrite = bind(
            write_packet, self._end, self.coder.model, then=(0,), compiled=self.coder.compiled
        )

    def take(self, sample: int, values: list[float], may_send: bool) -> list[bytes | Sync]:
        """`step`, for finite values from a sample that may lie ahead."""
        if sample > self.sample:
            self.skip(sample - self.sample)
        messages: list[bytes | Sync] = []
        if may_send and is_due(self._interval, sample):
            number = sample // self._interval
            if number != self.announced and self.needs_sync(sample):
                messages.append(self._sync(sample))
            self.announced = number + 1
        self._fill(*values)
        size, self.bits, self.repeated_bits, self.innovation = self._send(sample, may_send)
        self.sample = sample + 1
        if size:
            self.last_quantized = sample
            messages.append(self._packet[:size].tobytes())
        return messages

    def answer(self, request: Resync, loop_waits: bool) -> list[bytes | Sync]:
        """If the loop waits for a packet that was already made, that is written again."""
        if not loop_waits or self.last_quantized < request.sample:
            return [self._sync(max(self.sample, request.sample))]
        sync = self._sync(self.last_quantized)
        size, self.bits, self.repeated_bits = self._rewrite(self.last_quantized)
        self.announced = sync.packet + 1
        return [sync, self._packet[:size].tobytes()]

    def needs_sync(self, sample: int) -> bool:
        return needs_sync(sample // self._interval, self.announced, self.coder.keeps_state)

    def is_announced_past(self, sample: int) -> bool:
        return sample < self.announced * self._interval

    def lose_sync(self) -> None:
        """A message did not leave, or the controller is a new one."""
        self.announced = UNANNOUNCED

    def _sync(self, sample: int) -> Sync:
        self.resync()
        self.announced = first_packet_from(self._interval, sample)
        return Sync(self.announced)
