"""What a controller process does with its link, wherever its inputs go."""

import math
from abc import abstractmethod
from time import perf_counter

from lqglink_common.design import LATE_TO_WARN, is_well_past
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.packets import PacketFate, Resync, Sync, layout_of
from lqglink_common.protocol.impairment import Impairment
from lqglink_common.protocol.link import Bye, Echo, Joined, NumberedPacket, Terms
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.registry import open_link
from lqglink_controller.controller import TwoWayController
from lqglink_controller.decoder import REJECTIONS

Sizes = tuple[int, int, int]  # a packet's bits, the repeats' share, and its bytes
NO_PACKET: Sizes = 0, 0, 0


class LinkedController(Node):
    role = "controller"

    def __init__(
        self, settings: NodeSettings, bind: LinkAddress, drop: float, latency_ms: float
    ) -> None:
        super().__init__(settings, bind.kind)
        self._bind = bind
        self._impairment = (
            Impairment(settings.seed, drop, latency_ms) if drop or latency_ms else None
        )
        self._sync_requested = self._sensor_seen = False
        self._sensor_heard_at = 0.0
        self._missing = self._late = 0  # packets
        self._first: int | None = None  # the sample at which it joined

    def _open_link(self, has_device: bool) -> None:
        settings = self.settings
        self._controller = end = TwoWayController(
            settings.design, settings.seed, settings.set_point
        )
        terms = Terms(settings.identity(end.coder), layout_of(settings.design), has_device)
        self._link = open_link(self.context, self._bind, terms)
        self.address = self._link.address

    @abstractmethod
    def _wanted_sample(self) -> int | None:
        """Where a sensor should start afresh, or None while it is too early to ask."""

    @abstractmethod
    def _on_sync(self, sync: Sync, now: float) -> None: ...

    @abstractmethod
    def _on_packet(self, packet: bytes | None, now: float) -> None:
        """None stands for one that the impairment has lost."""

    @abstractmethod
    def _on_aside(self, message: Echo | Bye) -> None: ...

    def _late_columns(self, sample: int, now: float) -> tuple[float, ...]:
        """Any further ones in a late packet's row."""
        return ()

    @property
    def _next_arrival(self) -> float:
        return self._impairment.next_arrival if self._impairment else math.inf

    def _hear_sensor(self) -> None:
        message = self._link.receive()
        if message is None or isinstance(message, Resync):  # No link brings us the second.
            return
        now, has_begun = perf_counter(), self.next_sample > (self._first or 0)
        if not (has_begun and isinstance(message, Echo)):  # That could be a replay.
            self._sensor_heard_at = now
        if isinstance(message, Joined):
            self._on_sensor_joined(message)
        elif isinstance(message, Echo | Bye):
            self._on_aside(message)
        elif self._impairment:
            self._impairment.send(message, now)
        else:
            self._on_arrival(message, now)

    def _take_arrivals(self, now: float) -> None:
        for message in self._impairment.arrivals(now) if self._impairment else ():
            self._on_arrival(message, now)

    def _on_sensor_joined(self, joined: Joined) -> None:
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
            self._on_sync(message, now)
        else:
            self._on_packet(message, now)

    def _decode(self, packet: bytes, present: int, now: float) -> tuple[int, Sizes | None] | None:
        """The packet's sample, with its sizes unless it is late and so already recorded."""
        if isinstance(packet, NumberedPacket):  # Then no clock has to help in reading its header.
            present = packet.number * self.settings.design.stride
        fate, sample, bits, repeated = self._controller.hear(packet, present)
        if fate in REJECTIONS:
            self._reject(fate)
            return None
        sizes = bits, repeated, len(packet)
        if sample >= self.next_sample:
            return sample, sizes
        if fate == PacketFate.TOO_LATE:
            self._record(sample, now, fate, NO_PACKET, *self._late_columns(sample, now))
        else:
            self._record(sample, now, PacketFate.LATE, sizes, *self._late_columns(sample, now))
        return sample, None

    def _reject(self, rejection: int) -> None:
        self.recorder.count(REJECTIONS[rejection])
        self._request_sync_if_needed()

    def _request_sync_if_needed(self) -> None:
        is_needed = self._controller.needs_resync and not self._sync_requested
        if is_needed and (wanted := self._wanted_sample()) is not None:
            self._sync_requested = self._link.send(Resync(wanted))

    def _record(self, sample: int, now: float, fate: int, sizes: Sizes, *rest: float) -> None:
        self._count_fate(fate, 1)
        elapsed = now - self.started
        self.recorder.rows += self.recorder.pack_row(sample, elapsed, *sizes, fate, *rest)

    def _count_fate(self, fate: int, packets: int) -> None:
        self._missing += packets * (fate == PacketFate.MISSING)
        self._late += packets * (fate >= PacketFate.LATE)
        if packets and fate == PacketFate.TOO_LATE:
            self.recorder.count("stale", packets)

    def _tend(self, now: float) -> None:
        self._link.tend(now)
        self._request_sync_if_needed()
        design = self.settings.design
        packets = (self.next_sample - (self._first or 0)) * design.packets_per_sample
        if is_well_past(self._late, packets, LATE_TO_WARN):
            late = "many packets come later than the design's delay; see --delay"
            self.recorder.warn_once("late", late)
        elif is_well_past(self._missing - self._late, packets, design.loss):
            share = f"{(self._missing - self._late) / packets:.0%}"
            allowed = f"the design allows for {100 * design.loss:g}%"
            self.recorder.warn_once("lossy", f"{share} of the packets have not come, and {allowed}")

    def _status(self) -> Status:
        return {"missing_packets": self._missing}

    def _traffic(self) -> dict[str, int]:
        return self._link.traffic()
