"""The connecting end. It says hello again on every new connection, and while its seat is taken."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from time import perf_counter

import zmq
from zmq.utils.monitor import recv_monitor_message

from lqglink_common.context import NodeContext
from lqglink_common.errors import ProtocolError
from lqglink_common.packets import Resync, Sync
from lqglink_common.protocol import messages
from lqglink_common.protocol.link import (
    Bye,
    Echo,
    Incoming,
    Joined,
    Link,
    Outgoing,
    Terms,
    absence_of,
    note_refusal,
    note_rival,
    refusal,
    silence_of,
)
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES, Message
from lqglink_common.transport.addresses import Address, cannot_listen, parse_address
from lqglink_common.transport.authentication import demand_keys, key_of, present_key
from lqglink_common.transport.tcp_traffic import RESENDING, TrafficMeter
from lqglink_common.transport.zeromq import (
    NOBLOCK,
    SNDMORE_NOBLOCK,
    SOURCE,
    Frame,
    bare_send,
    discard_rest,
)

_HELLO_PERIOD = 0.25
_KEY_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Client:
    def __init__(
        self,
        context: NodeContext,
        peer: str,
        address: Address,
        hello: Callable[[], Message | None],
    ) -> None:
        """`hello` gives the fields to introduce ourselves with, or None while it is too early."""
        self.peer, self.address = peer, context.locate(address)
        self.admitted = False
        self.meter = TrafficMeter(self.address, context.security.encrypted)
        self._context, self._recorder, self._hello = context, context.recorder, hello
        self._ever_admitted = self._handshake_failed = self._turned_away = False
        self._hello_due = math.inf
        self.socket = context.new_socket(zmq.DEALER, self.address)
        self._recv, self._send = self.socket.recv, bare_send(self.socket)
        self._monitor = self.socket.get_monitor_socket(
            zmq.EVENT_CONNECTED
            | zmq.EVENT_DISCONNECTED
            | zmq.EVENT_HANDSHAKE_SUCCEEDED
            | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
            | _KEY_FAILURES
        )
        context.on_close.callback(self._close)
        if context.security.encrypted:
            present_key(context, self.socket, peer)
        self.socket.connect(str(self.address))

    def silence_message(self) -> str:
        if self._handshake_failed and not (self._turned_away or self._ever_admitted):
            return (
                f"the {self.peer} at {self.address} broke off each handshake for "
                f"{self._context.timeout:g} s; check --keys at both ends"
            )
        return silence_of(
            self._context, self.peer, self.address, self._ever_admitted, self._turned_away
        )

    def send(self, frame: bytes, setup: bool = False) -> bool:
        """Never blocks, and queues no data for a peer that is not there."""
        try:
            if self.admitted or setup:
                self._send(frame, NOBLOCK)
                return True
        except zmq.Again:
            pass
        return False

    def send_setup(self, kind: str, **fields: object) -> bool:
        frame = messages.pack_setup(kind, **fields)
        sent = self.send(frame, setup=True)
        if sent:
            self.meter.count_message(kind, len(frame))
        return sent

    def receive(self) -> bytes | Message | None:
        """Data, a set-up message to act on, or nothing."""
        try:
            frame = self._recv(NOBLOCK, False)
        except zmq.Again:
            return None
        content = frame.bytes
        try:
            if frame.more or len(content) > MAX_MESSAGE_BYTES:
                discard_rest(self.socket)
                raise ProtocolError("not one frame of a lawful size")
            return self._on_setup(content) if messages.is_setup(content) else content
        except ProtocolError:
            self._recorder.reject(content)
            return None

    def tend(self, now: float) -> None:
        while zmq.zmq_poll([(self._monitor, zmq.POLLIN)], 0):
            event = recv_monitor_message(self._monitor)
            self._on_event(event["event"], int(event["value"]))
        if now >= self._hello_due and (fields := self._hello()) is not None:
            self._hello_due = math.inf
            self.send_setup("hello", role=self._context.role, answers=True, **fields)

    def _on_event(self, event: int, value: int) -> None:
        self.meter.on_event(event, value)
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._hello_due = 0.0
        elif event == zmq.EVENT_DISCONNECTED:
            if self.admitted:
                self._recorder.event("left", f"lost the connection to the {self.peer}")
            self.admitted, self._turned_away, self._hello_due = False, False, math.inf
        elif event & _KEY_FAILURES:
            # ZeroMQ does not try again after these.
            raise self._refusal("the keys do not match; check --keys at both ends")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            self._handshake_failed = True

    def _on_setup(self, frame: bytes) -> Message | None:
        message = messages.unpack_setup(frame)
        self.meter.count_message(message["type"], len(frame))
        match message["type"]:
            case "refused":
                raise self._refusal(messages.plain_text(message.get("reason")))
            case "busy":
                if not self._turned_away:
                    note_rival(self._context, self.peer)
                self.admitted, self._turned_away = False, True
                self._hello_due = perf_counter() + _HELLO_PERIOD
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
        return refusal(self._context, self.peer, self.address, self._ever_admitted, reason)

    def _close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(None if self.admitted else 0)
        self.meter.close()


# A holder that promised answers loses a contested seat after both of these.
_MOST_UNANSWERED_PROBES = 4
_MOST_UNANSWERED_SECONDS = 2.0


@dataclass
class _Slot:
    role: str
    routing_id: bytes
    connection: int  # A peer chooses its routing id, so that alone does not prove who it is.
    answers_probes: bool
    unanswered: list[float] = field(default_factory=list)  # when each probe was sent


class Server:
    def __init__(
        self,
        context: NodeContext,
        address: Address,
        identity: Message,
        roles: Sequence[str],
        on_join: Callable[[str, Message], Message],
    ) -> None:
        """`on_join` gets each admitted peer's role and hello, and gives the welcome's fields."""
        address, security = context.locate(address), context.security
        self._context, self._recorder = context, context.recorder
        self._identity, self._roles, self._on_join = identity, roles, on_join
        self.seats: dict[str, _Slot] = {}
        self._seat_of: dict[bytes, _Slot] = {}
        self._last_refusal = ""
        self._keys = {role: security.public_key(role) for role in roles if security.encrypted}
        self.socket = context.new_socket(zmq.ROUTER, address)
        context.on_close.callback(self.socket.close)
        self._recv, self._send = self.socket.recv, bare_send(self.socket)
        self.socket.router_mandatory = self.socket.router_handover = True
        if security.encrypted:
            demand_keys(context, self.socket, list(self._keys.values()))
        self.address = context.persist(lambda: self._bind(address))

    def silence_message(self, role: str, ever_heard: bool) -> str:
        hint = None if ever_heard else self._last_refusal
        return absence_of(self._context, role, self.address, ever_heard, hint)

    def send(self, role: str, frame: bytes) -> bool:
        """Never blocks. False if that peer is absent or its queue is full."""
        return role in self.seats and self._send_to(self.seats[role].routing_id, frame)

    def is_connected(self, role: str) -> bool:
        """The probe fails at once on a closed connection, and makes a half-open one close."""
        self.send(role, messages.pack_setup("probe"))
        return role in self.seats

    def receive(self, flags: int = NOBLOCK) -> tuple[str, bytes | Message] | None:
        """A seated peer's role, and its data or set-up message: a hello if it has just joined."""
        try:
            routing_id = self._recv(flags)
        except zmq.Again:
            return None
        frame = self._recv(NOBLOCK, False)
        content = frame.bytes
        if frame.more or not 0 < len(content) <= MAX_MESSAGE_BYTES:
            discard_rest(self.socket)
            self._recorder.reject(content)
            return None
        seat = self._seat_of.get(routing_id)
        if seat is not None and (
            frame.get(SOURCE) != seat.connection
            or (self._keys and key_of(frame) != self._keys[seat.role])
        ):
            self._vacate(seat, "was replaced by a new connection")
            seat = None
        if seat is not None:
            seat.unanswered.clear()
            if not messages.is_setup(content):
                return seat.role, content
        try:
            message = messages.unpack_setup(content)
            if message["type"] == "hello":
                return self._meet(routing_id, frame, message)
            if seat is None:
                raise ProtocolError("a stranger must say hello first")
        except ProtocolError:
            self._recorder.reject(content)
            return None
        return None if message["type"] == "alive" else (seat.role, message)

    def _bind(self, address: Address) -> Address:
        try:
            self.socket.bind(str(address))
        except zmq.ZMQError as error:
            raise cannot_listen(address, error.errno, zmq.strerror(error.errno or 0)) from None
        if address.port:
            return address
        return parse_address(self.socket.get_string(zmq.LAST_ENDPOINT), 0)

    def _meet(self, routing_id: bytes, frame: Frame, hello: Message) -> tuple[str, Message] | None:
        role = hello.get("role")
        if not isinstance(role, str):
            raise ProtocolError("a hello must name a role")
        if seat := self._seat_of.get(routing_id):
            self._vacate(seat, "has started afresh")
        if reason := self._objection(role, hello, frame):
            self._refuse(routing_id, reason)
            return None
        if self._is_taken(role):
            self._recorder.count("turned_away")
            self._send_to(routing_id, messages.pack_setup("busy"))
            return None
        fields = self._on_join(role, hello)
        seat = _Slot(role, routing_id, frame.get(SOURCE), hello.get("answers") is True)
        self.seats[role] = self._seat_of[routing_id] = seat
        welcome = messages.pack_setup("welcome", protocol=messages.PROTOCOL_VERSION, **fields)
        self._send_to(routing_id, welcome)
        return role, hello

    def _objection(self, role: str, hello: Message, frame: Frame) -> str | None:
        own_role = self._context.role
        if role not in self._roles:
            return f"this address is the {own_role}'s, which takes no {role:.20} here"
        # Checked again here, and by role, so that no fault in the authenticator lets anyone in.
        if self._keys and key_of(frame) != self._keys[role]:
            return f"its key is not the one in {role}.public"
        return messages.mismatch(own_role, self._identity, hello)

    def _refuse(self, routing_id: bytes, reason: str) -> None:
        reason = messages.plain_text(reason)
        self._last_refusal = note_refusal(self._context, reason)
        self._send_to(routing_id, messages.pack_setup("refused", reason=reason))

    def _is_taken(self, role: str) -> bool:
        seat = self.seats.get(role)
        if seat is None or not seat.answers_probes:
            return self.is_connected(role)
        now, probes = perf_counter(), seat.unanswered
        if len(probes) >= _MOST_UNANSWERED_PROBES and now - probes[0] > _MOST_UNANSWERED_SECONDS:
            self._vacate(seat, "does not answer, and has lost its seat to another")
            self._send_to(seat.routing_id, messages.pack_setup("busy"))
            return False
        if len(probes) < _MOST_UNANSWERED_PROBES:
            probes.append(now)
        self.send(role, messages.pack_setup("probe", answer=True))
        return role in self.seats

    def _vacate(self, seat: _Slot, why: str) -> None:
        del self.seats[seat.role], self._seat_of[seat.routing_id]
        self._recorder.event("left", f"the {seat.role} {why}")

    def _send_to(self, routing_id: bytes, frame: bytes) -> bool:
        try:
            self._send(routing_id, SNDMORE_NOBLOCK)
            self._send(frame, NOBLOCK)
        except zmq.Again:
            return False
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            if seat := self._seat_of.get(routing_id):
                self._vacate(seat, "disconnected")
            return False
        return True


_TYPES = {Sync: "sync", Resync: "resync", Echo: "echo", Bye: "bye"}


class StreamClient(Link):
    def __init__(self, context: NodeContext, address: Address, terms: Terms) -> None:
        self._context, self._terms = context, terms
        self.client = Client(context, "controller", address, self._hello)
        self.address, self.pollable = self.client.address, self.client.socket

    @property
    def connected(self) -> bool:
        return self.client.admitted

    def send(self, message: Outgoing) -> bool:
        if isinstance(message, bytes):
            return self.client.send(message)
        return self.connected and self.client.send_setup(_TYPES[type(message)], **asdict(message))

    def receive(self) -> Incoming | None:
        try:
            match self.client.receive():
                case None:
                    return None
                case dict() as welcome if welcome["type"] == "welcome":
                    return self._on_welcome(welcome)
                case {"type": "resync", "sample": sample}:
                    return Resync(messages.sample_number(sample))
                case dict() as message if self._terms.has_device:
                    return _aside(message)
            raise ProtocolError("the controller sends nothing else")
        except ProtocolError:
            self._context.recorder.count("malformed")
            return None

    def silence_message(self) -> str:
        return self.client.silence_message()

    def tend(self, now: float) -> None:
        self.client.tend(now)

    def traffic(self) -> dict[str, int]:
        totals = self.client.meter.totals()
        if totals.get("tcp_lost_segments", 0) > 0:
            self._context.recorder.warn_once("resent", f"TCP has had to resend. {RESENDING}")
        return totals

    def _hello(self) -> Message:
        return self._terms.identity | _device_fields(self._terms, self.run)

    def _on_welcome(self, welcome: Message) -> Joined:
        # A controller from before there were devices does not object by itself.
        own = {"device": self._terms.has_device}
        if reason := messages.mismatch("sensor", own, welcome | {"role": "controller"}):
            raise refusal(self._context, "controller", self.address, False, reason)
        return _joined(welcome)


class StreamServer(Link):
    def __init__(self, context: NodeContext, address: Address, terms: Terms) -> None:
        identity = terms.identity | {"device": terms.has_device}
        self.server = Server(
            context, address, identity, ["sensor"], lambda *_: _device_fields(terms, self.run)
        )
        self._recorder, self._ever_joined = context.recorder, False
        self.address, self.pollable = self.server.address, self.server.socket

    @property
    def connected(self) -> bool:
        return "sensor" in self.server.seats

    def send(self, message: Outgoing) -> bool:
        if not isinstance(message, bytes):
            message = messages.pack_setup(_TYPES[type(message)], **asdict(message))
        return self.server.send("sensor", message)

    def receive(self) -> Incoming | None:
        _, message = self.server.receive() or (None, None)
        if not isinstance(message, dict):
            return message
        try:
            match message:
                case {"type": "hello"}:
                    self._ever_joined = True
                    return _joined(message)
                case {"type": "sync", "packet": packet}:
                    return Sync(messages.sample_number(packet))
            return _aside(message)
        except ProtocolError:
            self._recorder.count("malformed")
            return None

    def silence_message(self) -> str:
        return self.server.silence_message("sensor", self._ever_joined)


def _device_fields(terms: Terms, run: str) -> Message:
    return {"device": True, "run": run or None} if terms.has_device else {}


def _joined(message: Message) -> Joined:
    has_name = message.get("device") is True and message.get("run") is not None
    return Joined(messages.run_id(message["run"]) if has_name else "")


def _aside(message: Message) -> Echo | Bye:
    match message:
        case {"type": "echo", "number": number}:
            return Echo(messages.sample_number(number))
        case {"type": "bye", "failed": bool(failed)}:
            return Bye(failed)
    raise ProtocolError("an unknown message")
