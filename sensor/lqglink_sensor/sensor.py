"""The sensor's end of the link, with no sockets and no clock."""

import math
import struct
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lqglink_common.arrays import Floats, product
from lqglink_common.coders.registry import make_coder
from lqglink_common.compiled import bind
from lqglink_common.design import Design, checked_design
from lqglink_common.disturbances import resets_on_sync
from lqglink_common.dither import checked_seed
from lqglink_common.errors import InputError
from lqglink_common.estimator import closed_loop_dc_gain
from lqglink_common.packets import Resync, Sync, checked_skip, first_packet_from, is_due
from lqglink_common.readings import GATE_ADVICE, bridged_samples, deviation_of
from lqglink_common.reference_tracking import Schedule, command_set_point, with_spare_rows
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
from lqglink_sensor.observer import AGES, ALL_REJECTIONS


class Sensor:
    """Turns measurements into packets, for a `Controller` with the same design and seed.

    Both ends count samples from 0, so call `step` or `skip` for every sample at each of them.
    `sample` is the number of the next one, and `bits` the codeword bits in the last step's packet.
    `missing_readings` counts the steps that had no reading, and `rejected_readings` those whose
    reading the design's `outlier_gate` took for a glitch.
    """

    _schedule: Schedule = ()

    def __init__(self, design: Design, seed: int = 0) -> None:
        self.sample = self.bits = self.missing_readings = 0
        self._design = design
        self._coder = coder = make_coder(checked_design("Sensor", design).code_sigmas, design.coder)
        self._end = end = new_encoder(design, checked_seed(seed), coder, self._schedule)
        self._settling = closed_loop_dc_gain(design) if resets_on_sync(design) else None
        self._measurement = values = np.zeros(design.model.outputs)
        model = design.model
        self._is_converted = model.operating_point is not None or model.projection is not None
        self._reading = np.zeros(model.readings) if self._is_converted else values
        self._read_at = -1  # the last sample that had a reading
        self._bridged = bridged_samples(design)
        self._packet = end.packet.data
        self._coast = bind(coast, end.quantizer, end.estimator, end.observer, then=(0, 0))
        self._send = bind(send, end, coder.model, values, then=(0, True), compiled=coder.compiled)
        self._send_unread = partial(self._send.func, end, coder.model, np.zeros(0))
        if not coder.compiled:  # Now, and not in the middle of the first sample.
            bind(measure, end, values, then=(0, True))

    @property
    def rejected_readings(self) -> int:
        return int(self._end.observer.history[ALL_REJECTIONS])

    def step(
        self, measurement: ArrayLike | None, set_point: ArrayLike | None = None
    ) -> bytes | None:
        """This sample's packet, or None when nothing is due.

        The measurement is the state, or y where the problem has C and V, in the device's units.
        None stands for no reading, and with an `outlier_gate` so does one that is not finite. The
        packet is then made from the prediction. If readings stay away the packets stop, so that
        `Controller.age` grows. A measurement of the wrong size, or one that is not finite where
        there is no gate, raises InputError and does not count as a sample. A `set_point` holds
        from this sample on; give the controller the same one in the same sample.
        """
        command_set_point(self._end.estimator.tracker, self._design, set_point)
        size = NOT_FINITE
        if measurement is not None:
            try:
                np.copyto(self._reading, np.asarray(measurement).reshape(len(self._reading)))
            except (TypeError, ValueError):
                raise InputError(
                    f"a measurement is {len(self._reading)} real numbers, not {measurement!r:.200}"
                ) from None
            if self._is_converted:
                self._measurement[:] = deviation_of(self._design.model, self._reading)
            size, self.bits, _, _ = self._send(self.sample, True)
        if size != NOT_FINITE:
            self._read_at = self.sample
        elif measurement is None or self._design.model.outlier_gate is not None:
            size, self.bits, _, _ = self._send_prediction(self.sample, self._bridges(self.sample))
        else:
            raise InputError(f"the measurement {self._reading!s:.200} is not finite; {GATE_ADVICE}")
        self.sample += 1
        return self._packet[:size].tobytes() if size else None

    def skip(self, samples: int = 1, set_point: ArrayLike | None = None) -> None:
        """Let samples pass that were not measured."""
        command_set_point(self._end.estimator.tracker, self._design, set_point)
        samples = checked_skip(samples, self.sample)
        self._coast(self.sample, samples)
        self.sample += samples
        if samples:
            self._measurement.fill(math.nan)  # It is too old to predict from.

    def resync(self) -> int:
        """Start afresh: a coder that learns, or the filters of a design with a load and limits.

        Give the result to `Controller.resync`.
        """
        self._coder.reset()
        if self._settling is not None:
            restart(self._end, self._settling)
        return first_packet_from(self._end.layout.interval, self.sample)

    def _bridges(self, sample: int) -> bool:
        """Whether the last reading is recent enough for a packet to be made without a new one."""
        return sample - self._read_at <= self._bridged

    def _send_prediction(self, sample: int, may_send: bool) -> tuple[int, int, int, float]:
        """As `send`, for a sample without a reading."""
        self.missing_readings += 1
        observer, estimator, last = self._end.observer, self._end.estimator, self._measurement
        if observer.is_on:
            return self._send_unread(sample, may_send)
        # A sensor that reads the state runs no filter, so it predicts only when it has to.
        if sample - self._read_at <= AGES[-1] and np.isfinite(last).all():
            pushed = product(observer.B, estimator.control[:, None])
            last[:] = product(observer.A, last[:, None], pushed)[:, 0]
        else:
            last[:] = estimator.estimate
        return self._send(sample, may_send)


class TwoWaySensor(Sensor):
    """A sensor that hears the controller's requests, and may join a loop that is running.

    Its methods return what to send, in order. `innovation` and `repeated_bits` are the last step's.
    """

    bridges = Sensor._bridges

    def __init__(self, design: Design, seed: int, schedule: Schedule = ()) -> None:
        self._schedule = with_spare_rows(design, schedule)
        super().__init__(design, seed)
        self.end, self.coder, self.innovation = self._end, self._coder, 0.0
        self.last_quantized, self.repeated_bits, self.estimator = -1, 0, self._end.estimator
        self._interval = design.packet_interval
        self.announced = UNANNOUNCED  # the packet number that the controller expects next
        layout = struct.Struct(f"{design.model.outputs}d")
        self._fill = partial(layout.pack_into, self._measurement.data, 0)
        self._rewrite = bind(
            write_packet, self._end, self.coder.model, then=(0,), compiled=self.coder.compiled
        )

    @property
    def open_sample(self) -> int:
        """The first sample whose input it has yet to predict."""
        return self.sample

    @property
    def is_informed(self) -> bool:
        """Whether its estimator has had a packet."""
        return self.last_quantized >= 0

    def take(self, sample: int, values: list[float], may_send: bool) -> list[bytes | Sync]:
        """`step`, for a sample that may lie ahead. The values are deviations, or all NaN."""
        if sample > self.sample:
            self.skip(sample - self.sample)
        messages: list[bytes | Sync] = []
        if may_send and is_due(self._interval, sample):
            number = sample // self._interval
            if number != self.announced and self.needs_sync(sample):
                messages.append(self._sync(sample))
            self.announced = number + 1
        if math.isnan(values[0]):
            sent = self._send_prediction(sample, may_send)
        else:
            self._fill(*values)
            self._read_at, sent = sample, self._send(sample, may_send)
        size, self.bits, self.repeated_bits, self.innovation = sent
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

    @property
    def state(self) -> Floats:
        """The plant's, as well as the sensor knows it."""
        observer = self._end.observer
        return observer.state[: observer.plant_states] if observer.is_on else self._measurement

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
