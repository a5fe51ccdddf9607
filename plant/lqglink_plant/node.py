"""The plant node: it joins a device to the other two nodes, and keeps the loop's time."""

import math
from dataclasses import asdict, dataclass

from lqglink_common.devices.device import Device
from lqglink_common.devices.limits import DeviceSettings
from lqglink_common.divergence import Divergence
from lqglink_common.errors import InputError, RunError
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.protocol.link import Arrival
from lqglink_common.protocol.messages import Message
from lqglink_common.protocol.plant_link import PLANT_PEERS, PlantServer
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.records.format import new_run_id
from lqglink_common.reference_tracking import AS_STARTED, Values, set_points_of
from lqglink_common.transport.addresses import LinkAddress
from lqglink_plant.emulators import EMULATORS, Emulator, LinearEmulator, open_driver
from lqglink_plant.linear_plant import AS_MODELLED, PlantMismatch
from lqglink_plant.pacing import Lockstep, Pacing
from lqglink_plant.real_time import RealTime


@dataclass(frozen=True)
class PlantSettings(DeviceSettings):
    realtime: bool = False
    mismatch: PlantMismatch = AS_MODELLED


class PlantNode(Node):
    role = "plant"

    def __init__(self, settings: NodeSettings, bind: LinkAddress, plant: PlantSettings) -> None:
        super().__init__(settings)
        design, safety, emulated = settings.design, plant.safety, plant.driver in EMULATORS
        if plant.realtime and design.model.dt is None:
            raise InputError("--realtime needs dt, the sample time; give it with --dt")
        self._bind, self._options = bind, plant
        self._guard = plant.guard(design, settings.set_point, emulated)
        self._watchdog = Watchdog(design, safety.watchdog, safety.on_silence)
        if emulated and not plant.realtime:  # Its time stands still while it waits.
            self._watchdog.seconds = math.inf
        self._divergence = Divergence(design, settings.set_point, plant.mismatch.noise_scale)
        self._run: str | None = None
        self._has_started = False
        self._set_point = AS_STARTED  # the newest that the controller has told of

    def next_deadline(self) -> float:
        return self._pacing.deadline

    def poll(self, now: float) -> None:
        if now >= self._pacing.deadline and not self.finished:
            self._pacing.poll(now)

    def tend(self, now: float) -> None:
        self._pacing.tend(now)
        self._peers.tend(now, self.started)
        if reading := self._device.confirmed_reading():
            self._divergence.watch(self.next_sample, reading, self._device.applied)

    def status(self) -> Status:
        pacing = self._pacing
        if not pacing.reading:
            return {}
        status = {"steps": self._options.steps, "latency": pacing.latency}
        return status | {"missed_deadlines": pacing.missed} if self._options.realtime else status

    def check_ending(self) -> None:
        self._device.check_ending()

    def _open(self) -> None:
        settings, options, host = self.settings, self._options, self._host
        design, bind = settings.design, self._locate(self._bind)
        self._driver = driver = host.open_driver(
            lambda: open_driver(
                options.driver, options.options, design.model, settings.seed, options.mismatch
            )
        )
        emulator = driver if isinstance(driver, Emulator) else None
        if emulator is not None:
            self._guard.narrow(emulator.saturation_limit)
        parts = driver, self._guard, self._watchdog, self.recorder, host.clock
        self._device = device = Device(*parts, self._why_no_command)
        self._hold_device(device, may_hang=emulator is None)
        transport = self._open_transport(bind, PLANT_PEERS, True, self._from_peer)
        self._is_keyed &= transport.uses_keys
        endpoint, identity = self._endpoint(transport), settings.identity()
        self._peers = PlantServer(endpoint, design, identity, options.realtime, self._on_join)
        self._peers.on_set_point = self._on_set_point
        pacing = RealTime if options.realtime else Lockstep
        self._pacing: Pacing = pacing(self, self._peers, device, emulator, options.stop)

    def _from_peer(self, arrival: Arrival, now: float) -> None:
        command = self._peers.receive(arrival, now)
        if not self._has_started:
            if self._peers.has_both_peers:
                self._has_started = True
                self._pacing.start(now)
        elif command is not None:
            self._pacing.on_command(command, now)

    def _on_join(self, their_run: str | None, sample: int) -> Message:
        options = self._options
        if self._run is None:
            self._run = their_run or new_run_id()
            facts = options.facts(self.settings.design, self._watchdog)
            facts["state_known"] |= options.driver in EMULATORS
            facts["follows_model"] = isinstance(self._driver, LinearEmulator)
            self.begin_record(
                self._run, options.realtime, sample, **facts, **options.mismatch.facts()
            )
        if not self._pacing.reading and their_run == self._run:
            self.next_sample = max(self.next_sample, sample)
        welcome: Message = {"run": self._run, "sample": self.next_sample}
        if self.settings.design.model.track:
            limits = {name: list(v) for name, v in asdict(options.safety.limits).items() if v}
            welcome["tracking"] = {"set_point": self._set_point, "limits": limits}
        return welcome

    def _on_set_point(self, sample: int, values: Values) -> None:
        if values == self._set_point:
            return
        design, schedule = self.settings.design, [(sample, *values)] if values else []
        try:  # A controller checks first, unless this plant has been restarted with other limits.
            self._guard.check_set_points(design.model, set_points_of(design, schedule).equilibria)
        except InputError as error:
            raise RunError(str(error)) from None
        self._set_point = values
        self.recorder.set_point(max(sample, self.next_sample), values)
        self._divergence.allow_for(schedule)

    def _why_no_command(self, now: float) -> str:
        return self._pacing.why_no_command(self._watchdog.seconds, now)

    def _finish(self, error: str | None, now: float) -> str | None:
        error = self._release_device(self._device, error)
        if self._owes_bye(error):
            self._peers.say_bye(error)
        return error
