"""The sensor process of a loop with no plant node. It reads its own device, by its own clock."""

import math
from time import perf_counter

from lqglink_common import holding
from lqglink_common.devices.device import Device
from lqglink_common.devices.limits import DeviceSettings, Guard
from lqglink_common.devices.loading import open_hardware
from lqglink_common.divergence import Divergence
from lqglink_common.errors import RunError
from lqglink_common.node import NodeSettings, Status
from lqglink_common.packets import Resync
from lqglink_common.protocol.link import Bye, Echo, Joined
from lqglink_common.protocol.round_trip import check_read_time
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.reference_tracking import set_points_of
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.zeromq import Waiter
from lqglink_sensor.linked import LinkedSensor

_PARTING_SECONDS, _PARTING_BYTES = 2.0, 60  # and the time of these on a line


class SensorWithDevice(LinkedSensor):
    def __init__(
        self, settings: NodeSettings, controller: LinkAddress, own: DeviceSettings
    ) -> None:
        super().__init__(settings, controller)
        design = settings.design
        self._own, self._dt = own, own.sample_time(design)
        self._guard = Guard(own.safety.limits, design.model)
        self._guard.check_set_points(
            design.model, set_points_of(design, settings.set_point).equilibria
        )
        self._watchdog = Watchdog(design, own.safety.watchdog, "stop")
        self._divergence = Divergence(design, settings.set_point)
        self._origin = math.inf  # when sample 0 began, or would have
        self._is_asked = False  # for packets, by the controller that is there now
        self._reading: list[float] = []

    def _open(self) -> None:
        self._open_link(has_device=True)
        own = self._own
        driver = holding.await_driver(self, lambda: open_hardware(own.driver, own.options, "read"))
        self._device = Device(driver, self._guard, self._watchdog, self.recorder, None)
        holding.watch_for_hangs(self, self._device)
        self.on_close.callback(self._device.shut_down)

    def _loop(self) -> None:
        self._check_line()
        read = holding.time_reads(self, self._device)
        check_read_time(read, self._dt)
        self.recorder.timings(read_ms=1000 * read)
        waiter = Waiter(self._link.pollable)
        while not self.finished:
            if waiter.wait(self._origin + self.next_sample * self._dt - perf_counter()):
                self._hear_controller()
            now = perf_counter()
            if not self.finished and now >= self._origin + self.next_sample * self._dt:
                self._sample(now)
            self.do_chores(now)
        self._take_leave(waiter)

    def _take_leave(self, waiter: Waiter) -> None:
        """Packets go unanswered, so only this shows that a controller was there to the end."""
        if not self._total_bits:
            raise RunError("the run was over before its first packet; raise --steps")
        if self.owes_bye(None):
            self._link.send(Bye(False))
            patience = _PARTING_SECONDS + self._link.seconds_for(_PARTING_BYTES)
            give_up = perf_counter() + patience + 2 * self.settings.design.delay_seconds
            while self.owes_bye(None):
                if perf_counter() > give_up:
                    raise RunError(
                        f"the controller at {self._link.address} did not answer at the end of the "
                        "run, so the loop may have been open"
                    )
                if waiter.wait() and isinstance(message := self._link.receive(), Bye):
                    self.heed_bye("controller", message.failed)

    def _sample(self, now: float) -> None:
        sample = max(self.next_sample, int((now - self._origin) / self._dt))
        if skipped := sample - self.next_sample:
            self.recorder.count("skipped_samples", skipped)
            self._device.note_hold_up(self.role, skipped * self._dt)
        if sample < self._own.stop:
            self._reading = self._device.read()
            size = self._take(sample, self._reading, self._is_asked and self._has_room(sample))
            times = now - self._origin - sample * self._dt, self._device.read_seconds
            self._record(sample, now, size, self._sensor.innovation, *times, *self._reading)
        self.finished = sample + 1 >= self._own.stop

    def _on_joined(self, joined: Joined) -> None:
        self._is_asked = False
        self._link.run = self._link.run or joined.run

    def _on_resync(self, request: Resync) -> None:
        """A controller that has run for longer says which sample the loop has reached."""
        if self._origin == math.inf:
            if not self._link.run:
                raise RunError(f"the controller at {self._link.address} has not named the run")
            facts = self._own.facts(self.settings.design, self._watchdog)
            self.begin_record(self._link.run, True, request.sample, **facts)
        if perf_counter() < self._origin + (request.sample - 1) * self._dt:
            self._sensor.skip(request.sample - self._sensor.sample)
            self.next_sample = request.sample
            self._origin = perf_counter() - request.sample * self._dt
        self._is_asked = True
        self._sync_ahead(request.sample)

    def _on_aside(self, message: Echo | Bye) -> None:
        if isinstance(message, Echo):
            self._link.send(message)
        else:
            self.heed_bye("controller", message.failed)

    def _tend(self, now: float) -> None:
        super()._tend(now)
        if self._reading:
            self._divergence.watch(self.next_sample, self._reading, self._device.applied)

    def _status(self) -> Status:
        return super()._status() | {"steps": self._own.steps}

    def _finish(self, error: str | None) -> str | None:
        if self.owes_bye(error):  # First, since the controller has an actuator to make safe.
            self._link.send(Bye(error is not None))
        return holding.let_go(self, self._device, error)
