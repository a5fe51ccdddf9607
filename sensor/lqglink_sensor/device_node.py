"""The sensor of a loop with no plant node. It reads its own device, by its own clock."""

import math

from lqglink_common.devices.device import Device
from lqglink_common.devices.limits import DeviceSettings
from lqglink_common.devices.lookup import open_hardware
from lqglink_common.divergence import Divergence
from lqglink_common.errors import RunError
from lqglink_common.node import NodeSettings, Status
from lqglink_common.packets import Resync
from lqglink_common.protocol.link import Bye, Echo, Joined
from lqglink_common.protocol.round_trip import check_read_time
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.transport.addresses import LinkAddress
from lqglink_sensor.node import BaseSensorNode

_BYE_SECONDS, _BYE_BYTES = 2.0, 60  # to wait for an answer, plus the time of these on a line


class SensorWithDevice(BaseSensorNode):
    def __init__(
        self, settings: NodeSettings, controller: LinkAddress, own: DeviceSettings
    ) -> None:
        super().__init__(settings, controller)
        design = settings.design
        self._own, self._dt = own, own.sample_time(design)
        self._guard = own.guard(design, settings.set_point)
        self._watchdog = Watchdog(design, own.safety.watchdog, "auto")
        self._divergence = Divergence(design, settings.set_point)
        self.set_point.guard, self.set_point.divergence = self._guard, self._divergence
        self._origin = math.inf  # when sample 0 began, or would have
        self._is_asked = False  # for packets, by the controller that is there now
        self._request: Resync | None = None  # until `poll`, which has the time after any set-up
        self._bye_due = math.inf  # from the controller, once ours has been sent

    def start(self, now: float) -> None:
        super().start(now)
        self._check_line()
        read = self._device.usual_read_seconds()
        check_read_time(read, self._dt)
        self.recorder.timings(read_ms=1000 * read)

    def next_deadline(self) -> float:
        return self._bye_due if self.is_ending else self._origin + self.next_sample * self._dt

    def poll(self, now: float) -> None:
        if self._request is not None:
            self._answer(self._request, now)
        if self.finished or now < self.next_deadline():
            return
        if self.is_ending:
            raise RunError(
                f"the controller at {self._link.port.address} did not answer at the end of the "
                "run, so the loop may have been open"
            )
        self._sample(now)

    def tend(self, now: float) -> None:
        super().tend(now)
        if reading := self._device.confirmed_reading():
            self._divergence.watch(self.next_sample, reading, self._device.applied)

    def status(self) -> Status:
        return super().status() | {"steps": self._own.steps}

    def check_ending(self) -> None:
        self._device.check_ending()
        if not self._total_bits:
            raise RunError("the run was over before its first packet; raise --steps")

    def _open(self) -> None:
        self._open_sensor(has_device=True)
        own, host = self._own, self._host
        driver = host.open_driver(lambda: open_hardware(own.driver, own.options, "read"))
        self._device = Device(driver, self._guard, self._watchdog, self.recorder, host.clock)
        self._hold_device(self._device)

    def _sample(self, began: float) -> None:
        device, now = self._device, began
        sample = max(self.next_sample, int((began - self._origin) / self._dt))
        if skipped := sample - self.next_sample:
            self.recorder.count("skipped_samples", skipped)
            device.report_stall(self.role, skipped * self._dt)
        if sample < self._own.stop:
            reading, now = device.read(), device.returned_at
            is_informed = not math.isnan(reading[0]) or self._may_predict(sample)
            may_send = self._is_asked and is_informed and self._has_room(sample, now)
            size = self._take(sample, reading, may_send, now)
            times = began - self._origin - sample * self._dt, device.read_seconds
            self._record(sample, began, size, self._sensor.innovation, *times, *reading)
        if sample + 1 >= self._own.stop:
            self._say_bye(now)

    def _may_predict(self, sample: int) -> bool:
        """Only a silence can tell the controller's watchdog that there are no readings."""
        return self._sensor.bridges(sample) and self._device.confirmed_reading() is not None

    def _say_bye(self, now: float) -> None:
        """Packets go unanswered, so only a bye shows that a controller was there to the end."""
        self.check_ending()
        self.is_ending = True
        self._link.send(Bye(False), now)
        patience = _BYE_SECONDS + self._link.seconds_for(_BYE_BYTES)
        self._bye_due = now + patience + 2 * self.settings.design.delay_seconds

    def _on_joined(self, joined: Joined) -> None:
        self._is_asked = False
        self._link.run = self._link.run or joined.run

    def _on_resync(self, request: Resync, now: float) -> None:
        if self.is_ending:
            return
        if self._origin == math.inf:
            if not self._link.run:
                raise RunError(f"the controller at {self._link.port.address} has not named the run")
            facts = self._own.facts(self.settings.design, self._watchdog)
            self.begin_record(self._link.run, True, request.sample, **facts)
        self._request = request

    def _answer(self, request: Resync, now: float) -> None:
        """A controller that has run for longer says which sample the loop has reached."""
        if now < self._origin + (request.sample - 1) * self._dt:
            self._sensor.skip(request.sample - self._sensor.sample)
            self.next_sample = request.sample
            self._origin = now - request.sample * self._dt
        self._is_asked, self._request = True, None
        self._sync_ahead(request.sample, now)

    def _on_echo_or_bye(self, message: Echo | Bye, now: float) -> None:
        if isinstance(message, Echo):
            self._link.send(message, now)
        else:
            self._accept_bye("controller", message)

    def _finish(self, error: str | None, now: float) -> str | None:
        error = super()._finish(error, now)
        is_named = str(self._device.tripped) in (error or "")
        if error and not is_named and (unread := self._watchdog.unread) > 1:
            error += f"; readings are missing: the driver has had none for {unread:,} samples"
        if self._owes_bye(error):  # First, since the controller has an actuator to make safe.
            self._link.send(Bye(error is not None), now)
        return self._release_device(self._device, error)
