"""The binding end of a connection. It has one seat for each role, which a live peer keeps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter

import zmq

from lqglink_common.errors import ProtocolError
from lqglink_common.net.absence import absence_of, note_refusal
from lqglink_common.net.addresses import Address, cannot_listen, parse_address
from lqglink_common.net.authentication import demand_keys, key_of
from lqglink_common.net.sockets import (
    NOBLOCK,
    SNDMORE_NOBLOCK,
    SOURCE,
    Frame,
    bare_send,
    discard_rest,
)
from lqglink_common.net.station import Station
from lqglink_common.wire import messages
from lqglink_common.wire.messages import MAX_MESSAGE_BYTES, Message

# A holder that promised answers loses a contested seat after both of these.
_MOST_UNANSWERED_PROBES = 4
_MOST_UNANSWERED_SECONDS = 2.0


@dataclass
class _Seat:
    role: str
    routing_id: bytes
    connection: int  # A peer chooses its routing id, so that alone does not prove who it is.
    answers_probes: bool
    unanswered: list[float] = field(default_factory=list)  # when each probe was sent


class Server:
    def __init__(
        self,
        station: Station,
        address: Address,
        identity: Message,
        roles: Sequence[str],
        on_join: Callable[[str, Message], Message],
    ) -> None:
        """`on_join` gets each admitted peer's role and hello, and gives the welcome's fields."""
        address, security = station.locate(address), station.security
        self._station, self._recorder = station, station.recorder
        self._identity, self._roles, self._on_join = identity, roles, on_join
        self.seats: dict[str, _Seat] = {}
        self._seat_of: dict[bytes, _Seat] = {}
        self._last_refusal = ""
        self._keys = {role: security.public_key(role) for role in roles if security.encrypted}
        self.socket = station.new_socket(zmq.ROUTER, address)
        station.on_close.callback(self.socket.close)
        self._recv, self._send = self.socket.recv, bare_send(self.socket)
        self.socket.router_mandatory = self.socket.router_handover = True
        if security.encrypted:
            demand_keys(station, self.socket, list(self._keys.values()))
        self.address = station.persist(lambda: self._bind(address))

    def silence_message(self, role: str, ever_heard: bool) -> str:
        hint = None if ever_heard else self._last_refusal
        return absence_of(self._station, role, self.address, ever_heard, hint)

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
        seat = _Seat(role, routing_id, frame.get(SOURCE), hello.get("answers") is True)
        self.seats[role] = self._seat_of[routing_id] = seat
        welcome = messages.pack_setup("welcome", protocol=messages.PROTOCOL_VERSION, **fields)
        self._send_to(routing_id, welcome)
        return role, hello

    def _objection(self, role: str, hello: Message, frame: Frame) -> str | None:
        own_role = self._station.role
        if role not in self._roles:
            return f"this address is the {own_role}'s, which takes no {role:.20} here"
        # Checked again here, and by role, so that no fault in the authenticator lets anyone in.
        if self._keys and key_of(frame) != self._keys[role]:
            return f"its key is not the one in {role}.public"
        return messages.mismatch(own_role, self._identity, hello)

    def _refuse(self, routing_id: bytes, reason: str) -> None:
        reason = messages.plain_text(reason)
        self._last_refusal = note_refusal(self._station, reason)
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

    def _vacate(self, seat: _Seat, why: str) -> None:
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
