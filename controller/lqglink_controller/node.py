"""The controller node: it takes packets from the link, and sends their inputs to a plant node."""

import math
from abc import abstractmethod

from lqglink_common.design import LATE_TO_WARN, is_too_lossy, is_well_past
from lqglink_common.devices.limits import Guard, Limits
from lqglink_common.errors import InputError, ProtocolError, RunError
from lqglink_common.live_set_point import LiveSetPoint
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.packets import PacketFate, Resync, Sync, is_due
from lqglink_common.protocol.impairment import Impairment
from lqglink_common.protocol.latency import WINDOW_SECONDS
from lqglink_common.protocol.link import Arrival, Bye, Echo, Joined, NumberedPacket
from lqglink_common.protocol.round_trip import duration
from lqglink_common.protocol.set_point_changes import ControllerChanges
from lqglink_common.protocol.set_point_messages import SetPointMessage, checked_values
from lqglink_common.transport.addresses import LinkAddress
from lqglink_controller.controller import TwoWayController
from lqglink_controller.decoder import REJECTIONS
from lqglink_controller.lateness import late_by

Sizes = tuple[int, int, int]  # a packet's bits, the redundant ones among them, and its bytes
NO_PACKET: Sizes = 0, 0, 0
_LATE_IN_A_ROW = 50  # packets, which show a lasting change however long the run has been


class BaseControllerNode(Node):
    """What a controller does with its link, wherever its inputs go."""

    role = "controller"

    def __init__(
        self, settings: NodeSettings, bind: LinkAddress, drop: float, latency_ms: float
    ) -> None:
        super().__init__(settings)
        self._bind = bind
        self._impairment = (
            Impairment(settings.design, settings.seed, drop, latency_ms)
            if drop or latency_ms
            else None
        )
        self._sync_requested = self._sensor_seen = False
        self._missing = self._late = self._late_in_a_row = 0  # packets
        self._overdue = 0  # samples, of the last late one
        self._first: int | None = None  # the sample at which it joined
        self.set_point = LiveSetPoint(
            settings.design, settings.set_point, self.recorder, lambda: self._controller.sample > 0
        )

    def restart_timeouts(self, now: float) -> None:
        super().restart_timeouts(now)
        self._sensor_heard_at = now

    def next_deadline(self) -> float:
        return self._impairment.next_arrival if self._impairment else math.inf

    def poll(self, now: float) -> None:
        if self._impairment:
            for message in self._impairment.arrivals(now):
                self._on_packet_or_sync(message, now)

    def tend(self, now: float) -> None:
        self._link.tend(now)
        self.set_point.tend(now)
        self._request_sync_if_needed(now)
        design = self.settings.design
        packets = (self.next_sample - (self._first or 0)) * design.packets_per_sample
        # On a link that delivers in bursts, so many may yet come.
        under_way = WINDOW_SECONDS / (design.model.dt or math.inf) * design.packets_per_sample
        if self._late_in_a_row >= _LATE_IN_A_ROW or is_well_past(self._late, packets, LATE_TO_WARN):
            if advice := self._advice_on_late_packets():
                self.recorder.warn_once("late", advice)
        elif is_too_lossy(design, self._missing - self._late - under_way, packets):
            share = f"{(self._missing - self._late) / packets:.0%}"
            allowed = f"the design allows for {100 * design.loss:g}%"
            self.recorder.warn_once("lossy", f"{share} of the packets have not come, and {allowed}")

    def status(self) -> Status:
        return {"missing_packets": self._missing}

    def traffic(self) -> dict[str, int]:
        return self._link.traffic()

    @abstractmethod
    def _wanted_sample(self, now: float) -> int | None:
        """Where a sensor should start afresh, or None while it is too early to ask."""

    @abstractmethod
    def _on_sync(self, sync: Sync, now: float) -> None: ...

    @abstractmethod
    def _on_packet(self, packet: bytes | None, now: float) -> None:
        """None stands for one that the impairment has lost."""

    @abstractmethod
    def _on_echo_or_bye(self, message: Echo | Bye, now: float) -> None: ...

    def _advice_on_late_packets(self, is_final: bool = False) -> str | None:
        """`is_final` at the end of a run that has failed."""
        design = self.settings.design
        if not design.model.dt or (is_final and self._late_in_a_row < 3):
            return None
        seconds = (design.delay_samples + self._overdue) * design.model.dt
        return late_by(f"about {duration(seconds)}", seconds, design, may_grow=True)

    def _finish(self, error: str | None, now: float) -> str | None:
        advice = error and self._first is not None and self._advice_on_late_packets(is_final=True)
        return f"{error}; {advice}" if advice else error

    def _late_columns(self, sample: int, now: float) -> tuple[float, ...]:
        """Any further ones in a late packet's row."""
        return ()

    def _open_controller(self, has_device: bool) -> None:
        settings = self.settings
        self._controller = TwoWayController(settings.design, settings.seed, settings.set_point)
        coder = self._controller.coder
        self._link = self._open_link(self._bind, coder, has_device, self._from_sensor)
        self.set_point.end = self._controller
        self.set_point.changes = ControllerChanges(self._link, self.set_point, settings.design)

    def _from_sensor(self, arrival: Arrival, now: float) -> None:
        message = self._link.receive(arrival, now)
        if isinstance(message, (bytes, Sync)):
            self._sensor_heard_at = now
            if self._impairment:
                self._impairment.send(message, now)
            else:
                self._on_packet_or_sync(message, now)
        elif isinstance(message, Joined):
            self._sensor_heard_at = now
            self._on_sensor_joined(message, now)
        elif isinstance(message, (Echo, Bye)):
            has_begun = self.next_sample > (self._first or 0)
            if isinstance(message, Bye) or not has_begun:  # A later echo could be a replay.
                self._sensor_heard_at = now
            self._on_echo_or_bye(message, now)
        elif isinstance(message, SetPointMessage):
            self.set_point.changes.receive(message, now)
            self._request_sync_if_needed(now)

    def _on_sensor_joined(self, joined: Joined, now: float) -> None:
        self.recorder.event("peer", "a sensor connected")
        if self._impairment:
            self._impairment.clear()
        self._controller.lose_sync()
        self._sync_requested, self._sensor_seen = False, True
        self.set_point.changes.begin_session(now)
        self._request_sync_if_needed(now)

    def _on_packet_or_sync(self, message: bytes | Sync | None, now: float) -> None:
        if isinstance(message, Sync):
            self._controller.resync(message.packet)
            self._sync_requested = False
            if self.next_sample:
                self.recorder.count("resyncs")
            self._on_sync(message, now)
        else:
            self._on_packet(message, now)

    def _decode(self, packet: bytes, present: int, now: float) -> tuple[int, Sizes | None] | None:
        """The packet's sample, with its sizes unless it is late and so already recorded."""
        if isinstance(packet, NumberedPacket):  # Then no clock has to help in reading its header.
            present = packet.number * self.settings.design.stride
        fate, sample, bits, repeated = self._controller.receive(packet, present)
        if fate in REJECTIONS:
            self.recorder.count(REJECTIONS[fate])
            self._request_sync_if_needed(now)
            return None
        sizes = bits, repeated, len(packet)
        if sample >= self.next_sample:
            self._late_in_a_row = 0
            return sample, sizes
        self._late, self._late_in_a_row = self._late + 1, self._late_in_a_row + 1
        self._overdue = self.next_sample - sample
        if fate == PacketFate.TOO_LATE:
            self.recorder.count("stale")
            self._record(sample, now, fate, NO_PACKET, *self._late_columns(sample, now))
        else:
            self._record(sample, now, PacketFate.LATE, sizes, *self._late_columns(sample, now))
        return sample, None

    def _request_sync_if_needed(self, now: float) -> None:
        is_needed = self._controller.needs_resync and not self._sync_requested
        if not is_needed or self.set_point.changes.is_restoring:
            return
        if (wanted := self._wanted_sample(now)) is not None:
            self._sync_requested = self._link.send(Resync(wanted), now)

    def _record(self, sample: int, now: float, fate: int, sizes: Sizes, *rest: float) -> None:
        if fate == PacketFate.MISSING:
            self._missing += 1
        recorder = self.recorder
        recorder.rows += recorder.pack_row(sample, now - self.started, *sizes, fate, *rest)


class ControllerNode(BaseControllerNode):
    """It acts on each packet as it comes, and on the plant's tick where none does."""

    def __init__(
        self,
        settings: NodeSettings,
        plant: LinkAddress,
        bind: LinkAddress,
        drop: float = 0.0,
        latency_ms: float = 0.0,
    ) -> None:
        super().__init__(settings, bind, drop, latency_ms)
        self._plant_address = plant
        self._lost: int | None = None  # in lockstep, a sample to act on once back in sync

    def restart_timeouts(self, now: float) -> None:
        super().restart_timeouts(now)
        self._plant.heard_at = now

    def tend(self, now: float) -> None:
        super().tend(now)
        design, plant = self.settings.design, self._plant
        # The plant is silent while packets arrive, and the sensor while none is due.
        quiet = now - self._sensor_heard_at
        if plant.realtime:
            quiet -= self.settings.quiet_seconds
            sensor_owes = design.rank > 0 and now - plant.heard_at < quiet / 2
        else:
            quiet = min(quiet, now - plant.heard_at)
            sensor_owes = plant.connected and is_due(design.packet_interval, self.next_sample)
        if quiet > self.settings.timeout and (
            sensor_owes or (plant.joined and not self._sensor_seen)
        ):
            raise RunError(self._link.silence_message())
        plant.tend(now)

    def traffic(self) -> dict[str, int]:
        return super().traffic() | self._plant.traffic()

    def _open(self) -> None:
        plant = self._locate(self._plant_address)
        self._open_controller(has_device=False)
        self._plant = self._connect_to_plant(plant, self._from_plant)
        self._plant.on_welcome, self._plant.may_join = self._on_plant_welcome, True
        self.set_point.on_change = self._plant.send_set_point

    def _from_plant(self, arrival: Arrival, now: float) -> None:
        if tick := self._plant.receive(arrival, now):
            self._on_tick(tick[0], now)

    def _on_plant_welcome(self, sample: int, now: float) -> None:
        if self.settings.design.model.track:
            self._share_set_point(now)
        if sample == self._controller.sample - 1:
            self._send_input(sample)  # It may have gone down with the old connection.
        self.next_sample = max(self.next_sample, sample)
        self._first = sample if self._first is None else self._first
        self._request_sync_if_needed(now)

    def _share_set_point(self, now: float) -> None:
        """With a plant that has just welcomed us. Either of us may have been restarted."""
        own, tracking = self.set_point, self._plant.tracking or {}
        try:
            held = checked_values(tracking["set_point"])
            guard = Guard(Limits(**tracking["limits"]), self.settings.design.model, emulated=True)
        except (LookupError, TypeError, ValueError, InputError, ProtocolError):
            own.obstacle = "the plant node is of a release that takes no changes"
            return
        own.guard, own.obstacle = guard, None
        for change in own.recent:
            self._plant.send_set_point(*change)
        if held and not own.recent and own.accepts(held):
            own.restore(held)
            own.changes.begin_session(now)

    def _on_tick(self, sample: int, now: float) -> None:
        if sample >= self.next_sample:
            self._act(sample, now)

    def _on_echo_or_bye(self, message: Echo | Bye, now: float) -> None:
        if isinstance(message, Echo):
            self._plant.send_echo(message.number)

    def _wanted_sample(self, now: float) -> int | None:
        if not self._plant.joined:
            return None
        return self.next_sample if self._lost is None else self._lost + 1

    def _on_sync(self, sync: Sync, now: float) -> None:
        self._pass_over_loss(now)

    def _on_packet(self, packet: bytes | None, now: float) -> None:
        plant = self._plant
        if not plant.joined:
            self.recorder.count("malformed")
        elif packet is not None:
            runs_on = plant.realtime and plant.has_begun
            present = plant.present_sample(now) if runs_on else self.next_sample
            sample, sizes = self._decode(packet, present, now) or (0, None)
            if sizes:  # A packet tells the time as well as a tick does.
                self._act(sample, now, sizes)
                plant.set_sample(sample, now)
        elif not plant.realtime:
            # In real time the plant's tick shows a loss. In lockstep this stands in for it.
            self._lost = self._controller.notice_loss(self.next_sample)
            # Waiting for the sync keeps a lockstep run the same, bit for bit, every time.
            self._request_sync_if_needed(now)
            if not self._controller.needs_resync:
                self._pass_over_loss(now)

    def _pass_over_loss(self, now: float) -> None:
        if self._lost is not None:
            self._on_tick(self._lost, now)
            self._lost = None

    def _act(self, sample: int, now: float, sizes: Sizes = NO_PACKET) -> None:
        if sample > self.next_sample:
            # With a delay, the inputs for the samples just before it can still be in time.
            self.next_sample = max(self.next_sample, sample - self.settings.design.delay_samples)
            while self.next_sample < sample:
                self._act(self.next_sample, now)
        fate = self._controller.act(sample)
        self._send_input(sample)
        self._record(sample, now, fate, sizes)
        self.next_sample = sample + 1
        self.set_point.after_sample(now)

    def _send_input(self, sample: int) -> None:
        self._plant.send_input(sample, self._controller.last_input(), self._controller.age)
