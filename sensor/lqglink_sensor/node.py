"""The sensor process of a loop with a plant node, which gives it measurements and the time."""

import math
from time import perf_counter

from lqglink_common.node import NodeSettings
from lqglink_common.packets import Resync, is_due
from lqglink_common.protocol.link import Echo
from lqglink_common.protocol.plant_link import PlantClient
from lqglink_common.protocol.round_trip import RetransmissionTimer
from lqglink_common.transport.addresses import Address, LinkAddress
from lqglink_common.transport.zeromq import Waiter
from lqglink_sensor.encoder import is_fresh
from lqglink_sensor.linked import LinkedSensor

_MOST_BACKLOG = 256  # measurements taken at one go


class SensorNode(LinkedSensor):
    def __init__(self, settings: NodeSettings, plant: Address, controller: LinkAddress) -> None:
        super().__init__(settings, controller)
        self._plant_address, self._retransmission = plant, RetransmissionTimer()

    def _open(self) -> None:
        design, plant = self.settings.design, self.context.locate(self._plant_address)
        self._open_link(has_device=False)
        self._plant = PlantClient(self, plant, design.model.outputs, self._on_plant_welcome)
        self._plant.on_echo = lambda number: self._link.send(Echo(number))

    def _loop(self) -> None:
        plant = self._plant
        plant.heard_at = self.started
        waiter, self._backlog = Waiter(self._link.pollable, plant.socket), Waiter(plant.socket)
        while not self.finished:
            for source, _ in waiter.wait():
                if source is plant.socket:
                    self._hear_plant()
                else:
                    self._hear_controller()
            self.do_chores(perf_counter())

    def _on_plant_welcome(self, sample: int) -> None:
        self._link.loop_waits = not self._plant.realtime
        if self._plant.realtime:
            self._check_line()

    def _hear_plant(self) -> None:
        if self._plant.realtime:
            self._hear_newest()
        elif (measurement := self._plant.receive()) and self._is_new(measurement[0]):
            self._retransmission.note_progress(self._plant.heard_at)
            # If the controller is away, the packet is made again when it is back.
            self._on_measurement(*measurement, True)
            if self.settings.design.heartbeat and self._sensor.last_quantized < measurement[0]:
                self._plant.send_silence(measurement[0])

    def _hear_newest(self) -> None:
        waiting = [self._plant.receive()]
        while len(waiting) < _MOST_BACKLOG and self._backlog.wait(0):
            waiting.append(self._plant.receive())
        measurements = list(filter(None, waiting))
        design = self.settings.design
        newest = max((k for k, _ in measurements if is_due(design.packet_interval, k)), default=0)
        for sample, values in measurements:
            if self._is_new(sample):
                may_send = is_fresh(sample, newest, design.delay_samples) and self._has_room(sample)
                self._on_measurement(sample, values, may_send)

    def _is_new(self, sample: int) -> bool:
        if sample < self.next_sample:
            self.recorder.count("stale")
        return sample >= self.next_sample

    def _on_measurement(self, sample: int, values: list[float], may_send: bool) -> None:
        size = self._take(sample, values, may_send)
        self._record_packet(sample, size, self._sensor.innovation)

    def _on_resync(self, request: Resync) -> None:
        # Joining last of all, the sensor lets the plant know that the whole loop is ready.
        self._plant.may_join = True
        if self._plant.realtime:
            self._sync_ahead(request.sample)
        elif size := self._send(self._sensor.answer(request, loop_waits=True)):
            self._record_packet(self._sensor.last_quantized, size, math.nan)

    def _record_packet(self, sample: int, size: int, innovation: float) -> None:
        if size and not self._plant.realtime:
            self._retransmission.note_packet(perf_counter())
        self._record(sample, self._plant.heard_at, size, innovation)

    def _tend(self, now: float) -> None:
        super()._tend(now)
        if self._retransmission.is_due(now):
            self._link.send_again()
        if self._link.connected and now - self.started > self.settings.timeout:
            self._plant.may_join = True  # The controller has found no plant; say so ourselves.
        self._plant.tend(now)

    def _traffic(self) -> dict[str, int]:
        return super()._traffic() | self._plant.traffic()
