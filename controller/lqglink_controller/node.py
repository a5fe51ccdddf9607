"""The controller process."""

import math
from time import perf_counter

import msgpack

from lqglink_common.errors import ProtocolError, RunError
from lqglink_common.net.addresses import Address
from lqglink_common.net.lane import new_ports, suits_a_lane
from lqglink_common.net.plant_client import PlantClient
from lqglink_common.net.server import Server
from lqglink_common.net.sockets import Waiter
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.records.format import PacketFate
from lqglink_common.wire import messages
from lqglink_controller.impairment import Impairment
from lqglink_controller.lane import ControllerLane
from lqglink_controller.receiver import Receiver, Rejected


class ControllerNode(Node):
    role = "controller"

    def __init__(
        self,
        settings: NodeSettings,
        plant: Address,
        bind: Address,
        drop: float = 0.0,
        latency_ms: float = 0.0,
    ) -> None:
        super().__init__(settings)
        self._plant_address, self._bind = plant, bind
        self._impairment = (
            Impairment(settings.seed, drop, latency_ms) if drop or latency_ms else None
        )
        self._dt = settings.design.model.dt or 0.0
        self._pack = msgpack.Packer().pack
        self._lost: int | None = None  # in lockstep, a sample to act on once back in sync
        self._sync_requested = self._sensor_seen = False
        self._missing = 0

    def _open(self) -> None:
        design, seed = self.settings.design, self.settings.seed
        for address in (self._plant_address, self._bind):
            self.settings.security.permit(address)
        self._receiver = Receiver(design, seed)
        identity = messages.identity(design, seed, self._receiver.coder)
        self._server = Server(self, self._bind, identity, ["sensor"], lambda role, hello: {})
        self._plant = PlantClient(self, self._plant_address, 0, self._on_plant_welcome)
        self._plant.may_join = True
        self._started = perf_counter()
        self._lane = None
        if not self._impairment and suits_a_lane(design, self._receiver.coder):
            ports = new_ports(self._server.socket, self._plant.socket, self._started)
            self._lane = ControllerLane(ports, self._receiver, design.model, seed)

    def _loop(self) -> None:
        self._sensor_heard_at = self._plant.heard_at = perf_counter()
        waiter = Waiter(self._server.socket, self._plant.socket)
        while not self.finished:
            wake = math.inf
            if self._impairment:
                wake = self._impairment.next_arrival
            elif self._lane and self._plant.connected and self._serve_lane(self._lane):
                wake = 0.0
            for socket, _ in waiter.wait(wake - perf_counter()):
                if socket is self._server.socket:
                    self._hear_sensor(self._server.receive())
                elif tick := self._plant.receive():
                    self._on_tick(tick[0], self._plant.heard_at)
            now = perf_counter()
            for frame in self._impairment.arrivals(now) if self._impairment else ():
                if frame is None:
                    self._on_loss(now)
                else:
                    self._on_frame(frame, now)
            self.do_chores(now)

    def _serve_lane(self, lane: ControllerLane) -> bool:
        sensor, receiver = self._server.seats.get("sensor"), self._receiver
        if sensor is None or not receiver.in_step or receiver.next_sample != self.next_sample:
            return False
        rows, peer, frame = lane.serve(sensor)
        if len(rows):
            self.recorder.rows += rows.tobytes()
            self.next_sample = receiver.next_sample
            self._sensor_heard_at = self._started + float(rows["time"][-1])
            self._plant.note_sample(self.next_sample - 1, self._sensor_heard_at)
        if peer is not None:
            self._hear_sensor(self._server.hear(peer, frame))
        return True

    def _on_plant_welcome(self, sample: int) -> None:
        if sample == self._receiver.next_sample - 1:
            # The input may have gone down with the old connection.
            self._plant.send(self._pack((sample, self._receiver.link.control.tolist())))
        self.next_sample = max(self.next_sample, sample)
        self._request_sync_if_needed()

    def _on_tick(self, sample: int, now: float) -> None:
        if sample >= self.next_sample:
            due = self.settings.design.packet_due(sample)
            self._act(sample, now, PacketFate.MISSING if due else PacketFate.NOT_DUE)

    def _hear_sensor(self, message: tuple[str, bytes] | None) -> None:
        if message is None:
            return
        self._sensor_heard_at = now = perf_counter()
        _, frame = message
        if not frame:
            self._on_sensor_joined()
        elif self._impairment:
            self._impairment.send(frame, now)
        else:
            self._on_frame(frame, now)

    def _on_sensor_joined(self) -> None:
        self.recorder.event("peer", "a sensor connected")
        if self._impairment:
            self._impairment.clear()
        self._receiver.lose_sync()
        self._sync_requested, self._sensor_seen = False, True
        self._request_sync_if_needed()

    def _on_frame(self, frame: bytes, now: float) -> None:
        if messages.is_setup(frame) or not self._plant.joined:
            self._on_setup(frame, now)
            return
        try:
            sample, bits = self._receiver.decode(frame, self._present_sample(now))
        except Rejected as rejection:
            self.recorder.count(str(rejection))
            self._request_sync_if_needed()
            return
        if sample >= self.next_sample:
            self._act(sample, now, PacketFate.USED, bits, len(frame))
            self._plant.note_sample(sample, now)
        elif self._receiver.use_late(sample):
            self._record(sample, now, PacketFate.LATE, bits, len(frame))
        else:
            self.recorder.count("stale")
            self._record(sample, now, PacketFate.TOO_LATE, 0, 0)

    def _on_setup(self, frame: bytes, now: float) -> None:
        try:
            message = messages.unpack_setup(frame)
            if message["type"] != "sync":
                raise ProtocolError("the sensor sends nothing else")
            self._receiver.synchronise(messages.sample_number(message.get("packet")))
        except ProtocolError:
            self.recorder.count("malformed")
            return
        self._sync_requested = False
        if self.next_sample:
            self.recorder.count("resyncs")
        self._pass_over_loss(now)

    def _on_loss(self, now: float) -> None:
        """In real time the plant's tick shows a loss. In lockstep this stands in for it."""
        if self._plant.realtime or not self._plant.joined:
            return
        interval = self.settings.design.interval
        self._lost = -(-self.next_sample // interval) * interval
        self._receiver.notice_loss()
        # Waiting for the sync keeps a lockstep run the same, bit for bit, every time.
        self._request_sync_if_needed()
        if self._receiver.in_sync:
            self._pass_over_loss(now)

    def _request_sync_if_needed(self) -> None:
        if self._plant.joined and not (self._receiver.in_sync or self._sync_requested):
            wanted = self.next_sample if self._lost is None else self._lost + 1
            request = messages.pack_setup("resync", sample=wanted)
            self._sync_requested = self._server.send("sensor", request)

    def _present_sample(self, now: float) -> int:
        if self._plant.realtime and self._plant.has_begun:
            return self._plant.present_sample(now)
        return self.next_sample

    def _pass_over_loss(self, now: float) -> None:
        if self._lost is not None:
            self._on_tick(self._lost, now)
            self._lost = None

    def _act(self, sample: int, now: float, fate: int, bits: int = 0, size: int = 0) -> None:
        self._plant.send(self._pack((sample, self._receiver.act(sample, fate == PacketFate.USED))))
        self._missing += fate == PacketFate.MISSING
        self.next_sample = sample + 1
        self._record(sample, now, fate, bits, size)

    def _record(self, sample: int, now: float, fate: int, bits: int, size: int) -> None:
        self.recorder.rows += self.recorder.pack_row(sample, now - self._started, bits, size, fate)

    def _tend(self, now: float) -> None:
        design, plant = self.settings.design, self._plant
        if plant.realtime:
            self._receiver.notice_time(self._present_sample(now))
        # The plant is silent while packets arrive, and the sensor while none is due.
        quiet = now - self._sensor_heard_at
        if plant.realtime:
            quiet -= design.interval * self._dt
            sensor_owes = design.rank > 0 and now - plant.heard_at < quiet / 2
        else:
            quiet = min(quiet, now - plant.heard_at)
            sensor_owes = plant.connected and design.packet_due(self.next_sample)
        if quiet > self.settings.timeout and (
            sensor_owes or (plant.joined and not self._sensor_seen)
        ):
            raise RunError(self._server.silence_message("sensor", self._sensor_seen))
        plant.tend(now)

    def _status(self) -> Status:
        return {"missing_packets": self._missing}
