"""The sensor's or controller's connection to the plant, which is also its clock."""

from collections.abc import Callable
from time import perf_counter

import msgpack

from lqglink_common.errors import ProtocolError, RunError
from lqglink_common.net.addresses import Address
from lqglink_common.net.client import Client
from lqglink_common.node import Node
from lqglink_common.wire import messages
from lqglink_common.wire.messages import Message


class PlantClient:
    def __init__(
        self, node: Node, address: Address, width: int, on_welcome: Callable[[int], None]
    ) -> None:
        """Data frames hold `width` numbers. `on_welcome` gets the sample that the plant is at."""
        design = node.settings.design
        self.realtime = False
        self.may_join = False
        self.has_begun = False
        self.joined = False
        self.heard_at = 0.0
        self.on_echo: Callable[[int], object] = self.send_echo
        self._node, self._width, self._on_welcome = node, width, on_welcome
        self._dt = design.model.dt or 0.0
        self._run: str | None = None
        self._sample = 0
        self.takes_ages = False
        self._pack = msgpack.Packer().pack
        self._fields = node.settings.identity()
        self._timekeeping = messages.timekeeping(design)
        self._fields |= {"interval": design.packet_interval, "echoes": True} | self._timekeeping
        if node.role == "controller":
            self._fields["ages"] = True
        self.client = Client(node.station, "plant", address, self._hello)
        self.socket = self.client.socket

    @property
    def connected(self) -> bool:
        return self.joined and self.client.admitted

    def present_sample(self, now: float) -> int:
        """The plant's sample number, carried forward by our own clock since we last heard it."""
        if not self.realtime:
            return self._sample
        return self._sample + int((now - self.heard_at) / self._dt)

    def send_input(self, sample: int, values: list[float], age: int) -> None:
        self.client.send(self._pack((sample, values, age) if self.takes_ages else (sample, values)))

    def send_echo(self, number: int) -> None:
        self.client.send_setup("echo", number=number)

    def send_silence(self, sample: int) -> None:
        self.client.send(self._pack((sample, ())))

    def receive(self) -> tuple[int, list[float]] | None:
        message = self.client.receive()
        try:
            if type(message) is bytes and self.joined:
                sample, values, _ = messages.unpack_values(message, self._width)
                self.note_sample(sample, perf_counter())
                return sample, values
            if isinstance(message, dict):
                self._on_setup(message)
            elif message is not None:
                raise ProtocolError("data before the welcome")
        except ProtocolError:
            self._node.recorder.count("malformed")
        return None

    def note_sample(self, sample: int, heard_at: float) -> None:
        """The plant was at this sample then, as it said itself or as a packet showed."""
        self._sample, self.heard_at, self.has_begun = sample, heard_at, True

    def tend(self, now: float) -> None:
        self.client.tend(now)
        waited = now - self.heard_at - (self._dt if self.realtime else 0)
        if self.may_join and waited > self._node.settings.timeout:
            if self.client.admitted and not self.has_begun and not self._node.next_sample:
                other = "controller" if self._node.role == "sensor" else "sensor"
                raise RunError(
                    f"{self.client.silence_message()}; it may be waiting for the {other}"
                )
            raise RunError(self.client.silence_message())

    def traffic(self) -> dict[str, int]:
        """Under one name if the plant is on a loopback address, and else under another."""
        place = "local" if self.client.address.is_loopback else "remote"
        return {f"{place}_plant_bytes": size} if (size := self.client.meter.ip_bytes()) else {}

    def _hello(self) -> Message | None:
        if not self.may_join:
            return None
        # From these two, a plant that was restarted takes up the run where it now stands.
        reached = self.present_sample(perf_counter()) + 1 if self.has_begun else 0
        return self._fields | {"run": self._run, "sample": max(self._node.next_sample, reached)}

    def _on_setup(self, message: Message) -> None:
        if message["type"] == "welcome":
            run, sample = messages.run_id(message.get("run")), message.get("sample")
            self._sample, self.heard_at = messages.sample_number(sample), perf_counter()
            if any(message.get(key) != value for key, value in self._timekeeping.items()):
                raise RunError(
                    f"the plant at {self.client.address} does not say that it keeps the time of a "
                    f"design with {' and '.join(self._timekeeping)}"
                )
            self.takes_ages = message.get("ages") is True
            if not self.joined:
                self._run, self.realtime, self.joined = run, message.get("realtime") is True, True
                if self.realtime and not self._dt:
                    raise RunError("the plant runs in real time, but the design has no dt")
                self._node.begin_record(run, self.realtime, self._sample)
            elif run != self._run:
                raise RunError(f"the plant at {self.client.address} has begun another run")
            self._on_welcome(self._sample)
        elif message["type"] == "echo":
            self.heard_at = perf_counter()
            self.on_echo(messages.sample_number(message.get("number")))
        elif message["type"] == "timing":
            round_trip, read = message.get("round_trip_ms"), message.get("read_ms")
            if not isinstance(round_trip, float | None) or not isinstance(read, float):
                raise ProtocolError("not times")
            self._node.recorder.timings(round_trip_ms=round_trip, read_ms=read)
        elif message["type"] == "bye":
            if message.get("error"):
                raise RunError(f"the plant stopped: {messages.plain_text(message['error'])}")
            self._node.finished = True
        else:
            raise ProtocolError("an unknown message")
