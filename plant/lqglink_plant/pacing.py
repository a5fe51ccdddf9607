"""Keeping a loop's time, and the plain way to do it: in lockstep with the inputs."""

import math
from abc import ABC, abstractmethod
from collections import deque
from time import perf_counter

from lqglink_common.devices.device import Device
from lqglink_common.node import Node
from lqglink_common.packets import is_due
from lqglink_common.protocol.plant_link import PlantServer
from lqglink_common.transport.zeromq import BLOCK
from lqglink_plant.emulators import Emulator


class Pace(ABC):
    """A command bears its measurement's sample number, and waits here for the design's delay."""

    def __init__(
        self, node: Node, peers: PlantServer, device: Device, emulator: Emulator | None
    ) -> None:
        self.reading: list[float] = []  # the newest
        self.latency, self.missed = math.nan, 0
        self._node, self._peers, self._device, self._emulator = node, peers, device, emulator
        self._recorder, self._design = node.recorder, node.settings.design
        # The input until the first measurement has taken effect: K times an estimate of zero.
        self._at_rest = [0.0] * self._design.model.inputs

    @abstractmethod
    def run(self, samples: range) -> None: ...

    def why_no_command(self, seconds: float) -> str:
        return f"no command came in time from the controller for {seconds:g} s"

    def _state(self) -> list[float]:
        """What the record keeps of the plant, after a reading."""
        model, emulator = self._design.model, self._emulator
        if emulator is None:
            return self.reading + [math.nan] * (0 if model.load is None else model.inputs)
        outputs = [] if model.C is None else self.reading
        return (
            emulator.state.tolist()
            + outputs
            + ([] if model.load is None else emulator.load.tolist())
        )


class Lockstep(Pace):
    def run(self, samples: range) -> None:
        node, peers, device, recorder = self._node, self._peers, self._device, self._recorder
        interval = self._design.packet_interval
        waiting = deque([(0, self._at_rest, 0)] * self._design.delay_samples)
        for sample in samples:
            began = perf_counter()
            self.reading = device.read() if self.reading else device.start()
            peers.send_measurement(sample, self.reading)
            if not is_due(interval, sample):
                peers.tick(sample)
            state = self._state()
            while (command := peers.receive(BLOCK)) is None or command[0] != sample:
                if command is not None:
                    recorder.count("stale")
                now = perf_counter()
                if device.trips(now):
                    device.make_safe()
                node.do_chores(now)
            waiting.append(command)
            (_, values, age), now = waiting.popleft(), perf_counter()
            source, self.latency = device.command(values, age, now), now - began
            recorder.rows += recorder.pack_row(
                sample,
                began - node.started,
                0.0,
                self.latency,
                math.nan,
                device.read_seconds,
                device.apply_seconds,
                source,
                *state,
                *device.applied,
            )
            node.next_sample = sample + 1
            node.do_chores(now)

    def why_no_command(self, seconds: float) -> str:
        if self._peers.has_sensor():
            return f"{super().why_no_command(seconds)}; it or the sensor has stopped"
        return f"the sensor has disconnected, so no command has come for {seconds:g} s"
