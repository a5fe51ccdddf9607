"""What a sensor process does with its link, wherever its measurements come from."""

import math
from abc import abstractmethod

from lqglink_common.errors import RunError
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.packets import Resync, Sync, is_due, layout_of
from lqglink_common.protocol.link import Bye, Echo, Joined, Terms
from lqglink_common.protocol.round_trip import duration
from lqglink_common.transport.addresses import LinkAddress, SerialAddress
from lqglink_common.transport.registry import open_link
from lqglink_sensor.sensor import TwoWaySensor

_SYNC_BYTES = 10  # at the most, for any run that is likely


class LinkedSensor(Node):
    role = "sensor"

    def __init__(self, settings: NodeSettings, controller: LinkAddress) -> None:
        super().__init__(settings, controller.kind)
        self._link_address = controller
        self._total_bits = self._samples = 0
        self._linked_at = 0.0

    def _open_link(self, has_device: bool) -> None:
        settings = self.settings
        self._sensor = TwoWaySensor(settings.design, settings.seed, settings.set_point)
        terms = Terms(settings.identity(self._sensor.coder), layout_of(settings.design), has_device)
        self._link = open_link(self.context, self._link_address, terms)

    def _check_line(self) -> None:
        """For real time."""
        design, address = self.settings.design, self._link_address
        frame = self._link.seconds_for(layout_of(design).header_bytes + 1)
        period = (design.model.dt or 0.0) / (design.packets_per_sample or math.ulp(1))
        if isinstance(address, SerialAddress) and frame > period:
            raise RunError(
                f"a frame takes {duration(frame)} at {address.baud} baud, and this design sends "
                f"one every {duration(period)}; design again with --baud {address.baud}"
            )

    def _hear_controller(self) -> None:
        match self._link.receive():
            case Joined() as joined:
                self._sensor.lose_sync()
                self._on_joined(joined)
            case Resync() as request:
                self._on_resync(request)
            case Echo() | Bye() as message:
                self._on_aside(message)

    def _on_joined(self, joined: Joined) -> None:
        pass

    def _on_aside(self, message: Echo | Bye) -> None:
        pass

    @abstractmethod
    def _on_resync(self, request: Resync) -> None: ...

    def _sync_ahead(self, sample: int) -> None:
        """In real time. The first packet is one that will not have to queue behind the sync."""
        lead = math.ceil(self._link.seconds_for(_SYNC_BYTES) / (self.settings.design.model.dt or 1))
        first = max(sample, self._sensor.sample + lead + (lead > 0))
        self._send(self._sensor.answer(Resync(first), loop_waits=False))

    def _has_room(self, sample: int) -> bool:
        """In real time: whether a packet for this sample could leave at once."""
        design, link = self.settings.design, self._link
        if not (link.connected and is_due(design.packet_interval, sample)):
            return False
        if self._sensor.is_announced_past(sample):
            return False
        if link.is_busy:
            if not design.heartbeat:  # News is merely sent a little later.
                self.recorder.count("skipped_for_a_busy_line")
            return False
        if link.seconds_for(_SYNC_BYTES) and self._sensor.needs_sync(sample):
            self._sync_ahead(sample)
            return False
        return True

    def _take(self, sample: int, values: list[float], may_send: bool) -> int:
        """The size of the packet that left, or 0."""
        self.next_sample, self._samples = sample + 1, self._samples + 1
        return self._send(self._sensor.take(sample, values, may_send))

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

    def _record(self, sample: int, at: float, size: int, *rest: float) -> None:
        """`rest` are the columns from `innovation` on."""
        bits = self._sensor.bits if size else 0
        self._total_bits += bits
        packet = bits, self._sensor.repeated_bits if size else 0, size
        self.recorder.rows += self.recorder.pack_row(sample, at - self.started, *packet, *rest)

    def _tend(self, now: float) -> None:
        self._link.tend(now)
        if self._link.is_answered:
            self._linked_at = now
        elif now - max(self._linked_at, self.started) > self.settings.timeout:
            raise RunError(self._link.silence_message())

    def _status(self) -> Status:
        return {"bits_per_sample": self._total_bits / self._samples} if self._samples else {}

    def _traffic(self) -> dict[str, int]:
        return self._link.traffic()
