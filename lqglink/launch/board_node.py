"""The sensor of a run with `--qemu`: firmware on an emulated board, which holds the link itself.

This process only takes the sensor's seat at the plant, hands each measurement to the board, and
records what the board says that it sent. firmware/qemu/sensor.c describes the port between them.
"""

import math
import socket
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from time import perf_counter

import numpy as np

from lqglink.firmware.emulated_board import emulator_command
from lqglink_common.errors import RunError
from lqglink_common.node import Node, NodeSettings, Status
from lqglink_common.protocol.datagram import new_nonce
from lqglink_common.protocol.plant_link import PlantClient
from lqglink_common.transport.addresses import Address, SerialAddress
from lqglink_common.transport.zeromq import Waiter

_FIGURE_BYTES, _FIGURES = 3, 3
_GREETING_PERIOD = 1.0


class BoardNode(Node):
    role = "sensor"

    def __init__(
        self, settings: NodeSettings, plant: Address, line: SerialAddress, image: Path
    ) -> None:
        super().__init__(settings, line.kind)
        self._plant_address, self._line, self._image = plant, line, image
        self._report = b""
        self._total_bits = 0
        self._asked_at: float | None = None  # while the board owes a report
        self._greeted_at = 0.0

    def _open(self) -> None:
        outputs = self.settings.design.model.outputs
        self._plant = PlantClient(self, self._plant_address, outputs, lambda sample: None)

    def _loop(self) -> None:
        self._start_board()
        self._plant.heard_at = self._asked_at = self.started
        either, board = Waiter(self._port.fileno(), self._plant.socket), Waiter(self._port.fileno())
        while not self.finished:
            # The plant may answer a packet before the board's report of it is in.
            owes_report = self._asked_at is not None and self._plant.joined
            for source, _ in (board if owes_report else either).wait()[:1]:
                if source is self._plant.socket:
                    self._hear_plant()
                else:
                    self._hear_board()
            self.do_chores(perf_counter())

    def _start_board(self) -> None:
        self._port, theirs = map(self.on_close.enter_context, socket.socketpair())
        self._complaints = self.on_close.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        ports = [f"serial,id=link,path={self._line.path}", f"socket,id=bench,fd={theirs.fileno()}"]
        command = emulator_command(self._image)
        for port, name in zip(ports, ("link", "bench"), strict=True):
            command += ["-chardev", port, "-serial", f"chardev:{name}"]
        null = subprocess.DEVNULL
        emulator = subprocess.Popen(
            command, stdin=null, stdout=null, stderr=self._complaints, pass_fds=[theirs.fileno()]
        )
        self.on_close.callback(emulator.wait)
        self.on_close.callback(emulator.kill)
        theirs.close()
        self._tell(new_nonce())

    def _tell(self, content: bytes) -> None:
        with suppress(OSError):  # Its end shows when the port is read.
            self._port.sendall(content)
        self._greeted_at = perf_counter()

    def _hear_plant(self) -> None:
        if (measurement := self._plant.receive()) and measurement[0] == self.next_sample:
            with np.errstate(over="ignore"):
                self._tell(b"M" + np.array(measurement[1], "<f4").tobytes())
            self._asked_at = self._plant.heard_at

    def _hear_board(self) -> None:
        received, size = b"", _FIGURES * _FIGURE_BYTES
        with suppress(OSError):
            received = self._port.recv(size - len(self._report))
        if not received:
            self._complaints.seek(0)
            lines = self._complaints.read().decode(errors="replace").splitlines()
            lines = [line for line in lines if "warning" not in line]
            raise RunError(": ".join(["the emulated board has stopped", *lines[-1:]]))
        self._report += received
        if len(self._report) == size:
            parts = (self._report[at : at + _FIGURE_BYTES] for at in range(0, size, _FIGURE_BYTES))
            self._on_report(*(int.from_bytes(part, "little") for part in parts))

    def _on_report(self, bits: int, repeated: int, size: int) -> None:
        self._report, self._asked_at = b"", None
        if not self._plant.may_join:
            self._plant.may_join = True
            return
        sample, at = self.next_sample, self._plant.heard_at - self.started
        self.recorder.rows += self.recorder.pack_row(sample, at, bits, repeated, size, math.nan)
        self.next_sample, self._total_bits = sample + 1, self._total_bits + bits
        if self.settings.design.heartbeat and not size:
            self._plant.send_silence(sample)

    def _tend(self, now: float) -> None:
        if self._asked_at is not None and now - self._asked_at > self.settings.timeout:
            fault = "has not answered" if self._plant.joined else "has not reached the controller"
            raise RunError(f"the emulated board {fault} in {self.settings.timeout:g} s")
        if now - self._greeted_at > _GREETING_PERIOD:
            self._tell(b".")
        self._plant.tend(now)

    def _status(self) -> Status:
        return {"bits_per_sample": self._total_bits / self.next_sample} if self.next_sample else {}
