"""The plant process: it joins a device to the other two nodes, and keeps the loop's time."""

import math
from dataclasses import dataclass
from time import perf_counter

from lqglink_common import holding
from lqglink_common.devices.device import Device
from lqglink_common.devices.limits import DeviceSettings, Guard
from lqglink_common.divergence import Divergence
from lqglink_common.errors import InputError, RunError
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.protocol.messages import Message
from lqglink_common.protocol.plant_link import PlantServer
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.records.format import new_run_id
from lqglink_common.reference_tracking import set_points_of
from lqglink_common.transport.addresses import Address
from lqglink_common.transport.zeromq import BLOCK
from lqglink_plant.emulators import EMULATORS, Emulator, LinearEmulator, open_driver
from lqglink_plant.linear_plant import AS_MODELLED, PlantMismatch
from lqglink_plant.pacing import Lockstep, Pace
from lqglink_plant.real_time import RealTime


@dataclass(frozen=True)
class PlantSettings(DeviceSettings):
    realtime: bool = False
    mismatch: PlantMismatch = AS_MODELLED


class PlantNode(Node):
    role = "plant"

    def __init__(self, settings: NodeSettings, bind: Address, plant: PlantSettings) -> None:
        super().__init__(settings)
        design, safety, emulated = settings.design, plant.safety, plant.driver in EMULATORS
        if plant.realtime and design.model.dt is None:
            raise InputError("--realtime needs dt, the sample time; give it with --dt")
        self._bind, self._options = bind, plant
        self._guard = Guard(safety.limits, design.model, emulated)
        self._guard.check_set_points(
            design.model, set_points_of(design, settings.set_point).equilibria
        )
        self._watchdog = Watchdog(design, safety.watchdog, safety.on_silence)
        if emulated and not plant.realtime:  # Its time stands still while it waits.
            self._watchdog.seconds = math.inf
        self._divergence = Divergence(design, settings.set_point, plant.mismatch.noise_scale)
        self._run: str | None = None

    def _open(self) -> None:
        design, seed, options = self.settings.design, self.settings.seed, self._options
        bind = self.context.locate(self._bind)
        self._driver = driver = holding.await_driver(
            self,
            lambda: open_driver(
                options.driver, options.options, design.model, seed, options.mismatch
            ),
        )
        emulator = driver if isinstance(driver, Emulator) else None
        self._device = device = Device(
            driver,
            self._guard,
            self._watchdog,
            self.recorder,
            lambda: self._pace.why_no_command(self._watchdog.seconds),
        )
        if emulator is None:
            holding.watch_for_hangs(self, device)
        else:
            self._guard.narrow(emulator.saturation_limit)
        self.on_close.callback(device.shut_down)
        self._peers = PlantServer(
            self.context, bind, self.settings, options.realtime, self._on_join
        )
        self.address = self._peers.address
        pace = RealTime if options.realtime else Lockstep
        self._pace: Pace = pace(self, self._peers, device, emulator)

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
        if not self._pace.reading and their_run == self._run:
            self.next_sample = max(self.next_sample, sample)
        return {"run": self._run, "sample": self.next_sample}

    def _loop(self) -> None:
        while not self._peers.are_ready:
            self._peers.receive(BLOCK)
            self.do_chores(perf_counter())
        self._pace.run(range(self.next_sample, self._options.stop))
        if self._device.tripped:
            raise RunError(f"control never came back after {self._device.tripped}")
        self.finished = True

    def _tend(self, now: float) -> None:
        self._peers.tend(now, self.started)
        if self._pace.reading:
            self._divergence.watch(self.next_sample, self._pace.reading, self._device.applied)

    def _status(self) -> Status:
        pace = self._pace
        if not pace.reading:
            return {}
        status = {"steps": self._options.steps, "latency": pace.latency}
        return status | {"missed_deadlines": pace.missed} if self._options.realtime else status

    def _finish(self, error: str | None) -> str | None:
        error = holding.let_go(self, self._device, error)
        if self.owes_bye(error):
            self._peers.say_bye(error)
        return error
