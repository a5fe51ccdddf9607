"""The sensor process: it joins the sensor's end to the plant, the link and a record."""

import math
from time import perf_counter

from lqglink_common.errors import RunError
from lqglink_common.links.base import Echo, Joined
from lqglink_common.links.zeromq import ConnectingLink
from lqglink_common.net.addresses import Address
from lqglink_common.net.plant_client import PlantClient
from lqglink_common.net.pumping import suits_a_pump
from lqglink_common.net.sockets import LONGEST_WAIT, Waiter
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.wire import messages
from lqglink_common.wire.packets import Resync, Sync, is_due
from lqglink_sensor.pump import SensorPump
from lqglink_sensor.sending import UNANNOUNCED, is_fresh
from lqglink_sensor.sensor import TwoWaySensor

_MOST_BACKLOG = 256  # measurements taken at one go


class SensorNode(Node):
    role = "sensor"

    def __init__(self, settings: NodeSettings, plant: Address, controller: Address) -> None:
        super().__init__(settings)
        self._plant_address, self._link_address = plant, controller
        self._total_bits = self._samples = 0

    def _open(self) -> None:
        design, seed = self.settings.design, self.settings.seed
        plant, link = map(self.station.locate, (self._plant_address, self._link_address))
        self._sensor = TwoWaySensor(design, seed)
        identity = messages.identity(design, seed, self._sensor.coder)
        self._link = ConnectingLink(self.station, link, identity)
        self._plant = PlantClient(self, plant, design.model.outputs, lambda _: None)
        self._plant.on_echo = lambda number: self._link.send(Echo(number))
        self._pump = None
        if suits_a_pump(design, self._sensor.coder):
            sockets = self._plant.client, self._link.pollable
            self._pump = SensorPump(self._sensor, *sockets, design.model)

    def _loop(self) -> None:
        plant = self._plant
        self._linked_at = plant.heard_at = self.started
        waiter, self._backlog = Waiter(self._link.pollable, plant.socket), Waiter(plant.socket)
        while not self.finished:
            patience = LONGEST_WAIT
            if self._pump and plant.connected and self._link.connected and self._is_announced:
                self._turn(self._pump)
                patience = 0
            for source, _ in waiter.wait(patience):
                if source is plant.socket:
                    self._hear_plant()
                else:
                    self._hear_controller()
            self.do_chores(perf_counter())

    @property
    def _is_announced(self) -> bool:
        return self._sensor.announced != UNANNOUNCED

    def _turn(self, pump: SensorPump) -> None:
        rows = pump.turn(self._plant.realtime, *self.pump_times())
        if len(rows):
            self.record_pumped(rows, self._sensor.sample)
            self._plant.note_sample(self.next_sample - 1, self.started + float(rows["time"][-1]))
            self._total_bits += sum(rows["bits"].tolist())
            self._samples += len(rows)
            if not self._is_announced:
                self._give_up_packet()
        if self._plant.client.unread:
            self._hear_plant()

    def _hear_plant(self) -> None:
        if self._plant.realtime:
            self._hear_newest()
        elif measurement := self._plant.receive():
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
            may_send = is_fresh(sample, newest, design.delay_samples) and self._link.connected
            self._on_measurement(sample, values, may_send)

    def _on_measurement(self, sample: int, values: list[float], may_send: bool) -> None:
        if sample < self.next_sample:
            self.recorder.count("stale")
            return
        size = self._send(self._sensor.take(sample, values, may_send))
        self.next_sample = sample + 1
        self._samples += 1
        self._record(sample, size, self._sensor.innovation)

    def _hear_controller(self) -> None:
        message = self._link.receive()
        if isinstance(message, Joined):
            self._sensor.lose_sync()
        elif isinstance(message, Resync):
            # Joining last of all, the sensor lets the plant know that the whole loop is ready.
            self._plant.may_join = True
            if size := self._send(self._sensor.answer(message, not self._plant.realtime)):
                self._record(self._sensor.last_quantized, size, math.nan)

    def _send(self, outgoing: list[bytes | Sync]) -> int:
        """The size of the packet among them, if it left."""
        size = 0
        for message in outgoing:
            if not self._link.send(message):
                self._give_up_packet()
                break
            size = len(message) if isinstance(message, bytes) else 0
        return size

    def _give_up_packet(self) -> None:
        self._sensor.lose_sync()
        if self._link.connected:
            self.recorder.count("unsent")

    def _record(self, sample: int, size: int, innovation: float) -> None:
        bits, elapsed = self._sensor.bits if size else 0, self._plant.heard_at - self.started
        self._total_bits += bits
        packet = bits, self._sensor.repeated_bits if size else 0, size
        self.recorder.rows += self.recorder.pack_row(sample, elapsed, *packet, innovation)

    def _tend(self, now: float) -> None:
        self._link.tend(now)
        if self._link.connected:
            self._linked_at = now
        elif now - self._linked_at > self.settings.timeout:
            raise RunError(self._link.silence_message())
        if self._link.connected and now - self.started > self.settings.timeout:
            self._plant.may_join = True  # The controller has found no plant; say so ourselves.
        self._plant.tend(now)

    def _status(self) -> Status:
        return {"bits_per_sample": self._total_bits / self._samples} if self._samples else {}

    def _traffic(self) -> dict[str, int]:
        return self._link.traffic()
