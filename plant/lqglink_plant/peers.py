"""The plant's side of its two links: measurements and ticks go out, and inputs come in."""

from collections.abc import Callable
from time import perf_counter

import msgpack

from lqglink_common.design import Design
from lqglink_common.errors import ProtocolError, RunError
from lqglink_common.net.addresses import Address
from lqglink_common.net.server import Server
from lqglink_common.net.station import Station
from lqglink_common.wire import messages
from lqglink_common.wire.messages import Message
from lqglink_common.wire.packets import MAX_SAMPLE, is_due

_ROLES = ("controller", "sensor")

Command = tuple[int, list[float], int]  # its sample, the input, and its newest measurement's age


class Peers:
    def __init__(
        self,
        station: Station,
        address: Address,
        design: Design,
        seed: int,
        realtime: bool,
        on_join: Callable[[str | None, int], Message],
    ) -> None:
        """`on_join` gets the run and sample that a peer is at, and gives the plant's own."""
        self._station, self._realtime, self._on_join = station, realtime, on_join
        self._interval, self._inputs = design.packet_interval, design.model.inputs
        self._timeout = station.timeout + (design.model.dt or 0.0) * realtime
        self._pack = msgpack.Packer().pack
        self._sample, self._measurement = 0, b""  # the last that was sent
        self._heard_at: dict[str, float] = {}
        self._server = Server(station, address, messages.identity(design, seed), _ROLES, self._seat)
        self.address, self.socket = self._server.address, self._server.socket

    @property
    def are_ready(self) -> bool:
        return len(self._server.seats) == len(_ROLES)

    def send_measurement(self, sample: int, reading: list[float]) -> bool:
        """Whether a packet should now tell the controller the time. If not, a tick has."""
        self._sample, self._measurement = sample, self._pack((sample, reading))
        self._server.send("sensor", self._measurement)
        if is_due(self._interval, sample):
            return True
        self.tick()
        return False

    def tick(self) -> None:
        """Tell the controller to act without a packet."""
        self._server.send("controller", self._pack((self._sample, ())))

    def receive(self, flags: int) -> Command | None:
        role, content = self._server.receive(flags) or ("", None)
        try:
            if type(content) is bytes and role == "controller":
                sample, values, age = messages.unpack_values(content, self._inputs)
                self._heard_at[role] = perf_counter()
                if age is None:  # Of a controller that does not say, only its sensor's seat tells.
                    age = 0 if "sensor" in self._server.seats else MAX_SAMPLE
                return sample, values, age
            if isinstance(content, dict) and content["type"] == "hello":
                self._bring_up_to_date(role)
            elif content is not None:
                raise ProtocolError("only the controller gives inputs")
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
        fields = self._on_join(run, sample) | {"realtime": self._realtime}
        self._heard_at[role] = perf_counter()
        self._station.recorder.event("peer", f"a {role} connected")
        return fields | {"ages": True} if hello.get("ages") is True else fields

    def _bring_up_to_date(self, role: str) -> None:
        """A lockstep loop may be waiting on the peer that has just joined."""
        if self._measurement and not self._realtime:
            if role == "sensor":
                self._server.send(role, self._measurement)
            elif not is_due(self._interval, self._sample):
                self.tick()
