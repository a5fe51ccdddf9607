"""The controller of a loop with no plant node. It drives its own actuator.

A sample here is a measurement's, as ever. Its input is applied the design's delay later, by the
sensor's clock.
"""

import logging
import math

from lqglink_common.devices.device import Device
from lqglink_common.devices.limits import DeviceSettings
from lqglink_common.devices.lookup import open_hardware
from lqglink_common.divergence import Divergence
from lqglink_common.errors import RunError, Tripped
from lqglink_common.node import NodeSettings, Status
from lqglink_common.packets import PACKET_PATIENCE, Sync, is_due
from lqglink_common.protocol.clock_recovery import ClockRecovery
from lqglink_common.protocol.latency import LatencyTracker
from lqglink_common.protocol.link import Arrival, Bye, Echo, Joined, NumberedPacket
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.records.format import InputSource, new_run_id
from lqglink_common.serial_timing import SHORTEST_PACKET
from lqglink_common.transport.addresses import LinkAddress
from lqglink_controller.lateness import Lateness
from lqglink_controller.node import NO_PACKET, BaseControllerNode, Sizes

_LONG_STALL = 32  # samples


class ControllerWithDevice(BaseControllerNode):
    def __init__(
        self,
        settings: NodeSettings,
        bind: LinkAddress,
        own: DeviceSettings,
        drop: float = 0.0,
        latency_ms: float = 0.0,
    ) -> None:
        super().__init__(settings, bind, drop, latency_ms)
        design, self.reads_backlog = settings.design, True
        self._own, self._dt, self._stop = own, own.sample_time(design), own.stop
        self._guard = own.guard(design, settings.set_point)
        self._watchdog = Watchdog(design, own.safety.watchdog, own.safety.on_silence)
        self._divergence = Divergence(design, settings.set_point)
        self.set_point.guard, self.set_point.divergence = self._guard, self._divergence
        self._at_equilibrium = [0.0] * design.model.outputs  # in place of a reading
        self._clock, self._added_latency = ClockRecovery(self._dt), latency_ms / 1000
        self._synced: tuple[int, float] | None = None  # a sample and a time, until a packet comes
        self._waiting: dict[int, tuple[Sizes, float]] = {}  # packets and their latency, until due
        self._stall: str | None = None  # what made it skip, while it does
        self._acted_at, self._has_new_sensor = -math.inf, False  # until its sync
        self._latency, self._is_rejoining = math.nan, False

    def start(self, now: float) -> None:
        super().start(now)
        self._device.start_safe()

    def next_deadline(self) -> float:
        return min(self._input_due(), self._tracker.next_deadline, super().next_deadline())

    def poll(self, now: float) -> None:
        super().poll(now)
        if self.finished:
            return
        if now >= self._tracker.next_deadline:
            self._tracker.poll(now)
        if now >= self._input_due():
            self._act(now)

    def tend(self, now: float) -> None:
        super().tend(now)
        self._tracker.poll(now)
        # The watchdog would first wait out a heartbeat, in which such a plant runs away.
        if self._watchdog.ends_run and self._first is not None and self._lateness.is_hopeless:
            raise Tripped("packets come too late to control the plant")
        is_idle = self._first is not None and now - self._acted_at > 2 * self._dt
        if is_idle and self._device.trips(now):
            self._device.make_safe()
        # A sync names a packet that is up to two samples ahead.
        quiet = self.settings.quiet_seconds + 2 * self._dt * (self._synced is not None)
        if now - self._sensor_heard_at > self.settings.timeout + quiet:
            raise RunError(self._link.silence_message())

    def status(self) -> Status:
        return super().status() | {"steps": self._own.steps, "latency": self._latency}

    def check_ending(self) -> None:
        self._device.check_ending()

    def _open(self) -> None:
        self._open_controller(has_device=True)
        self._tracker = LatencyTracker(self._link, self._clock, self._dt)
        self._lateness = Lateness(self._tracker, self.settings.design, self._added_latency)
        self._link.run, own, host = new_run_id(), self._own, self._host
        driver = host.open_driver(lambda: open_hardware(own.driver, own.options, "apply"))
        parts = driver, self._guard, self._watchdog, self.recorder, host.clock
        self._device = Device(*parts, self._why_no_command)
        self._hold_device(self._device)

    def _from_sensor(self, arrival: Arrival, now: float) -> None:
        if now > self._input_due() + _LONG_STALL * self._dt:
            self._act(now)  # First, or the packets that queued meanwhile would pass for fresh.
        super()._from_sensor(arrival, now)

    def _input_due(self) -> float:
        """An input whose packet has yet to come waits a little longer."""
        design, sample = self.settings.design, self.next_sample
        lacks_packet = is_due(design.packet_interval, sample) and sample not in self._waiting
        due = self._clock.start_of(sample + design.delay_samples)
        return due + PACKET_PATIENCE * self._dt * lacks_packet

    def _act(self, now: float) -> None:
        controller, device = self._controller, self._device
        due = self._clock.sample_at(now) - self.settings.design.delay_samples
        if (due := min(due, self._stop - 1)) > self.next_sample:
            self._skip_to(due, now)
            return
        jitter, fate = now - self._input_due(), controller.act(self.next_sample)
        wanted = controller.last_input()
        self._divergence.watch(self.next_sample, self._at_equilibrium, self._guard.clipped(wanted))
        source = device.command(wanted, controller.age, now)
        self._record_input(now, fate, source, device.applied, jitter, device.apply_seconds)
        self._stall, self._acted_at = None, now
        self.finished = self.next_sample >= self._stop

    def _skip_to(self, due: int, now: float) -> None:
        """Catching up would apply a burst of inputs that were meant for then."""
        device, held = self._device, self._device.applied
        behind = (due - self.next_sample) * self._dt
        if now - self._acted_at > behind:  # Else it is the sensor's clock that has moved.
            self._stall = device.report_stall(self.role, behind)
        if device.trips(now):
            device.make_safe()
        while self.next_sample < due:
            fate = self._controller.act(self.next_sample)
            self._record_input(now, fate, InputSource.SKIPPED, held)

    def _record_input(
        self,
        now: float,
        fate: int,
        source: int,
        applied: list[float],
        jitter: float = math.nan,
        took: float = math.nan,
    ) -> None:
        sample, self.next_sample = self.next_sample, self.next_sample + 1
        sizes, latency = self._waiting.pop(sample, (NO_PACKET, math.nan))
        self._record(sample, now, fate, sizes, jitter, latency, took, source, *applied)

    def _late_columns(self, sample: int, now: float) -> tuple[float, ...]:
        latency = math.nan if self._synced else now - self._clock.start_of(sample)
        no_input = [math.nan] * self.settings.design.model.inputs
        return math.nan, latency, math.nan, InputSource.UNKNOWN, *no_input

    def _why_no_command(self, now: float) -> str:
        return self._stall or f"no packet has come in time for {self._watchdog.seconds:g} s"

    def _on_sensor_joined(self, joined: Joined, now: float) -> None:
        if self._first is None:  # A sensor that has outlived a controller knows the run's name.
            self._link.run, self._is_rejoining = joined.run or self._link.run, bool(joined.run)
        self._has_new_sensor = True
        self._tracker.restart(now)
        super()._on_sensor_joined(joined, now)

    def _on_echo(self, number: int, now: float) -> None:
        tracker = self._tracker
        was_measured = bool(tracker.first_trips)
        tracker.on_echo(number, now)
        if tracker.first_trips and not was_measured:
            self.recorder.timings(round_trip_ms=2000 * tracker.latency)
            self._lateness.check_start()
            self._request_sync_if_needed(now)

    def _wanted_sample(self, now: float) -> int | None:
        """A new sensor counts on from there, so it is the sample of when this request arrives."""
        if not self._tracker.first_trips:
            return None
        arrives = now + self._tracker.least_latency + self._added_latency
        return 0 if self._first is None else max(0, self._clock.sample_at(arrives))

    def _on_sync(self, sync: Sync, now: float) -> None:
        self._synced = sync.packet * self.settings.design.stride, now
        if self._has_new_sensor:
            self._has_new_sensor = False
            self._clock.reset()

    def _advice_on_late_packets(self, is_final: bool = False) -> str | None:
        if is_final:  # The watchdog may have tripped before an echo had measured the delay.
            return self._lateness.advice() or super()._advice_on_late_packets(is_final)
        return None if self._tracker.is_in_doubt else self._lateness.advice()

    def _on_packet(self, packet: bytes | None, now: float) -> None:
        if packet is None or (self._first is None and not self._synced):
            return
        if not self._tracker.first_trips:
            return
        if isinstance(packet, NumberedPacket) and not self._has_new_sensor:
            began = self._clock.start_of(packet.number * self.settings.design.stride)
            if stall := self._lateness.stall(now - began, now):
                self.recorder.event("stall", stall, logging.WARNING)
        if self._synced:
            present = self._synced[0] + int((now - self._synced[1]) / self._dt)
        else:
            present = self._clock.sample_at(now)
        if decoded := self._decode(packet, present, now):
            sample, sizes = decoded
            if self._first is None:
                self._begin(sample, now)
            elif self._synced and not self._waiting:  # The sensor may have counted far ahead.
                self.next_sample = max(
                    self.next_sample, sample - self.settings.design.delay_samples
                )
            longer = self._link.seconds_for(len(packet)) - self._link.seconds_for(SHORTEST_PACKET)
            self._tracker.on_packet(sample, now - self._added_latency - longer, now)
            self._synced, self._latency = None, now - self._clock.start_of(sample)
            if sizes:
                self._waiting[sample] = sizes, self._latency

    def _begin(self, sample: int, now: float) -> None:
        self._first = self.next_sample = sample
        facts = self._own.facts(self.settings.design, self._watchdog)
        self.begin_record(self._link.run, True, sample * self._is_rejoining, **facts)
        self._watchdog.start(now + self.settings.design.delay_seconds)

    def _on_echo_or_bye(self, message: Echo | Bye, now: float) -> None:
        if isinstance(message, Echo):
            self._on_echo(message.number, now)
        elif not self._has_parted:
            if not message.failed:
                self._link.send(Bye(self._first is None or self._device.tripped is not None), now)
            self._accept_bye("sensor", message)
            self._stop = min(self._stop, max(self._waiting, default=-1) + 1)
            self.finished = self.next_sample >= self._stop  # What has come is still applied.

    def _finish(self, error: str | None, now: float) -> str | None:
        error = self._release_device(self._device, super()._finish(error, now))
        if (drift := self._tracker.drift) is not None:
            self.recorder.timings(clock_drift_ppm=1e6 * drift)
        if self._owes_bye(error):
            self._link.send(Bye(error is not None), now)
        return error
