"""The plant's two links: measurements and ticks go out, and inputs come back.

The plant is the server of both. It also keeps the time for the sensor and the controller.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import Protocol

import msgpack

from lqglink_common.design import Design
from lqglink_common.errors import ProtocolError, RunError
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.protocol import messages
from lqglink_common.protocol.link import Arrival, Endpoint
from lqglink_common.protocol.messages import Message
from lqglink_common.protocol.set_point_messages import checked_values
from lqglink_common.protocol.stream import Client, Server
from lqglink_common.reference_tracking import Values

PLANT_PEERS = ("controller", "sensor")

Command = tuple[int, list[float], int]  # its sample, the input, and its newest measurement's age


class PlantPeer(Protocol):
    """The node that holds a `PlantClient`."""

    next_sample: int
    finished: bool

    def begin_record(self, run: str, realtime: bool, sample: int) -> None: ...

    def record_timings(self, **figures: float | None) -> None: ...


class PlantClient:
    """The sensor's or the controller's end."""

    def __init__(
        self,
        endpoint: Endpoint,
        node: PlantPeer,
        design: Design,
        identity: Message,
    ) -> None:
        self.may_join = self.joined = self.has_begun = self.realtime = False
        self.heard_at = 0.0
        self.tracking: Message | None = None  # its set-point and limits, if it takes changes
        self.on_welcome: Callable[[int, float], None] = lambda sample, now: None
        self.on_echo: Callable[[int, float], object] = lambda number, now: self.send_echo(number)
        self._endpoint, self._node = endpoint, node
        is_controller = endpoint.role == "controller"
        self._width = 0 if is_controller else design.model.outputs
        self._dt = design.model.dt or 0.0
        self._run: str | None = None
        self._sample, self._sends_ages = 0, False
        self._pack = msgpack.Packer().pack
        self._timekeeping = messages.timekeeping(design)
        self._fields = identity | {"interval": design.packet_interval, "echoes": True}
        self._fields |= self._timekeeping | {"ages" if is_controller else "missing": True}
        self._client = Client(endpoint, "plant", self._hello)

    @property
    def connected(self) -> bool:
        return self.joined and self._client.admitted

    def present_sample(self, now: float) -> int:
        """The plant's sample number, carried forward by our own clock since we last heard it."""
        if not self.realtime:
            return self._sample
        return self._sample + int((now - self.heard_at) / self._dt)

    def set_sample(self, sample: int, now: float) -> None:
        """The plant is at this sample, as it has said itself or as a packet shows."""
        self._sample, self.heard_at, self.has_begun = sample, now, True

    def send_input(self, sample: int, values: list[float], age: int) -> None:
        message = (sample, values, age) if self._sends_ages else (sample, values)
        self._client.send(self._pack(message))

    def send_echo(self, number: int) -> None:
        self._client.send_setup("echo", number=number)

    def send_set_point(self, sample: int, values: Values) -> None:
        if self.connected and self.tracking is not None:
            self._client.send_setup("set_point", sample=sample, values=values)

    def send_silence(self, sample: int) -> None:
        self._client.send(self._pack((sample, ())))

    def receive(self, arrival: Arrival, now: float) -> tuple[int, list[float]] | None:
        """A measurement or a tick, with its sample."""
        message = self._client.receive(arrival[0], now)
        try:
            if type(message) is bytes and self.joined:
                sample, values, _ = messages.unpack_values(message, self._width, self._width > 0)
                self.set_sample(sample, now)
                return sample, values
            if isinstance(message, dict):
                self._on_setup(message, now)
            elif message is not None:
                raise ProtocolError("data before the welcome")
        except ProtocolError:
            self._endpoint.log.count("malformed")
        return None

    def tend(self, now: float) -> None:
        client = self._client
        client.tend(now)
        waited = now - self.heard_at - (self._dt if self.realtime else 0)
        if self.may_join and waited > self._endpoint.timeout:
            if client.admitted and not self.has_begun and not self._node.next_sample:
                other = "controller" if self._endpoint.role == "sensor" else "sensor"
                raise RunError(f"{client.silence_message()}; it may be waiting for the {other}")
            raise RunError(client.silence_message())

    def traffic(self) -> dict[str, int]:
        """The bytes in IP packets, where the system counts them."""
        port = self._endpoint.port
        totals = Counter(port.traffic())
        size = sum(totals[f"tcp_{part}_bytes"] for part in ("stream", "resent", "header"))
        return {f"{'remote' if port.is_remote else 'local'}_plant_bytes": size} if size else {}

    def _hello(self, now: float) -> Message | None:
        if not self.may_join:
            return None
        # From these two, a plant that was restarted takes up the run where it now stands.
        reached = self.present_sample(now) + 1 if self.has_begun else 0
        return self._fields | {"run": self._run, "sample": max(self._node.next_sample, reached)}

    def _on_setup(self, message: Message, now: float) -> None:
        if message["type"] == "welcome":
            self._join(message, now)
        elif message["type"] == "echo":
            self.heard_at = now
            self.on_echo(messages.sample_number(message.get("number")), now)
        elif message["type"] == "timing":
            round_trip, read = message.get("round_trip_ms"), message.get("read_ms")
            if not isinstance(round_trip, float | None) or not isinstance(read, float):
                raise ProtocolError("not times")
            self._node.record_timings(round_trip_ms=round_trip, read_ms=read)
        elif message["type"] == "bye":
            if message.get("error"):
                raise RunError(f"the plant stopped: {messages.plain_text(message['error'])}")
            self._node.finished = True
        else:
            raise ProtocolError("an unknown message")

    def _join(self, welcome: Message, now: float) -> None:
        run, address = messages.run_id(welcome.get("run")), self._endpoint.port.address
        self._sample, self.heard_at = messages.sample_number(welcome.get("sample")), now
        if any(welcome.get(key) != value for key, value in self._timekeeping.items()):
            raise RunError(
                f"the plant at {address} does not say that it keeps the time of a "
                f"design with {' and '.join(self._timekeeping)}"
            )
        self._sends_ages, tracking = welcome.get("ages") is True, welcome.get("tracking")
        self.tracking = tracking if isinstance(tracking, dict) else None
        if not self.joined:
            self._run, self.realtime, self.joined = run, welcome.get("realtime") is True, True
            if self.realtime and not self._dt:
                raise RunError("the plant runs in real time, but the design has no dt")
            self._node.begin_record(run, self.realtime, self._sample)
        elif run != self._run:
            raise RunError(f"the plant at {address} has begun another run")
        self.on_welcome(self._sample, now)


class PlantServer:
    """The plant's end of both links."""

    def __init__(
        self,
        endpoint: Endpoint,
        design: Design,
        identity: Message,
        realtime: bool,
        on_join: Callable[[str | None, int], Message],
    ) -> None:
        """`on_join` gets the run and sample that a peer is at, and gives the plant's own."""
        self.on_echo: Callable[[int, float], object] = lambda number, now: None
        self.on_set_point: Callable[[int, Values], None] = lambda sample, values: None
        self._tracked = len(design.model.track or ())
        self._log, self._realtime, self._on_join = endpoint.log, realtime, on_join
        self._timekeeping, self._inputs = messages.timekeeping(design), design.model.inputs
        self._echoing: set[str] = set()
        self._ticked = self._unread = -1  # the last sample that had a tick, and no reading
        self._takes_missing = False  # whether the sensor can be told that there is no reading
        self._timeout = endpoint.timeout + (design.model.dt or 0.0) * realtime
        self._pack = msgpack.Packer().pack
        self._sample, self._measurement = 0, b""  # the last that was sent
        self._heard_at: dict[str, float] = {}
        self._server = Server(endpoint, identity, PLANT_PEERS, self._admit)

    @property
    def has_both_peers(self) -> bool:
        return len(self._server.slots) == len(PLANT_PEERS)

    def has_sensor(self) -> bool:
        return self._server.is_connected("sensor")

    def send_measurement(self, sample: int, reading: list[float]) -> bool:
        """False if the sensor hears nothing, because it cannot take a reading that is missing."""
        is_missing = math.isnan(reading[0])
        self._sample = sample
        self._measurement = self._pack((sample, None if is_missing else reading))
        if is_missing:
            self._unread = sample
            if not self._takes_missing:
                return False
        self._server.send("sensor", self._measurement)
        return True

    def tick(self, sample: int) -> None:
        """Tell the controller to act without a packet, which would have told it the time."""
        self._ticked = sample
        self._server.send("controller", self._pack((sample, ())))

    def passes_echoes(self, role: str) -> bool:
        """Whether an echo that is sent to this peer would come back."""
        return self._echoing >= {role, "controller"}

    def send_echo(self, role: str, number: int) -> None:
        self._server.send(role, messages.pack_setup("echo", number=number))

    def share_timing(self, round_trip_ms: float | None, read_ms: float) -> None:
        timing = messages.pack_setup("timing", round_trip_ms=round_trip_ms, read_ms=read_ms)
        for role in sorted(self._echoing):
            self._server.send(role, timing)

    def say_bye(self, error: str | None) -> None:
        for role in PLANT_PEERS:
            self._server.send(role, messages.pack_setup("bye", error=error))

    def receive(self, arrival: Arrival, now: float) -> Command | None:
        role, content = self._server.receive(arrival, now)
        try:
            if type(content) is bytes and role == "controller":
                sample, values, age = messages.unpack_values(content, self._inputs)
                self._heard_at[role] = now
                if age is None:  # Of a controller that does not say, only its sensor's slot tells.
                    age = 0 if "sensor" in self._server.slots else MAX_SAMPLE
                return sample, values, age
            if content is not None:
                self._on_other(role, content, now)
        except ProtocolError:
            self._log.count("malformed")
        return None

    def tend(self, now: float, started: float) -> None:
        """Raise RunError for a peer that has been away for the whole time-out."""
        server = self._server
        if not self._measurement:
            absent = [role for role in PLANT_PEERS if role not in server.slots]
            if absent and now - max([started, *self._heard_at.values()]) > self._timeout:
                raise RunError(server.silence_message(absent[0], ever_heard=False))
            return
        # A lockstep loop that stands still sends nothing that would show which peer is gone.
        stands_still = not self._realtime and now - self._heard_at["controller"] > self._timeout / 2
        has_sensor = self.has_sensor() if stands_still else "sensor" in server.slots
        if has_sensor:
            self._heard_at["sensor"] = now
        if now - min(self._heard_at.values()) > self._timeout:
            gone = "controller" if has_sensor else "sensor"
            raise RunError(server.silence_message(gone, ever_heard=True))

    def _admit(self, role: str, hello: Message, now: float) -> Message:
        sample = messages.sample_number(hello.get("sample"))
        run = None if hello.get("run") is None else messages.run_id(hello["run"])
        fields = self._on_join(run, sample) | {"realtime": self._realtime} | self._timekeeping
        self._echoing = self._echoing | {role} if hello.get("echoes") else self._echoing - {role}
        if role == "sensor":
            self._takes_missing = hello.get("missing") is True
        self._heard_at[role] = now
        self._log.event("peer", f"a {role} connected")
        return fields | {"ages": True} if hello.get("ages") is True else fields

    def _on_other(self, role: str, content: bytes | Message, now: float) -> None:
        in_lockstep = not self._realtime
        may_be_silent = self._timekeeping.get("events") or self._unread == self._sample
        match role, content:
            case "controller", {"type": "echo", "number": number}:
                self._heard_at[role] = now
                self.on_echo(messages.sample_number(number), now)
            case "controller", {"type": "set_point", "sample": sample, "values": given}:
                if len(values := checked_values(given)) not in (0, self._tracked):
                    raise ProtocolError("not a set-point of this design")
                self.on_set_point(messages.sample_number(sample), values)
            case "sensor", bytes() as silence if in_lockstep and may_be_silent:
                # This stands in for the time that would show the sensor's silence.
                if messages.unpack_values(silence, 0)[0] == self._sample:
                    self.tick(self._sample)
            case _, {"type": "hello"}:
                if in_lockstep and self._measurement:  # The loop may be waiting on this peer.
                    self._retransmit_to(role)
            case _:
                raise ProtocolError("only the controller gives inputs")

    def _retransmit_to(self, role: str) -> None:
        if role == "sensor":
            self._server.send(role, self._measurement)
        elif self._ticked == self._sample:
            self.tick(self._sample)
