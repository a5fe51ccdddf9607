"""The sensor's or controller's connection to the plant, which is also its clock."""

from collections.abc import Callable
from time import perf_counter

import msgpack

from lqglink_common.context import NodeContext
from lqglink_common.errors import ProtocolError, RunError
from lqglink_common.node import Node, NodeSettings
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.protocol import messages
from lqglink_common.protocol.messages import Message
from lqglink_common.protocol.stream import Client, Server
from lqglink_common.transport.addresses import Address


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
        self.client = Client(node.context, "plant", address, self._hello)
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


_ROLES = ("controller", "sensor")

Command = tuple[int, list[float], int]  # its sample, the input, and its newest measurement's age


class PlantServer:
    def __init__(
        self,
        context: NodeContext,
        address: Address,
        settings: NodeSettings,
        realtime: bool,
        on_join: Callable[[str | None, int], Message],
    ) -> None:
        """`on_join` gets the run and sample that a peer is at, and gives the plant's own."""
        self._context, self._realtime, self._on_join = context, realtime, on_join
        design = settings.design
        self._timekeeping, self._inputs = messages.timekeeping(design), design.model.inputs
        self.last_echo: int | None = None
        self._echoing: set[str] = set()
        self._ticked = -1
        self._timeout = context.timeout + (design.model.dt or 0.0) * realtime
        self._pack = msgpack.Packer().pack
        self._sample, self._measurement = 0, b""  # the last that was sent
        self._heard_at: dict[str, float] = {}
        self._server = Server(context, address, settings.identity(), _ROLES, self._seat)
        self.address, self.socket = self._server.address, self._server.socket

    @property
    def are_ready(self) -> bool:
        return len(self._server.seats) == len(_ROLES)

    def send_measurement(self, sample: int, reading: list[float]) -> None:
        self._sample, self._measurement = sample, self._pack((sample, reading))
        self._server.send("sensor", self._measurement)

    def tick(self, sample: int) -> None:
        """Tell the controller to act without a packet, which would have told it the time."""
        self._ticked = sample
        self._server.send("controller", self._pack((sample, ())))

    def echo_by_way_of(self, role: str) -> bool:
        """Whether an echo that is sent to this peer would come back."""
        return self._echoing >= {role, "controller"}

    def send_echo(self, role: str, number: int) -> None:
        self._server.send(role, messages.pack_setup("echo", number=number))

    def share_timing(self, round_trip_ms: float | None, read_ms: float) -> None:
        timing = messages.pack_setup("timing", round_trip_ms=round_trip_ms, read_ms=read_ms)
        for role in self._echoing:
            self._server.send(role, timing)

    def receive(self, flags: int) -> Command | None:
        role, content = self._server.receive(flags) or ("", None)
        try:
            if type(content) is bytes and role == "controller":
                sample, values, age = messages.unpack_values(content, self._inputs)
                self._heard_at[role] = perf_counter()
                if age is None:  # Of a controller that does not say, only its sensor's seat tells.
                    age = 0 if "sensor" in self._server.seats else MAX_SAMPLE
                return sample, values, age
            if content is not None:
                self._hear(role, content)
        except ProtocolError:
            self._context.recorder.count("malformed")
        return None

    def has_sensor(self) -> bool:
        return self._server.is_connected("sensor")

    def tend(self, now: float, started: float) -> None:
        """Raise RunError for a peer that has been away for the whole time-out."""
        server = self._server
        if not self._measurement:
            absent = [role for role in _ROLES if role not in server.seats]
            if absent and now - max(self._heard_at.values(), default=started) > self._timeout:
                raise RunError(server.silence_message(absent[0], ever_heard=False))
            return
        # A lockstep loop that stands still sends nothing that would show which peer is gone.
        stands_still = not self._realtime and now - self._heard_at["controller"] > self._timeout / 2
        has_sensor = self.has_sensor() if stands_still else "sensor" in server.seats
        if has_sensor:
            self._heard_at["sensor"] = now
        if now - min(self._heard_at.values()) > self._timeout:
            gone = "controller" if has_sensor else "sensor"
            raise RunError(server.silence_message(gone, ever_heard=True))

    def say_bye(self, error: str | None) -> None:
        for role in _ROLES:
            self._server.send(role, messages.pack_setup("bye", error=error))

    def _seat(self, role: str, hello: Message) -> Message:
        sample = messages.sample_number(hello.get("sample"))
        run = None if hello.get("run") is None else messages.run_id(hello["run"])
        fields = self._on_join(run, sample) | {"realtime": self._realtime} | self._timekeeping
        self._echoing = self._echoing | {role} if hello.get("echoes") else self._echoing - {role}
        self._heard_at[role] = perf_counter()
        self._context.recorder.event("peer", f"a {role} connected")
        return fields | {"ages": True} if hello.get("ages") is True else fields

    def _hear(self, role: str, content: bytes | Message) -> None:
        match role, content:
            case "controller", {"type": "echo", "number": number}:
                self.last_echo = messages.sample_number(number)
                self._heard_at[role] = perf_counter()
            case "sensor", bytes() as frame if (
                self._timekeeping.get("events") and not self._realtime
            ):
                # In lockstep, this stands in for the time that would show the sensor's silence.
                if messages.unpack_values(frame, 0)[0] == self._sample:
                    self.tick(self._sample)
            case _, {"type": "hello"}:
                if (
                    self._measurement and not self._realtime
                ):  # The loop may be waiting on this peer.
                    self._repeat_to(role)
            case _:
                raise ProtocolError("only the controller gives inputs")

    def _repeat_to(self, role: str) -> None:
        if role == "sensor":
            self._server.send(role, self._measurement)
        elif self._ticked == self._sample:
            self.tick(self._sample)
