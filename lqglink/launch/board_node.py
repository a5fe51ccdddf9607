"""The sensor of a run with `--qemu`: firmware on an emulated board, which holds the link itself.

This node only takes the sensor's peer slot at the plant, hands each measurement to the board, and
records what the board says that it sent. firmware/qemu/sensor.c describes the port between them.
"""

import math
import socket
import subprocess
import tempfile
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from lqglink.firmware.device_units import reading_of
from lqglink.firmware.emulated_board import emulator_command
from lqglink_common.errors import RunError
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.protocol.frames import NONCE_BYTES
from lqglink_common.protocol.link import Arrival
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.serial_line import SerialAddress

_FIGURE_BYTES, _FIGURES = 3, 4
_REPORT_BYTES = _FIGURES * _FIGURE_BYTES
_KEEPALIVE_PERIOD = 1.0


class _Board:
    """The emulator's process, and the port that brings the board its measurements."""

    def __init__(self, image: Path, line: SerialAddress, on_close: ExitStack) -> None:
        self._port, theirs = map(on_close.enter_context, socket.socketpair())
        self._complaints = on_close.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        ports = [f"serial,id=link,path={line.path}", f"socket,id=bench,fd={theirs.fileno()}"]
        command = emulator_command(image)
        for port, name in zip(ports, ("link", "bench"), strict=True):
            command += ["-chardev", port, "-serial", f"chardev:{name}"]
        null = subprocess.DEVNULL
        emulator = subprocess.Popen(
            command, stdin=null, stdout=null, stderr=self._complaints, pass_fds=[theirs.fileno()]
        )
        on_close.callback(emulator.wait)
        on_close.callback(emulator.kill)
        theirs.close()
        self.pollable, self._report = self._port.fileno(), b""
        self._keepalive_due = -math.inf

    def send(self, content: bytes, now: float) -> None:
        with suppress(OSError):  # Its end shows when the port is read.
            self._port.sendall(content)
        self._keepalive_due = now + _KEEPALIVE_PERIOD

    def receive(self) -> Arrival | None:
        """A whole report."""
        received = b""
        with suppress(OSError):
            received = self._port.recv(_REPORT_BYTES - len(self._report))
        if not received:
            self._complaints.seek(0)
            lines = self._complaints.read().decode(errors="replace").splitlines()
            lines = [line for line in lines if "warning" not in line]
            raise RunError(": ".join(["the emulated board has stopped", *lines[-1:]]))
        self._report += received
        if len(self._report) < _REPORT_BYTES:
            return None
        report, self._report = self._report, b""
        return report, None, len(report)

    def tend(self, now: float) -> None:
        if now > self._keepalive_due:
            self.send(b".", now)


class BoardNode(Node):
    role = "sensor"

    def __init__(
        self, settings: NodeSettings, plant: LinkAddress, line: SerialAddress, image: Path
    ) -> None:
        super().__init__(settings)
        self._plant_address, self._line, self._image = plant, line, image
        self._link_name, self._total_bits = line.scheme, 0
        self._asked_at: float | None = None  # while the board owes a report
        self._rejected = 0  # the board's count of readings, as it last reported it
        self._held: deque[Arrival] = deque()  # The plant may answer before that report is in.

    def start(self, now: float) -> None:
        super().start(now)
        self._board = _Board(self._image, self._line, self._host.context.on_close)
        self._host.attach(self._board, self._from_board)
        self._board.send(self._host.random_bytes(NONCE_BYTES), now)
        self._plant.heard_at = self._asked_at = now

    def poll(self, now: float) -> None:
        while self._held and (self._asked_at is None or not self._plant.joined):
            measurement = self._plant.receive(self._held.popleft(), now)
            if measurement and measurement[0] == self.next_sample:
                self._board.send(self._bench_message(measurement[1]), now)
                self._asked_at = now

    def tend(self, now: float) -> None:
        if self._asked_at is not None and now - self._asked_at > self.settings.timeout:
            fault = "has not answered" if self._plant.joined else "has not reached the controller"
            raise RunError(f"the emulated board {fault} in {self.settings.timeout:g} s")
        self._plant.tend(now)

    def status(self) -> Status:
        return {"bits_per_sample": self._total_bits / self.next_sample} if self.next_sample else {}

    def _open(self) -> None:
        self._plant = self._connect_to_plant(
            self._plant_address, lambda arrival, now: self._held.append(arrival)
        )

    def _bench_message(self, deviation: list[float]) -> bytes:
        """The plant node sends the model's x or y, and the firmware takes what a device reads."""
        if math.isnan(deviation[0]):
            return b"N"
        with np.errstate(over="ignore"):
            reading = reading_of(self.settings.design.model, np.array(deviation))
            return b"M" + reading.astype("<f4").tobytes()

    def _from_board(self, arrival: Arrival, now: float) -> None:
        report, self._asked_at = arrival[0], None
        if not self._plant.may_join:
            self._plant.may_join = True
            return
        parts = (report[at : at + _FIGURE_BYTES] for at in range(0, len(report), _FIGURE_BYTES))
        bits, repeated, size, rejected = (int.from_bytes(part, "little") for part in parts)
        if rejected != self._rejected:
            self.recorder.count("rejected_readings")
            self._rejected = rejected
        sample, at = self.next_sample, self._plant.heard_at - self.started
        self.recorder.rows += self.recorder.pack_row(sample, at, bits, repeated, size, math.nan)
        self.next_sample, self._total_bits = sample + 1, self._total_bits + bits
        if self.settings.design.heartbeat and not size:
            self._plant.send_silence(sample)
