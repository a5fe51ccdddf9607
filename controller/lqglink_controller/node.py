"""The controller process: it joins the controller's end to the link, the plant and a record."""

import math
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from lqglink_common.design import is_well_past
from lqglink_common.errors import RunError
from lqglink_common.links.base import Echo, Joined
from lqglink_common.links.zeromq import ListeningLink
from lqglink_common.net.addresses import Address
from lqglink_common.net.plant_client import PlantClient
from lqglink_common.net.pumping import suits_a_pump
from lqglink_common.net.sockets import Waiter
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.records.format import PacketFate
from lqglink_common.wire import messages
from lqglink_common.wire.packets import Resync, Sync, is_due
from lqglink_controller.controller import TwoWayController
from lqglink_controller.impairment import Impairment
from lqglink_controller.pump import ControllerPump
from lqglink_controller.receiving import REJECTIONS

_NO_PACKET = 0, 0, 0  # its bits, the repeats' share, and its bytes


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
        self._lost: int | None = None  # in lockstep, a sample to act on once back in sync
        self._sync_requested = self._sensor_seen = False
        self._missing = self._late = 0  # packets
        self._first: int | None = None  # the sample at which it joined

    def _open(self) -> None:
        design, seed = self.settings.design, self.settings.seed
        plant, bind = map(self.station.locate, (self._plant_address, self._bind))
        self._controller = TwoWayController(design, seed)
        identity = messages.identity(design, seed, self._controller.coder)
        self._link = ListeningLink(self.station, bind, identity)
        self.address = self._link.address
        self._plant = PlantClient(self, plant, 0, self._on_plant_welcome)
        self._plant.may_join = True
        self._pump = None
        if not self._impairment and suits_a_pump(design, self._controller.coder):
            sockets = self._link.server, self._plant.client
            self._pump = ControllerPump(self._controller, *sockets, design.model)

    def _loop(self) -> None:
        plant, impairment, controller = self._plant, self._impairment, self._controller
        self._sensor_heard_at = plant.heard_at = self.started
        waiter = Waiter(self._link.pollable, plant.socket)
        while not self.finished:
            patience = impairment.next_arrival - perf_counter() if impairment else math.inf
            is_plain = plant.connected and self._link.connected
            is_in_step = controller.sample == self.next_sample and not controller.needs_resync
            if self._pump and is_plain and is_in_step:
                self._turn(self._pump)
                patience = 0
            for source, _ in waiter.wait(patience):
                if source is not plant.socket:
                    self._hear_sensor()
                else:
                    self._hear_plant()
            now = perf_counter()
            for message in impairment.arrivals(now) if impairment else ():
                self._on_arrival(message, now)
            self.do_chores(now)

    def _turn(self, pump: ControllerPump) -> None:
        rows, rejection = pump.turn(self._plant.takes_ages, *self.pump_times())
        if len(rows):
            self.record_pumped(rows, self._controller.sample)
            self._count_pumped(rows)
        if rejection:
            self._reject(rejection)
        elif self._link.server.unread:
            self._hear_sensor()
        elif self._plant.client.unread:
            self._hear_plant()

    def _count_pumped(self, rows: NDArray[np.void]) -> None:
        fates, times = rows["status"].tobytes(), rows["time"]
        missing, too_late = fates.count(PacketFate.MISSING), fates.count(PacketFate.TOO_LATE)
        self._missing += missing
        self._late += fates.count(PacketFate.LATE) + too_late
        if too_late:
            self.recorder.count("stale", too_late)
        if missing < len(fates):
            self._sensor_heard_at = self.started + float(times[-1])
        self._plant.note_sample(self.next_sample - 1, self.started + float(times[-1]))

    def _hear_plant(self) -> None:
        if tick := self._plant.receive():
            self._on_tick(tick[0], self._plant.heard_at)

    def _on_plant_welcome(self, sample: int) -> None:
        if sample == self._controller.sample - 1:
            self._send_input(sample)  # It may have gone down with the old connection.
        self.next_sample = max(self.next_sample, sample)
        self._first = sample if self._first is None else self._first
        self._request_sync_if_needed()

    def _on_tick(self, sample: int, now: float) -> None:
        if sample >= self.next_sample:
            self._act(sample, now)

    def _hear_sensor(self) -> None:
        message = self._link.receive()
        if message is None or isinstance(message, Resync):
            return
        self._sensor_heard_at = now = perf_counter()
        if isinstance(message, Joined):
            self._on_sensor_joined()
        elif isinstance(message, Echo):
            self._plant.send_echo(message.number)
        elif self._impairment:
            self._impairment.send(message, now)
        else:
            self._on_arrival(message, now)

    def _on_sensor_joined(self) -> None:
        self.recorder.event("peer", "a sensor connected")
        if self._impairment:
            self._impairment.clear()
        self._controller.lose_sync()
        self._sync_requested, self._sensor_seen = False, True
        self._request_sync_if_needed()

    def _on_arrival(self, message: bytes | Sync | None, now: float) -> None:
        if isinstance(message, Sync):
            self._controller.resync(message.packet)
            self._sync_requested = False
            if self.next_sample:
                self.recorder.count("resyncs")
            self._pass_over_loss(now)
        elif not self._plant.joined:
            self.recorder.count("malformed")
        elif message is not None:
            self._on_packet(message, now)
        elif not self._plant.realtime:
            # In real time the plant's tick shows a loss. In lockstep this stands in for it.
            self._lost = self._controller.notice_loss(self.next_sample)
            # Waiting for the sync keeps a lockstep run the same, bit for bit, every time.
            self._request_sync_if_needed()
            if not self._controller.needs_resync:
                self._pass_over_loss(now)

    def _on_packet(self, packet: bytes, now: float) -> None:
        plant = self._plant
        runs_on = plant.realtime and plant.has_begun
        present = plant.present_sample(now) if runs_on else self.next_sample
        fate, sample, *bits = self._controller.hear(packet, present)
        if fate in REJECTIONS:
            self._reject(fate)
        elif sample >= self.next_sample:  # A packet tells the time as well as a tick does.
            self._act(sample, now, (*bits, len(packet)))
            plant.note_sample(sample, now)
        elif fate == PacketFate.TOO_LATE:
            self.recorder.count("stale")
            self._record(sample, now, fate)
        else:
            self._record(sample, now, PacketFate.LATE, (*bits, len(packet)))

    def _reject(self, rejection: int) -> None:
        self.recorder.count(REJECTIONS[rejection])
        self._request_sync_if_needed()

    def _request_sync_if_needed(self) -> None:
        if self._plant.joined and self._controller.needs_resync and not self._sync_requested:
            wanted = self.next_sample if self._lost is None else self._lost + 1
            self._sync_requested = self._link.send(Resync(wanted))

    def _pass_over_loss(self, now: float) -> None:
        if self._lost is not None:
            self._on_tick(self._lost, now)
            self._lost = None

    def _act(self, sample: int, now: float, packet: tuple[int, ...] = _NO_PACKET) -> None:
        # With a delay, the inputs for the samples just before it can still be in time.
        first = max(self.next_sample, sample - self.settings.design.delay_samples)
        for each in range(first, sample + 1):
            fate = self._controller.act(each)
            self._send_input(each)
            self._missing += fate == PacketFate.MISSING
            self._record(each, now, fate, packet if each == sample else _NO_PACKET)
        self.next_sample = sample + 1

    def _send_input(self, sample: int) -> None:
        self._plant.send_input(sample, self._controller.last_input(), self._controller.age)

    def _record(
        self, sample: int, now: float, fate: int, packet: tuple[int, ...] = _NO_PACKET
    ) -> None:
        self._late += fate >= PacketFate.LATE
        self.recorder.rows += self.recorder.pack_row(sample, now - self.started, *packet, fate)

    def _tend(self, now: float) -> None:
        design, plant = self.settings.design, self._plant
        self._link.tend(now)
        self._request_sync_if_needed()
        self._compare_with_design()
        # The plant is silent while packets arrive, and the sensor while none is due.
        quiet = now - self._sensor_heard_at
        if plant.realtime:
            quiet -= self.station.quiet_seconds
            sensor_owes = design.rank > 0 and now - plant.heard_at < quiet / 2
        else:
            quiet = min(quiet, now - plant.heard_at)
            sensor_owes = plant.connected and is_due(design.packet_interval, self.next_sample)
        if quiet > self.settings.timeout and (
            sensor_owes or (plant.joined and not self._sensor_seen)
        ):
            raise RunError(self._link.silence_message())
        plant.tend(now)

    def _compare_with_design(self) -> None:
        design = self.settings.design
        packets = (self.next_sample - (self._first or 0)) * design.packets_per_sample
        if is_well_past(self._late, packets, 0.05):
            late = "many packets come later than the design's delay; see --delay"
            self.recorder.warn_once("late", late)
        elif is_well_past(self._missing - self._late, packets, design.loss):
            share = f"{(self._missing - self._late) / packets:.0%}"
            allowed = f"the design allows for {100 * design.loss:g}%"
            self.recorder.warn_once("lossy", f"{share} of the packets have not come, and {allowed}")

    def _status(self) -> Status:
        return {"missing_packets": self._missing}
