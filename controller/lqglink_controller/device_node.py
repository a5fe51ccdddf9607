"""The controller process of a loop with no plant node. It drives its own actuator.

A sample here is a measurement's, as ever. Its input is applied the design's delay later, by the
sensor's clock.
"""

import math
from time import perf_counter

from lqglink_common import holding
from lqglink_common.devices.device import Device
from lqglink_common.devices.limits import DeviceSettings, Guard
from lqglink_common.devices.loading import open_hardware
from lqglink_common.divergence import Divergence
from lqglink_common.errors import RunError
from lqglink_common.node import NodeSettings, Status
from lqglink_common.packets import PACKET_PATIENCE, Sync, is_due
from lqglink_common.protocol.clock_recovery import ClockRecovery
from lqglink_common.protocol.link import Bye, Echo, Joined
from lqglink_common.protocol.round_trip import (
    FEWEST_TRIES,
    MOST_ECHOES,
    EchoTimer,
    duration,
    too_slow,
)
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.records.format import InputSource, new_run_id
from lqglink_common.reference_tracking import set_points_of
from lqglink_common.serial_timing import SHORTEST_PACKET
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.zeromq import Waiter
from lqglink_controller.linked import NO_PACKET, LinkedController, Sizes

_MOST_BACKLOG = 256  # messages taken at one go
_LONG_STALL = 32  # samples


class ControllerWithDevice(LinkedController):
    def __init__(
        self,
        settings: NodeSettings,
        bind: LinkAddress,
        own: DeviceSettings,
        drop: float,
        latency_ms: float,
    ) -> None:
        super().__init__(settings, bind, drop, latency_ms)
        design = settings.design
        self._own, self._dt, self._stop = own, own.sample_time(design), own.stop
        self._guard = Guard(own.safety.limits, design.model)
        self._guard.check_set_points(
            design.model, set_points_of(design, settings.set_point).equilibria
        )
        self._watchdog = Watchdog(design, own.safety.watchdog, own.safety.on_silence)
        self._divergence = Divergence(design, settings.set_point)
        self._clock, self._added_latency = ClockRecovery(self._dt), latency_ms / 1000
        self._way: float | None = None  # seconds, for the shortest packet
        self._timer, self._echo_sent = EchoTimer(self._await_echo, settings.timeout), 0
        self._last_echo: int | None = None
        self._synced: tuple[int, float] | None = None  # a sample and a time, until a packet comes
        self._waiting: dict[int, tuple[Sizes, float]] = {}  # packets and their latency, until due
        self._hold_up: str | None = None  # what made it skip, while it does
        self._acted_at, self._has_new_sensor = 0.0, False
        self._latency, self._is_rejoining = math.nan, False

    def _open(self) -> None:
        self._open_link(has_device=True)
        self._link.run, own = new_run_id(), self._own
        driver = holding.await_driver(self, lambda: open_hardware(own.driver, own.options, "apply"))
        parts = driver, self._guard, self._watchdog, self.recorder
        self._device = Device(*parts, self._why_no_command)
        holding.watch_for_hangs(self, self._device)
        self.on_close.callback(self._device.shut_down)

    def _loop(self) -> None:
        self._sensor_heard_at, self._waiter = self.started, Waiter(self._link.pollable)
        self._device.start_safe()
        while not self._sensor_seen:
            self._listen()
        self._check_the_way()
        while not self.finished:
            self._listen()
            # Only an echo can tell a new latency from a clock that has slipped or started afresh.
            if self._clock.has_jumped or self._has_new_sensor:
                self._has_new_sensor = False
                self._way = self._round_trip(FEWEST_TRIES) / 2 + self._added_latency
                self._clock.doubt()
        if self._device.tripped:
            raise RunError(f"control never came back after {self._device.tripped}")

    def _check_the_way(self) -> None:
        """Half of the way there and back is taken for the way here."""
        round_trip, delay = self._round_trip(MOST_ECHOES), self.settings.design.delay_seconds
        self.recorder.timings(round_trip_ms=1000 * round_trip)
        if (way := round_trip / 2) >= delay + PACKET_PATIENCE * self._dt:
            raise too_slow(f"a packet takes {duration(way)} from the sensor", way, delay, self._dt)
        self._way = way + self._added_latency
        self._request_sync_if_needed()

    def _round_trip(self, tries: int) -> float:
        """The loop goes on meanwhile."""

        def send(number: int) -> None:
            self._echo_sent, self._last_echo = number, None
            self._link.send(Echo(number))

        return self._timer.round_trip(send, "sensor", tries)

    def _await_echo(self) -> int | None:
        self._listen()
        return self._echo_sent if self.finished else self._last_echo

    def _listen(self) -> None:
        patience = min(self._deadline(), self._next_arrival) - perf_counter()
        for _ in range(_MOST_BACKLOG):
            if self.finished or not self._waiter.wait(patience):
                break
            if (now := perf_counter()) > self._deadline() + _LONG_STALL * self._dt:
                self._act(now)  # First, or what queued meanwhile would pass for news.
            self._hear_sensor()
            patience = 0
        self._take_arrivals(now := perf_counter())
        if now >= self._deadline() and not self.finished:
            self._act(now)
        self.do_chores(now)

    def _deadline(self) -> float:
        """When the next input is due. One whose packet has yet to come waits a little longer."""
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
        jitter, fate = now - self._deadline(), controller.act(self.next_sample)
        source = device.command(controller.last_input(), controller.age, now)
        self._record_input(now, fate, source, device.applied, jitter, device.apply_seconds)
        self._hold_up, self._acted_at = None, now
        self.finished = self.next_sample >= self._stop

    def _skip_to(self, due: int, now: float) -> None:
        """Catching up would apply a burst of inputs that were meant for then."""
        device, held = self._device, self._device.applied
        behind = (due - self.next_sample) * self._dt
        if now - self._acted_at > behind:  # Else it is the sensor's clock that has moved.
            self._hold_up = device.note_hold_up(self.role, behind)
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

    def _why_no_command(self) -> str:
        return self._hold_up or f"no packet has come in time for {self._watchdog.seconds:g} s"

    def _on_sensor_joined(self, joined: Joined) -> None:
        if self._first is None:  # A sensor that has outlived a controller knows the run's name.
            self._link.run, self._is_rejoining = joined.run or self._link.run, bool(joined.run)
        self._has_new_sensor = self._way is not None
        super()._on_sensor_joined(joined)

    def _wanted_sample(self) -> int | None:
        """A new sensor counts on from there, so it is the sample of when this request arrives."""
        if self._way is None:
            return None
        return (
            0 if self._first is None else max(0, self._clock.sample_at(perf_counter() + self._way))
        )

    def _on_sync(self, sync: Sync, now: float) -> None:
        self._synced = sync.packet * self.settings.design.stride, now
        self._clock.doubt()

    def _on_packet(self, packet: bytes | None, now: float) -> None:
        if packet is None or self._way is None or (self._first is None and not self._synced):
            return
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
            self._clock.note(sample, now - self._way - longer)
            self._synced, self._latency = None, now - self._clock.start_of(sample)
            if sizes:
                self._waiting[sample] = sizes, self._latency

    def _begin(self, sample: int, now: float) -> None:
        self._first = self.next_sample = sample
        facts = self._own.facts(self.settings.design, self._watchdog)
        self.begin_record(self._link.run, True, sample * self._is_rejoining, **facts)
        self._watchdog.start(now + self.settings.design.delay_seconds)

    def _on_aside(self, message: Echo | Bye) -> None:
        if isinstance(message, Echo):
            self._last_echo = message.number
        elif self.owes_bye(None):
            if not message.failed:
                self._link.send(Bye(self._first is None or self._device.tripped is not None))
            self.heed_bye("sensor", message.failed)
            self._stop = min(self._stop, max(self._waiting, default=-1) + 1)
            self.finished = self.next_sample >= self._stop  # What has come is still applied.

    def _tend(self, now: float) -> None:
        super()._tend(now)
        if self._first is not None:
            if now - self._acted_at > 2 * self._dt and self._device.trips(now):
                self._device.make_safe()
            at_rest = [0.0] * self.settings.design.model.outputs
            self._divergence.watch(self.next_sample, at_rest, self._device.applied)
        if now - self._sensor_heard_at > self.settings.timeout + self.context.quiet_seconds:
            raise RunError(self._link.silence_message())

    def _status(self) -> Status:
        return super()._status() | {"steps": self._own.steps, "latency": self._latency}

    def _finish(self, error: str | None) -> str | None:
        error = holding.let_go(self, self._device, error)
        if (drift := self._clock.drift) is not None:
            self.recorder.timings(clock_drift_ppm=1e6 * drift)
        if self.owes_bye(error):
            self._link.send(Bye(error is not None))
        return error
