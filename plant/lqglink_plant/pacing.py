"""Keeping a loop's time, and the plain way to do it: in lockstep with the inputs."""

import math
from abc import ABC, abstractmethod
from collections import deque

from lqglink_common.devices.device import Device
from lqglink_common.node import Node
from lqglink_common.packets import is_due
from lqglink_common.protocol.plant_link import Command, PlantServer
from lqglink_plant.emulators import Emulator


class Pacing(ABC):
    """A command bears its measurement's sample number, and waits here for the design's delay."""

    def __init__(
        self, node: Node, peers: PlantServer, device: Device, emulator: Emulator | None, stop: int
    ) -> None:
        """`stop` is the first sample that is not to be taken."""
        self.deadline = math.inf  # when `poll` has work
        self.reading: list[float] = []  # the newest
        self.latency, self.missed = math.nan, 0
        self._node, self._peers, self._device, self._emulator = node, peers, device, emulator
        self._recorder, self._design, self._stop = node.recorder, node.settings.design, stop
        # The input until the first measurement has taken effect: K times an estimate of zero.
        self._first_input = [0.0] * self._design.model.inputs

    @abstractmethod
    def start(self, now: float) -> None:
        """Both peers have joined."""

    @abstractmethod
    def poll(self, now: float) -> None:
        """The deadline has come."""

    @abstractmethod
    def on_command(self, command: Command, now: float) -> None: ...

    @abstractmethod
    def tend(self, now: float) -> None: ...

    def why_no_command(self, seconds: float, now: float) -> str:
        return f"no command came in time from the controller for {seconds:g} s"

    def _state(self) -> list[float]:
        """What the record keeps of the plant, after a reading."""
        model, emulator = self._design.model, self._emulator
        if emulator is None:
            return self.reading + [math.nan] * (0 if model.load is None else model.inputs)
        state = emulator.state.tolist()
        if model.C is not None:
            state += self.reading
        return state if model.load is None else state + emulator.load.tolist()


class Lockstep(Pacing):
    """It takes the next sample as soon as the last one's command has come, however late that is."""

    _began: float | None = None  # the present sample, while its command is awaited
    _waited_for: int | None = None  # the sample whose command was awaited at the last `tend`

    def start(self, now: float) -> None:
        self._delayed = deque([(0, self._first_input, 0)] * self._design.delay_samples)
        self._interval, self.deadline = self._design.packet_interval, now

    def poll(self, now: float) -> None:
        node, device, self.deadline = self._node, self._device, math.inf
        if (sample := node.next_sample) >= self._stop:
            node.finished = True
            return
        self.reading = device.read() if self.reading else device.start()
        is_heard = self._peers.send_measurement(sample, self.reading)
        if not (is_heard and is_due(self._interval, sample)):
            self._peers.tick(sample)
        self._began, self._recorded_state = now, self._state()

    def on_command(self, command: Command, now: float) -> None:
        node, device, recorder, began = self._node, self._device, self._recorder, self._began
        if began is None or command[0] != node.next_sample:
            recorder.count("stale")
            return
        self._delayed.append(command)
        _, values, age = self._delayed.popleft()
        source, self.latency = device.command(values, age, now), now - began
        recorder.rows += recorder.pack_row(
            node.next_sample,
            began - node.started,
            0.0,
            self.latency,
            math.nan,
            device.read_seconds,
            device.apply_seconds,
            source,
            *self._recorded_state,
            *device.applied,
        )
        node.next_sample += 1
        self._began, self.deadline = None, now

    def tend(self, now: float) -> None:
        # A slow driver or a stall of our own must not pass for silence, so first allow one wait.
        if self._waited_for == self._node.next_sample and self._device.trips(now):
            self._device.make_safe()
        self._waited_for = None if self._began is None else self._node.next_sample

    def why_no_command(self, seconds: float, now: float) -> str:
        if self._peers.has_sensor():
            return f"{super().why_no_command(seconds, now)}; it or the sensor has stopped"
        return f"the sensor has disconnected, so no command has come for {seconds:g} s"
