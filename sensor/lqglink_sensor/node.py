"""The sensor process."""

import math
from time import perf_counter

from lqglink_common.errors import ProtocolError, RunError
from lqglink_common.net.addresses import Address
from lqglink_common.net.client import Client
from lqglink_common.net.lane import new_ports, suits_a_lane
from lqglink_common.net.plant_client import PlantClient
from lqglink_common.net.sockets import LONGEST_WAIT, Waiter
from lqglink_common.net.traffic import TrafficMeter
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.wire import messages
from lqglink_sensor.lane import SensorLane
from lqglink_sensor.sender import Sender


class SensorNode(Node):
    role = "sensor"

    def __init__(self, settings: NodeSettings, plant: Address, controller: Address) -> None:
        super().__init__(settings)
        self._plant_address, self._link_address = plant, controller
        self._total_bits = self._samples = 0

    def _open(self) -> None:
        design, seed = self.settings.design, self.settings.seed
        for address in (self._plant_address, self._link_address):
            self.settings.security.permit(address)
        self._sender = Sender(design, seed)
        hello = messages.identity(design, seed, self._sender.coder)
        self._meter = TrafficMeter(self._link_address, self.settings.security.encrypted)
        self.on_close.callback(self._meter.close)
        self._link = Client(self, "controller", self._link_address, lambda: hello, self._meter)
        self._plant = PlantClient(self, self._plant_address, design.model.outputs, lambda _: None)
        self._started = self._linked_at = perf_counter()
        self._lane = None
        if suits_a_lane(design, self._sender.coder):
            ports = new_ports(self._plant.socket, self._link.socket, self._started)
            self._lane = SensorLane(ports, self._sender, design.model)

    def _loop(self) -> None:
        waiter, plant = Waiter(self._link.socket, self._plant.socket), self._plant
        while not self.finished:
            patience = LONGEST_WAIT
            if self._lane and plant.connected and self._link.admitted and self._sender.in_step:
                self._serve_lane(self._lane)
                patience = 0
            for socket, _ in waiter.wait(patience):
                if socket is plant.socket:
                    self._hear_plant(None)
                else:
                    self._hear_controller()
            self.do_chores(perf_counter())

    def _serve_lane(self, lane: SensorLane) -> None:
        rows, frame = lane.serve()
        if len(rows):
            self.recorder.rows += rows.tobytes()
            self.next_sample = self._sender.next_sample
            self._plant.note_sample(self.next_sample - 1, self._started + float(rows["time"][-1]))
            self._total_bits += int(rows["bits"].sum())
            self._samples += len(rows)
            if not rows["bytes"][-1]:
                self._give_up_packet()
        if frame is not None:
            self._hear_plant(frame)

    def _hear_plant(self, frame: bytes | None) -> None:
        if measurement := self._plant.receive(frame):
            self._on_measurement(*measurement)

    def _on_measurement(self, sample: int, values: list[float]) -> None:
        if sample < self.next_sample:
            self.recorder.count("stale")
            return
        # In real time, news that cannot be sent is kept out of the filter, as at the other end.
        # In lockstep it waits for the controller to come back.
        linked = self._link.admitted
        sending = self.settings.design.packet_due(sample) and (linked or not self._plant.realtime)
        innovation = self._sender.measure(sample, values, sending)
        bits, size = self._send_packet() if sending and linked else (0, 0)
        self.next_sample = sample + 1
        self._samples += 1
        self._record(sample, bits, size, innovation)

    def _send_packet(self) -> tuple[int, int]:
        sender = self._sender
        if not sender.needs_sync() or self._synchronise(sender.last_quantized):
            frame, bits = sender.packet()
            if self._link.send(frame):
                self._total_bits += bits
                return bits, len(frame)
        self._give_up_packet()
        return 0, 0

    def _give_up_packet(self) -> None:
        self._sender.lose_sync()
        self.recorder.count("unsent")

    def _synchronise(self, sample: int) -> bool:
        sent = self._link.send_setup("sync", packet=self._sender.synchronise(sample))
        if not sent:
            self._sender.lose_sync()
        return sent

    def _hear_controller(self) -> None:
        message = self._link.receive()
        if message is None:
            return
        try:
            if isinstance(message, bytes) or message["type"] not in ("welcome", "resync"):
                raise ProtocolError("the controller sends nothing else")
            if message["type"] == "welcome":
                self._sender.lose_sync()
            else:
                self._on_resync(messages.sample_number(message.get("sample")))
        except ProtocolError:
            self.recorder.count("malformed")

    def _on_resync(self, wanted: int) -> None:
        # Joining last of all, the sensor lets the plant know that the whole loop is ready.
        self._plant.may_join = True
        last = self._sender.last_quantized
        if self._plant.realtime or last < wanted:
            self._synchronise(max(self.next_sample, wanted))
        else:  # A lockstep loop is waiting for this very packet.
            self._sender.lose_sync()
            self._record(last, *self._send_packet(), math.nan)

    def _record(self, sample: int, bits: int, size: int, innovation: float) -> None:
        elapsed = self._plant.heard_at - self._started
        self.recorder.rows += self.recorder.pack_row(sample, elapsed, bits, size, innovation)

    def _tend(self, now: float) -> None:
        self._link.tend(now)
        if self._link.admitted:
            self._linked_at = now
        elif now - self._linked_at > self.settings.timeout:
            raise RunError(self._link.silence_message())
        if self._link.admitted and now - self._started > self.settings.timeout:
            self._plant.may_join = True  # The controller has found no plant; say so ourselves.
        self._plant.tend(now)

    def _status(self) -> Status:
        return {"bits_per_sample": self._total_bits / self._samples} if self._samples else {}

    def _traffic(self) -> dict[str, int]:
        return self._meter.totals()
