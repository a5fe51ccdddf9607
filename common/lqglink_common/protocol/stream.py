"""The protocol over a reliable transport, such as ZeroMQ: a hello, a welcome, and then messages.

`Client` and `Server` hold the handshake, which the plant's two links use as well. `StreamClient`
and `StreamServer` put the measured link on top of it.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from lqglink_common.errors import ProtocolError
from lqglink_common.packets import Resync, Sync
from lqglink_common.protocol import messages
from lqglink_common.protocol.link import (
    Arrival,
    Bye,
    Echo,
    Endpoint,
    Incoming,
    Joined,
    Link,
    LinkSettings,
    Outgoing,
)
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES, SETUP_MARKERS, Message
from lqglink_common.protocol.set_point_messages import SetPointMessage, from_fields

_HELLO_PERIOD = 0.25
# A peer that promised to answer probes loses a contested slot after both of these.
_MOST_UNANSWERED_PROBES = 4
_MOST_UNANSWERED_SECONDS = 2.0

_TYPES = {Sync: "sync", Resync: "resync", Echo: "echo", Bye: "bye", SetPointMessage: "set_point"}


class Client:
    """It says hello again on every new connection, and for as long as its peer slot is taken."""

    def __init__(
        self, endpoint: Endpoint, peer: str, hello: Callable[[float], Message | None]
    ) -> None:
        """`hello` gives the fields to introduce ourselves with, or None while it is too early."""
        self.admitted = False
        self._endpoint, self._port, self._peer, self._hello = endpoint, endpoint.port, peer, hello
        self._ever_admitted = self._turned_away = self._has_synced = False
        self._connection: int | None = None  # the number of the one that is up
        self._hello_due = math.inf
        self._totals: Counter[str] = Counter(setup_bytes=0, resync_bytes=0)

    def send(self, data: bytes) -> bool:
        """No data is queued for a peer that is not there."""
        return self.admitted and self._port.send(data) > 0

    def send_setup(self, kind: str, **fields: object) -> bool:
        message = messages.pack_setup(kind, **fields)
        if sent := self._port.send(message) > 0:
            self._count_setup(kind, len(message))
        return sent

    def receive(self, content: bytes, now: float) -> bytes | Message | None:
        """Data, a set-up message to act on, or nothing."""
        try:
            if not 0 < len(content) <= MAX_MESSAGE_BYTES:
                raise ProtocolError("not a message of a lawful size")
            return self._on_setup(content, now) if content[0] in SETUP_MARKERS else content
        except ProtocolError:
            self._endpoint.log.count(_fault_of(content))
            return None

    def tend(self, now: float) -> None:
        port = self._port
        if port.has_wrong_keys:
            raise self._refusal("the keys do not match; check --keys at both ends")
        if new := port.connections - self._totals["connections"]:
            self._totals["connections"] += new
            self._count(new * port.handshake_bytes)
        if (connection := port.connections if port.is_connected else None) != self._connection:
            self._on_new_connection(connection)
        if now >= self._hello_due and (fields := self._hello(now)) is not None:
            self._hello_due = math.inf
            self.send_setup("hello", role=self._endpoint.role, answers=True, **fields)

    def silence_message(self) -> str:
        endpoint, trouble = self._endpoint, self._port.trouble
        if trouble and not (self._turned_away or self._ever_admitted):
            return (
                f"the {self._peer} at {self._port.address} {trouble} for {endpoint.timeout:g} s; "
                "check --keys at both ends"
            )
        return endpoint.silence_of_server(self._peer, self._ever_admitted, self._turned_away)

    def traffic(self) -> dict[str, int]:
        """Totals for both directions."""
        return dict(self._totals) | self._port.traffic()

    def _on_new_connection(self, connection: int | None) -> None:
        if self.admitted:
            self._endpoint.log.event("left", f"lost the connection to the {self._peer}")
        self._connection, self.admitted, self._turned_away = connection, False, False
        self._hello_due = math.inf if connection is None else -math.inf

    def _on_setup(self, content: bytes, now: float) -> Message | None:
        message = messages.unpack_setup(content)
        self._count_setup(message["type"], len(content))
        match message["type"]:
            case "refused":
                raise self._refusal(messages.plain_text(message.get("reason")))
            case "busy":
                if not self._turned_away:
                    self._endpoint.log_busy(self._peer)
                self.admitted, self._turned_away = False, True
                self._hello_due = now + _HELLO_PERIOD
                return None
            case "probe":
                if message.get("answer") is True:
                    self.send_setup("alive")
                return None
            case "welcome":
                if message.get("protocol") != messages.PROTOCOL_VERSION:
                    raise self._refusal("mismatch in the protocol version")
                self.admitted = self._ever_admitted = True
                self._turned_away = False
        return message

    def _refusal(self, reason: str) -> Exception:
        return self._endpoint.refusal_by(self._peer, self._ever_admitted, reason)

    def _count_setup(self, kind: str, size: int) -> None:
        if kind == "set_point":
            self._totals["set_point_bytes"] += self._port.wire_bytes(size)
        else:
            self._count(self._port.wire_bytes(size), kind in ("echo", "bye"))
        self._totals["messages"] += 1
        self._has_synced = self._has_synced or kind == "sync"

    def _count(self, size: int, is_setup: bool = False) -> None:
        """Echoes, byes and all up to the first sync are set-up. The rest is resynchronisation."""
        self._totals["resync_bytes" if self._has_synced and not is_setup else "setup_bytes"] += size


@dataclass
class _PeerSlot:
    role: str
    # The peer's address and then its connection. A peer chooses the first, so it proves nothing.
    origin: tuple[Any, ...]
    answers_probes: bool
    unanswered: list[float] = field(default_factory=list)  # when each probe was sent


class Server:
    """It has one peer slot for each role, which a live peer keeps."""

    def __init__(
        self,
        endpoint: Endpoint,
        identity: Message,
        roles: Sequence[str],
        on_join: Callable[[str, Message, float], Message],
    ) -> None:
        """`on_join` gets each admitted peer's role and hello, and gives the welcome's fields."""
        self.slots: dict[str, _PeerSlot] = {}
        self._endpoint, self._port, self._log = endpoint, endpoint.port, endpoint.log
        self._identity, self._roles, self._on_join = identity, roles, on_join
        self._slot_at: dict[Any, _PeerSlot] = {}  # by address
        self._last_refusal = ""

    def send(self, role: str, message: bytes) -> bool:
        """False if that peer is absent or its queue is full."""
        return role in self.slots and self._send_to(self.slots[role].origin, message)

    def is_connected(self, role: str) -> bool:
        """The probe fails at once on a closed connection, and makes a half-open one close."""
        self.send(role, messages.pack_setup("probe"))
        return role in self.slots

    def receive(self, arrival: Arrival, now: float) -> tuple[str, bytes | Message | None]:
        """An admitted peer's role, and its data or set-up message. A hello means it is new."""
        content, origin, _ = arrival
        try:
            if not 0 < len(content) <= MAX_MESSAGE_BYTES:
                raise ProtocolError("not a message of a lawful size")
            slot = self._slot_at.get(origin[0])
            if slot is not None and slot.origin != origin:
                self._vacate(slot, "was replaced by a new connection")
                slot = None
            if slot is not None:
                slot.unanswered.clear()
                if content[0] not in SETUP_MARKERS:
                    return slot.role, content
            message = messages.unpack_setup(content)
            if message["type"] == "hello":
                return self._on_hello(origin, message, now)
            if slot is None:
                raise ProtocolError("a stranger must say hello first")
        except ProtocolError:
            self._log.count(_fault_of(content))
            return "", None
        return slot.role, None if message["type"] == "alive" else message

    def silence_message(self, role: str, ever_heard: bool) -> str:
        hint = None if ever_heard else self._last_refusal
        return self._endpoint.silence_of_client(role, ever_heard, hint)

    def _on_hello(self, origin: Any, hello: Message, now: float) -> tuple[str, Message | None]:
        role = hello.get("role")
        if not isinstance(role, str):
            raise ProtocolError("a hello must name a role")
        if slot := self._slot_at.get(origin[0]):
            self._vacate(slot, "has started afresh")
        if reason := self._objection(role, hello, origin):
            reason = messages.plain_text(reason)
            self._last_refusal = self._endpoint.log_refusal(reason)
            self._send_to(origin, messages.pack_setup("refused", reason=reason))
            return role, None
        if self._is_taken(role, now):
            self._log.count("turned_away")
            self._send_to(origin, messages.pack_setup("busy"))
            return role, None
        fields = self._on_join(role, hello, now)
        slot = _PeerSlot(role, origin, hello.get("answers") is True)
        self.slots[role] = self._slot_at[origin[0]] = slot
        welcome = messages.pack_setup("welcome", protocol=messages.PROTOCOL_VERSION, **fields)
        self._send_to(origin, welcome)
        return role, hello

    def _objection(self, role: str, hello: Message, origin: Any) -> str | None:
        own_role = self._endpoint.role
        if role not in self._roles:
            return f"this address is the {own_role}'s, which takes no {role:.20} here"
        # Checked again here, and by role, so that no fault in the authenticator lets anyone in.
        if not self._port.holds_key(origin, role):
            return f"its key is not the one in {role}.public"
        return messages.mismatch(own_role, self._identity, hello)

    def _is_taken(self, role: str, now: float) -> bool:
        slot = self.slots.get(role)
        if slot is None or not slot.answers_probes:
            return self.is_connected(role)
        probes = slot.unanswered
        if len(probes) >= _MOST_UNANSWERED_PROBES and now - probes[0] > _MOST_UNANSWERED_SECONDS:
            self._vacate(slot, "does not answer, and has lost its peer slot to another")
            self._send_to(slot.origin, messages.pack_setup("busy"))
            return False
        if len(probes) < _MOST_UNANSWERED_PROBES:
            probes.append(now)
        self.send(role, messages.pack_setup("probe", answer=True))
        return role in self.slots

    def _vacate(self, slot: _PeerSlot, why: str) -> None:
        del self.slots[slot.role], self._slot_at[slot.origin[0]]
        self._log.event("left", f"the {slot.role} {why}")

    def _send_to(self, origin: Any, message: bytes) -> bool:
        try:
            return self._port.send(message, origin) > 0
        except ConnectionError:
            if slot := self._slot_at.get(origin[0]):
                self._vacate(slot, "disconnected")
            return False


class StreamClient(Link):
    """The sensor's end of the measured link."""

    def __init__(self, endpoint: Endpoint, settings: LinkSettings) -> None:
        super().__init__(endpoint, settings)
        self._client = Client(endpoint, "controller", self._hello)

    @property
    def connected(self) -> bool:
        return self._client.admitted

    def send(self, message: Outgoing, now: float) -> bool:
        if isinstance(message, bytes):
            return self._client.send(message)
        return self.connected and self._client.send_setup(_TYPES[type(message)], **_fields(message))

    def receive(self, arrival: Arrival, now: float) -> Incoming | None:
        try:
            match self._client.receive(arrival[0], now):
                case None:
                    return None
                case dict() as welcome if welcome["type"] == "welcome":
                    return self._on_welcome(welcome)
                case {"type": "resync", "sample": sample}:
                    return Resync(messages.sample_number(sample))
                case dict() as message if message["type"] == "set_point":
                    return from_fields(message)
                case dict() as message if self._settings.has_device:
                    return _echo_or_bye(message)
            raise ProtocolError("the controller sends nothing else")
        except ProtocolError:
            self._log.count("malformed")
            return None

    def tend(self, now: float) -> None:
        self._client.tend(now)

    def silence_message(self) -> str:
        return self._client.silence_message()

    def traffic(self) -> dict[str, int]:
        return self._client.traffic()

    def _hello(self, now: float) -> Message:
        return self._settings.identity | _device_fields(self._settings, self.run)

    def _on_welcome(self, welcome: Message) -> Joined:
        # A controller from before there were devices does not object by itself.
        own = {"device": self._settings.has_device}
        if reason := messages.mismatch("sensor", own, welcome | {"role": "controller"}):
            raise self._endpoint.refusal_by("controller", False, reason)
        return _joined(welcome)


class StreamServer(Link):
    """The controller's end of the measured link."""

    def __init__(self, endpoint: Endpoint, settings: LinkSettings) -> None:
        super().__init__(endpoint, settings)
        identity = settings.identity | {"device": settings.has_device}
        self._server = Server(
            endpoint, identity, ["sensor"], lambda *_: _device_fields(settings, self.run)
        )
        self._ever_joined = False

    @property
    def connected(self) -> bool:
        return "sensor" in self._server.slots

    def send(self, message: Outgoing, now: float) -> bool:
        if not isinstance(message, bytes):
            message = messages.pack_setup(_TYPES[type(message)], **_fields(message))
        return self._server.send("sensor", message)

    def receive(self, arrival: Arrival, now: float) -> Incoming | None:
        message = self._server.receive(arrival, now)[1]
        if not isinstance(message, dict):
            return message
        try:
            match message:
                case {"type": "hello"}:
                    self._ever_joined = True
                    return _joined(message)
                case {"type": "sync", "packet": packet}:
                    return Sync(messages.sample_number(packet))
                case {"type": "set_point"}:
                    return from_fields(message)
            return _echo_or_bye(message)
        except ProtocolError:
            self._log.count("malformed")
            return None

    def silence_message(self) -> str:
        return self._server.silence_message("sensor", self._ever_joined)


def _fault_of(content: bytes) -> str:
    return "oversized" if len(content) > MAX_MESSAGE_BYTES else "malformed"


def _fields(message: Sync | Resync | Echo | Bye | SetPointMessage) -> Message:
    return message.fields() if isinstance(message, SetPointMessage) else asdict(message)


def _device_fields(settings: LinkSettings, run: str) -> Message:
    return {"device": True, "run": run or None} if settings.has_device else {}


def _joined(message: Message) -> Joined:
    has_name = message.get("device") is True and message.get("run") is not None
    return Joined(messages.run_id(message["run"]) if has_name else "")


def _echo_or_bye(message: Message) -> Echo | Bye:
    match message:
        case {"type": "echo", "number": number}:
            return Echo(messages.sample_number(number))
        case {"type": "bye", "failed": bool(failed)}:
            return Bye(failed)
    raise ProtocolError("an unknown message")
