"""The plant process, which keeps the loop's time."""

import logging
import math
import signal
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from time import perf_counter

import msgpack

from lqglink_common.errors import InputError, ProtocolError, RunError, whole_number
from lqglink_common.net.addresses import Address
from lqglink_common.net.server import Server
from lqglink_common.net.sockets import BLOCK, LONGEST_WAIT, NOBLOCK, Waiter
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.records.format import InputSource, new_run_id
from lqglink_common.wire import messages
from lqglink_common.wire.messages import Message
from lqglink_plant.emulator import Emulator, LinearEmulator
from lqglink_plant.loading import EMULATORS, open_driver
from lqglink_plant.safety import Guard, Limits
from lqglink_plant.watchdog import Watchdog

_PEERS = ("controller", "sensor")
# In real time a packet gets this share of a period. The rest is for the way to a predicted input.
_PATIENCE = 0.6


@dataclass(frozen=True)
class PlantSettings:
    steps: int | None = None  # None runs until interrupted
    realtime: bool = False
    driver: str = "linear"
    driver_options: Mapping[str, str] = field(default_factory=dict)
    noise_scale: float = 1.0
    limits: Limits = field(default_factory=Limits)
    watchdog: float | None = None
    on_silence: str = "auto"


class PlantNode(Node):
    role = "plant"

    def __init__(self, settings: NodeSettings, bind: Address, plant: PlantSettings) -> None:
        super().__init__(settings)
        model = settings.design.model
        if plant.realtime and model.dt is None:
            raise InputError("--realtime needs dt, the sample time; give it with --dt")
        if plant.steps is not None:
            whole_number("steps", plant.steps, 1, messages.MAX_SAMPLE)
        self._bind, self._options, self._inputs = bind, plant, model.inputs
        self._has_outputs = model.C is not None
        self._guard = Guard(plant.limits, model, emulated=plant.driver in EMULATORS)
        self._watchdog = Watchdog(model, plant.watchdog, plant.on_silence)
        self._pack = msgpack.Packer().pack
        self._run: str | None = None
        self._measurement = b""
        self._heard_at: dict[str, float] = {}
        self._missed, self._latency = 0, math.nan

    def _open(self) -> None:
        design, seed, options = self.settings.design, self.settings.seed, self._options
        self.settings.security.permit(self._bind)
        self._driver = open_driver(
            options.driver, options.driver_options, design.model, seed, options.noise_scale
        )
        self._driver_open = True
        self.on_close.callback(self._make_safe)
        self._emulator = self._driver if isinstance(self._driver, Emulator) else None
        self._server = Server(
            self, self._bind, messages.identity(design, seed), _PEERS, self._on_join
        )
        self._waiter = Waiter(self._server.socket)

    def _on_join(self, role: str, hello: Message) -> Message:
        sample = messages.sample_number(hello.get("sample"))
        theirs = None if hello.get("run") is None else messages.run_id(hello["run"])
        if self._run is None:
            self._run = theirs or new_run_id()
            self.begin_record(
                self._run,
                self._options.realtime,
                sample,
                driver=self._options.driver,
                state_known=self._emulator is not None or not self._has_outputs,
                follows_model=isinstance(self._driver, LinearEmulator),
                steps=self._options.steps,
            )
        if not self._measurement and theirs == self._run:
            self.next_sample = max(self.next_sample, sample)
        self._heard_at[role] = perf_counter()
        self.recorder.event("peer", f"a {role} connected")
        return {"run": self._run, "realtime": self._options.realtime, "sample": self.next_sample}

    def _loop(self) -> None:
        self._started = perf_counter()
        while len(self._server.seats) < len(_PEERS):
            self._receive_input(BLOCK)
            self.do_chores(perf_counter())
        origin, first = perf_counter(), self.next_sample
        self._watchdog.feed(origin)
        self._held = self._guard.safe_deviation
        dt = self.settings.design.model.dt or 0.0
        for sample in range(first, self._options.steps or messages.MAX_SAMPLE):
            if self._options.realtime:
                # Counted from the origin, so that no delay ever adds up to a drift.
                self._realtime_sample(sample, origin + (sample - first) * dt, dt)
            else:
                self._lockstep_sample(sample)
            self.next_sample = sample + 1
        self.finished = True

    def _lockstep_sample(self, sample: int) -> None:
        began = perf_counter()
        state = self._measure(sample)
        while (command := self._receive_input(BLOCK)) is None:
            now = perf_counter()
            if self._emulator is None and self._watchdog_trips(now):
                self._guard.apply_safe(self._driver)
            self.do_chores(now)
        now = perf_counter()
        applied = self._apply(command, now, began)
        self.recorder.rows += self.recorder.pack_row(
            sample, began - self._started, 0.0, self._latency, 0, *state, *applied
        )
        self.do_chores(now)

    def _realtime_sample(self, sample: int, scheduled: float, dt: float) -> None:
        self.do_chores(perf_counter())
        while (began := perf_counter()) < scheduled:
            time.sleep(min(scheduled - began, LONGEST_WAIT))
            if scheduled - began > LONGEST_WAIT:
                self.do_chores(perf_counter())
        state = self._measure(sample)
        command, now = self._await_input(scheduled + _PATIENCE * dt)
        if command is None:
            if self.settings.design.packet_due(sample):
                self._tick(sample)
            command, now = self._await_input(scheduled + dt)
        source, latency = InputSource.FRESH, math.nan
        if command is not None and now < scheduled + dt:
            applied, latency = self._apply(command, now, began), now - began
        else:
            self._missed += 1
            self._watchdog_trips(now)
            if self._watchdog.tripped:
                source, applied = InputSource.SAFE, self._guard.apply_safe(self._driver)
            else:
                source, applied = InputSource.HELD, self._guard.apply(self._driver, self._held)
        self.recorder.rows += self.recorder.pack_row(
            sample, began - self._started, began - scheduled, latency, source, *state, *applied
        )

    def _await_input(self, deadline: float) -> tuple[list[float] | None, float]:
        now = perf_counter()
        while True:
            command = self._receive_input(NOBLOCK) if self._waiter.wait(deadline - now) else None
            now = perf_counter()
            if command is not None or now >= deadline:
                return command, now
            if deadline - now > LONGEST_WAIT:
                self.do_chores(now)

    def _measure(self, sample: int) -> list[float]:
        """Send this sample's measurement, and return what the record keeps of the plant."""
        reading = self._guard.read(self._driver)
        self._measurement = self._pack((sample, reading))
        self._server.send("sensor", self._measurement)
        if not self.settings.design.packet_due(sample):
            self._tick(sample)
        if self._emulator is None:
            return reading
        return self._emulator.state.tolist() + (reading if self._has_outputs else [])

    def _tick(self, sample: int) -> None:
        """Tell the controller to act without a packet. A packet carries the time itself."""
        self._server.send("controller", self._pack((sample, ())))

    def _receive_input(self, flags: int) -> list[float] | None:
        message = self._server.receive(flags)
        if message is None:
            return None
        role, frame = message
        if not frame:
            if self._measurement and not self._options.realtime:  # The loop waits on this peer.
                if role == "sensor":
                    self._server.send(role, self._measurement)
                elif not self.settings.design.packet_due(self.next_sample):
                    self._tick(self.next_sample)
            return None
        try:
            if role != "controller":
                raise ProtocolError("only the controller gives inputs")
            sample, command = messages.unpack_values(frame, self._inputs)
        except ProtocolError:
            self.recorder.count("malformed")
            return None
        if sample == self.next_sample and self._measurement:
            return command
        self._heard_at[role] = perf_counter()
        self.recorder.count("stale")
        return None

    def _apply(self, command: list[float], now: float, began: float) -> list[float]:
        self._held = self._guard.apply(self._driver, command)
        if self._watchdog.tripped:
            self.recorder.event("resumed", "commands are back, so control resumes")
        self._watchdog.feed(now)
        self._heard_at["controller"], self._latency = now, now - began
        return self._held

    def _watchdog_trips(self, now: float) -> bool:
        if not self._watchdog.trips(now):
            return False
        cause = (
            f"the watchdog tripped: no command came in time from the controller on "
            f"{self.address} for {self._watchdog.seconds:g} s"
        )
        if self._watchdog.ends_run:
            raise RunError(cause)
        self.recorder.event("watchdog", f"{cause}; holding the safe input", logging.WARNING)
        return True

    def _tend(self, now: float) -> None:
        timeout, server = self.settings.timeout, self._server
        if self._options.realtime:
            timeout += self.settings.design.model.dt or 0.0
        elif self._measurement and now - self._heard_at["controller"] > timeout / 2:
            server.send("sensor", messages.pack_setup("probe"))  # to learn which peer is gone
        if not self._measurement:
            absent = [role for role in _PEERS if role not in server.seats]
            if absent and now - max(self._heard_at.values(), default=self._started) > timeout:
                raise RunError(server.silence_message(absent[0], ever_heard=False))
            return
        if "sensor" in server.seats:
            self._heard_at["sensor"] = now
        if now - min(self._heard_at.values()) > timeout:
            gone = "controller" if "sensor" in server.seats else "sensor"
            raise RunError(server.silence_message(gone, ever_heard=True))

    def _status(self) -> Status:
        if not self._measurement:
            return {}
        status = {"steps": self._options.steps, "latency": self._latency}
        return status | {"missed_deadlines": self._missed} if self._options.realtime else status

    def _finish(self, error: str | None) -> None:
        self._make_safe()
        if self._guard.saturated:
            self.recorder.count("saturated_inputs", self._guard.saturated)
        # A service manager restarts with SIGTERM, so then the peers are left to wait for us.
        if error or self.finished or self.stop_signal != signal.SIGTERM:
            for role in _PEERS:
                self._server.send(role, messages.pack_setup("bye", error=error))

    def _make_safe(self) -> None:
        if self._driver_open:
            self._driver_open = False
            try:
                self._guard.shut_down(self._driver)
            except RunError as error:
                self.recorder.event(
                    "unsafe", f"the safe input may not have arrived: {error}", logging.ERROR
                )
