"""The sensor node: it takes measurements from a plant node, and sends their packets on the link."""

import math
from abc import abstractmethod

from lqglink_common.errors import RunError
from lqglink_common.live_set_point import LiveSetPoint
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.packets import Resync, Sync, is_due, layout_of
from lqglink_common.protocol.link import Arrival, Bye, Echo, Joined
from lqglink_common.protocol.round_trip import RetransmissionTimer, duration
from lqglink_common.protocol.set_point_changes import SensorChanges
from lqglink_common.protocol.set_point_messages import SetPointMessage
from lqglink_common.transport.addresses import LinkAddress
from lqglink_sensor.control_monitor import ControlMonitor
from lqglink_sensor.encoder import is_fresh
from lqglink_sensor.sensor import TwoWaySensor

SYNC_BYTES = 10  # at the most, for any run that is likely


class BaseSensorNode(Node):
    """What a sensor does with its link, wherever its measurements come from."""

    role = "sensor"

    def __init__(self, settings: NodeSettings, controller: LinkAddress) -> None:
        super().__init__(settings)
        self._link_address = controller
        self._total_bits = self._samples = self._counted_rejections = self._tended_sample = 0
        self._answered_at = -math.inf
        self.set_point = LiveSetPoint(
            settings.design, settings.set_point, self.recorder, lambda: self._samples > 0
        )
        self._held_request: Resync | None = None  # until the controller has the set-point

    def tend(self, now: float) -> None:
        self._count_rejections()
        self._link.tend(now)
        self.set_point.tend(now)
        self._pass_on_request(now)
        # In lockstep a new sample shows the controller, even if packets drown its keep-alives.
        has_moved_on, self._tended_sample = self.next_sample > self._tended_sample, self.next_sample
        if self._link.is_answered(now) or (self._link.loop_waits and has_moved_on):
            self._answered_at = now
            self._monitor.reset()
        else:
            self._bear_silence(now - max(self._answered_at, self.started), now)

    def status(self) -> Status:
        return {"bits_per_sample": self._total_bits / self._samples} if self._samples else {}

    def traffic(self) -> dict[str, int]:
        return self._link.traffic()

    def _finish(self, error: str | None, now: float) -> str | None:
        self._count_rejections()
        return error

    def _bear_silence(self, seconds: float, now: float) -> None:
        """Packets need no return channel, so a loop that they still control is not ended."""
        link, settings, monitor = self._link, self.settings, self._monitor
        may_go_on = link.connected and self._total_bits and not settings.has_own_timeout
        if may_go_on:
            monitor.watch(self._sensor, now)
        if seconds <= settings.timeout:
            return
        if not (may_go_on and monitor.is_under_control):
            unseen = ", and the readings do not show a loop under control" if may_go_on else ""
            raise RunError(link.silence_message() + unseen)
        carrying_on = "the readings show no loss of control so far, so the sensor keeps sending"
        self.recorder.warn_once("return_channel", f"{link.silence_message()}; {carrying_on}")

    def _count_rejections(self) -> None:
        """Missing readings are counted by the node that has the device."""
        if uncounted := self._sensor.rejected_readings - self._counted_rejections:
            self.recorder.count("rejected_readings", uncounted)
            self._counted_rejections += uncounted

    def _open_sensor(self, has_device: bool) -> None:
        settings, address = self.settings, self._link_address
        self._sensor = sensor = TwoWaySensor(settings.design, settings.seed, settings.set_point)
        self._monitor = ControlMonitor(settings.design)
        self._link = self._open_link(address, sensor.coder, has_device, self._from_controller)
        self.set_point.end = sensor
        self.set_point.changes = SensorChanges(self._link, self.set_point, settings.design)

    def _check_line(self) -> None:
        """For real time."""
        design, baud = self.settings.design, self._link.port.baud
        frame = self._link.seconds_for(layout_of(design).header_bytes + 1)
        period = (design.model.dt or 0.0) / (design.packets_per_sample or math.ulp(1))
        if frame > period:
            raise RunError(
                f"a frame takes {duration(frame)} at {baud} baud, and this design sends "
                f"one every {duration(period)}; design again with --baud {baud}"
            )

    def _from_controller(self, arrival: Arrival, now: float) -> None:
        match self._link.receive(arrival, now):
            case Joined() as joined:
                self._sensor.lose_sync()
                self._held_request = None
                self.set_point.changes.begin_session(now)
                self._on_joined(joined)
            case Resync() as request:
                self._held_request = request
            case SetPointMessage() as change:
                self.set_point.changes.receive(change, now)
            case Echo() | Bye() as message:
                self._on_echo_or_bye(message, now)
        self._pass_on_request(now)

    def _pass_on_request(self, now: float) -> None:
        if (request := self._held_request) and not self.set_point.changes.is_restoring:
            self._held_request = None
            self._on_resync(request, now)

    def _on_joined(self, joined: Joined) -> None:
        pass

    def _on_echo_or_bye(self, message: Echo | Bye, now: float) -> None:
        pass

    @abstractmethod
    def _on_resync(self, request: Resync, now: float) -> None: ...

    def _sync_ahead(self, sample: int, now: float) -> None:
        """In real time. The first packet is one that will not have to queue behind the sync."""
        seconds = self._link.seconds_for(SYNC_BYTES) + self._link.modem_seconds
        lead = math.ceil(seconds / (self.settings.design.model.dt or 1))
        first = max(sample, self._sensor.sample + lead + (lead > 0))
        self._send(self._sensor.answer(Resync(first), loop_waits=False), now)

    def _has_room(self, sample: int, now: float) -> bool:
        """In real time: whether a packet for this sample could leave at once."""
        design, link = self.settings.design, self._link
        if not (link.connected and is_due(design.packet_interval, sample)):
            return False
        if self._sensor.is_announced_past(sample):
            return False
        if link.is_busy(now):
            if not design.heartbeat:  # An event is merely sent a little later.
                self.recorder.count("skipped_for_a_busy_line")
            return False
        if link.port.baud and self._sensor.needs_sync(sample):
            self._sync_ahead(sample, now)
            return False
        return True

    def _take(self, sample: int, values: list[float], may_send: bool, now: float) -> int:
        """The size of the packet that left, or 0."""
        self.next_sample, self._samples = sample + 1, self._samples + 1
        return self._send(self._sensor.take(sample, values, may_send), now)

    def _send(self, outgoing: list[bytes | Sync], now: float) -> int:
        """The size of the packet among them, if it left."""
        size = 0
        for message in outgoing:
            if not self._link.send(message, now):
                self._sensor.lose_sync()
                if self._link.connected:
                    self.recorder.count("unsent")
                break
            size = len(message) if isinstance(message, bytes) else 0
        return size

    def _record(self, sample: int, at: float, size: int, *rest: float) -> None:
        """`rest` are the columns from `innovation` on."""
        bits, repeated = (self._sensor.bits, self._sensor.repeated_bits) if size else (0, 0)
        self._total_bits += bits
        recorder = self.recorder
        recorder.rows += recorder.pack_row(sample, at - self.started, bits, repeated, size, *rest)


class SensorNode(BaseSensorNode):
    """It predicts through any number of missing readings, since the plant's watchdog sees them."""

    def __init__(self, settings: NodeSettings, plant: LinkAddress, controller: LinkAddress) -> None:
        super().__init__(settings, controller)
        self._plant_address, self._retransmission = plant, RetransmissionTimer()
        self._backlog: list[tuple[int, list[float]]] = []  # in real time, until `poll`

    def restart_timeouts(self, now: float) -> None:
        super().restart_timeouts(now)
        self._plant.heard_at = now

    def poll(self, now: float) -> None:
        """In real time, of the measurements that have piled up only the newest are sent."""
        if not self._backlog:
            return
        design, measurements, self._backlog = self.settings.design, self._backlog, []
        newest = max((k for k, _ in measurements if is_due(design.packet_interval, k)), default=0)
        for sample, values in measurements:
            if self._is_new(sample):
                is_wanted = is_fresh(sample, newest, design.delay_samples)
                size = self._take(sample, values, is_wanted and self._has_room(sample, now), now)
                self._record(sample, self._plant.heard_at, size, self._sensor.innovation)

    def tend(self, now: float) -> None:
        super().tend(now)
        if self._retransmission.expires(now):
            self._link.retransmit(now)
        if self._link.connected and now - self.started > self.settings.timeout:
            self._plant.may_join = True  # The controller has found no plant; say so ourselves.
        self._plant.tend(now)

    def traffic(self) -> dict[str, int]:
        return super().traffic() | self._plant.traffic()

    def _open(self) -> None:
        plant = self._locate(self._plant_address)
        self._open_sensor(has_device=False)
        self._plant = self._connect_to_plant(plant, self._from_plant)
        self._plant.on_welcome = self._on_plant_welcome
        self._plant.on_echo = lambda number, now: self._link.send(Echo(number), now)

    def _on_plant_welcome(self, sample: int, now: float) -> None:
        self.reads_backlog = realtime = self._plant.realtime
        self._link.loop_waits = not realtime
        if realtime:
            self._check_line()

    def _from_plant(self, arrival: Arrival, now: float) -> None:
        if (measurement := self._plant.receive(arrival, now)) is None:
            return
        sample, values = measurement
        if self._plant.realtime:
            self._backlog.append(measurement)
        elif self._is_new(sample):
            # If the controller is away, the packet is made again when it is back.
            size = self._take(sample, values, True, now)
            if self.settings.design.heartbeat and self._sensor.last_quantized < sample:
                self._plant.send_silence(sample)
            self._retransmission.stop(now)
            self._record_in_lockstep(sample, size, self._sensor.innovation, now)
            self.set_point.after_sample(now)

    def _is_new(self, sample: int) -> bool:
        if sample < self.next_sample:
            self.recorder.count("stale")
        return sample >= self.next_sample

    def _on_resync(self, request: Resync, now: float) -> None:
        # Joining last of all, the sensor lets the plant know that the whole loop is ready.
        self._plant.may_join = True
        if self._plant.realtime:
            self._sync_ahead(request.sample, now)
        elif size := self._send(self._sensor.answer(request, loop_waits=True), now):
            self._record_in_lockstep(self._sensor.last_quantized, size, math.nan, now)

    def _record_in_lockstep(self, sample: int, size: int, innovation: float, now: float) -> None:
        if size:
            self._retransmission.start(now)
        self._record(sample, self._plant.heard_at, size, innovation)
