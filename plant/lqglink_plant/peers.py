"""The plant's side of its two links: measurements and ticks go out, and inputs come in."""

from collections.abc import Callable
from time import perf_counter

import msgpack

from lqglink_common.errors import ProtocolError, RunError
from lqglink_common.net.addresses import Address
from lqglink_common.net.server import Server
from lqglink_common.net.station import Station
from lqglink_common.node import NodeSettings
from lqglink_common.wire import messages
from lqglink_common.wire.messages import Message
from lqglink_common.wire.packets import MAX_SAMPLE

_ROLES = ("controller", "sensor")

Command = tuple[int, list[float], int]  # its sample, the input, and its newest measurement's age


class Peers:
    def __init__(
        self,
        station: Station,
        address: Address,
        settings: NodeSettings,
        realtime: bool,
        on_join: Callable[[str | None, int], Message],
    ) -> None:
        """`on_join` gets the run and sample that a peer is at, and gives the plant's own."""
        self._station, self._realtime, self._on_join = station, realtime, on_join
        design = settings.design
        self._timekeeping, self._inputs = messages.timekeeping(design), design.model.inputs
        self.last_echo: int | None = None
        self._echoing: set[str] = set()
        self._ticked = -1
        self._timeout = station.timeout + (design.model.dt or 0.0) * realtime
        self._pack = msgpack.Packer().pack
        self._sample, self._measurement = 0, b""  # the last that was sent
        self._heard_at: dict[str, float] = {}
        self._server = Server(station, address, settings.identity(), _ROLES, self._seat)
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
            self._station.recorder.count("malformed")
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
        self._station.recorder.event("peer", f"a {role} connected")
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
