"""The binding end of a link. It has one seat for each role, which a live peer keeps."""

import logging
from collections.abc import Callable, Sequence

import zmq

from lqglink_common.errors import InputError, ProtocolError
from lqglink_common.net.addresses import Address, parse_address
from lqglink_common.net.sockets import (
    NOBLOCK,
    SNDMORE_NOBLOCK,
    bare_send,
    discard_rest,
    new_socket,
)
from lqglink_common.node import Node
from lqglink_common.wire import messages
from lqglink_common.wire.messages import MAX_MESSAGE_BYTES, Message

_DOMAIN = "lqglink"


class Server:
    def __init__(
        self,
        node: Node,
        address: Address,
        identity: Message,
        roles: Sequence[str],
        on_join: Callable[[str, Message], Message],
    ) -> None:
        """`on_join` gets each admitted peer's role and hello, and gives the welcome's fields."""
        security = node.settings.security
        security.permit(address)
        self._node, self._identity, self._roles, self._on_join = node, identity, roles, on_join
        self.seats: dict[str, bytes] = {}  # the routing identity of each role's holder
        self._role_of: dict[bytes, str] = {}
        self._last_refusal = ""
        self._keys = {role: security.public_key(role) for role in roles if security.encrypted}
        self.socket = new_socket(node.context, zmq.ROUTER, address, node.settings.timeout)
        node.on_close.callback(self.socket.close)
        self._recv, self._send = self.socket.recv, bare_send(self.socket)
        self.socket.router_mandatory = True
        if security.encrypted:
            self._demand_keys(security.secret_key(node.role))
        try:
            self.socket.bind(str(address))
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}"
            ) from None
        node.address = parse_address(self.socket.get_string(zmq.LAST_ENDPOINT), address.port)

    def silence_message(self, role: str, ever_heard: bool) -> str:
        seconds = self._node.settings.timeout
        if ever_heard:
            return f"the {role} on {self._node.address} has been quiet for {seconds:g} s"
        hint = self._last_refusal or "start it, or check its address and keys"
        return f"no {role} joined {self._node.address} within {seconds:g} s; {hint}"

    def send(self, role: str, frame: bytes) -> bool:
        """Never blocks. False if that peer is absent or its queue is full."""
        return role in self.seats and self._send_to(self.seats[role], frame)

    def receive(self, flags: int = NOBLOCK) -> tuple[str, bytes] | None:
        """The role and frame of a seated peer's message; b"" for a peer that just joined."""
        try:
            peer = self._recv(flags)
        except zmq.Again:
            return None
        return self.hear(peer, None)

    def hear(self, peer: bytes, frame: bytes | None) -> tuple[str, bytes] | None:
        """The rest of `receive`, for a message that was begun elsewhere."""
        role = self._role_of.get(peer)
        if role is None:
            return self._meet(peer)
        try:
            frame = self._recv(NOBLOCK) if frame is None else frame
        except zmq.Again:
            frame = b""
        if 0 < len(frame) <= MAX_MESSAGE_BYTES:
            return role, frame
        discard_rest(self.socket)
        self._node.recorder.reject(frame)
        return None

    def _meet(self, peer: bytes) -> tuple[str, bytes] | None:
        if not self.socket.get(zmq.RCVMORE):  # No peer at all, but a message's surplus frame.
            self._node.recorder.reject(peer)
            return None
        frame = self.socket.recv(NOBLOCK, copy=False)
        discard_rest(self.socket)
        try:
            if frame.more or len(frame) > MAX_MESSAGE_BYTES:
                raise ProtocolError("not one frame of a lawful size")
            hello = messages.unpack_setup(frame.bytes)
            role = hello.get("role")
            if hello["type"] != "hello" or not isinstance(role, str):
                raise ProtocolError("a stranger must say hello first")
            if reason := self._objection(role, hello, frame):
                self._refuse(peer, reason)
            elif self._is_taken(role):
                self._node.recorder.count("turned_away")
                self._send_to(peer, messages.pack_setup("busy"))
            else:
                fields = self._on_join(role, hello)
                self.seats[role], self._role_of[peer] = peer, role
                welcome = messages.pack_setup(
                    "welcome", protocol=messages.PROTOCOL_VERSION, **fields
                )
                self._send_to(peer, welcome)
                return role, b""
        except ProtocolError:
            self._node.recorder.reject(frame.bytes)
        return None

    def _objection(self, role: str, hello: Message, frame: zmq.Frame) -> str | None:
        if role not in self._roles:
            return f"this address is the {self._node.role}'s, which takes no {role:.20} here"
        # Checked again here, and by role, so that no fault in the authenticator lets anyone in.
        if self._keys and _key_of(frame) != self._keys[role]:
            return f"its key is not the one in {role}.public"
        return messages.mismatch(self._node.role, self._identity, hello)

    def _refuse(self, peer: bytes, reason: str) -> None:
        reason = messages.plain_text(reason)
        self._last_refusal = f"one was refused: {reason}"
        self._node.recorder.count("refused")
        self._node.recorder.event("refused", f"refused a peer: {reason}", logging.WARNING)
        self._send_to(peer, messages.pack_setup("refused", reason=reason))

    def _is_taken(self, role: str) -> bool:
        # The probe fails at once on a closed connection, and makes a half-open one close.
        self.send(role, messages.pack_setup("probe"))
        return role in self.seats

    def _send_to(self, peer: bytes, frame: bytes) -> bool:
        try:
            self._send(peer, SNDMORE_NOBLOCK)
            self._send(frame, NOBLOCK)
        except zmq.Again:
            return False
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            if role := self._role_of.pop(peer, None):
                del self.seats[role]
                self._node.recorder.event("left", f"the {role} disconnected")
            return False
        return True

    def _demand_keys(self, secret: bytes) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        authenticator = ThreadAuthenticator(self._node.context)
        authenticator.start()
        self._node.on_close.callback(authenticator.stop)
        authenticator.configure_curve_callback(
            _DOMAIN, _KeyList(self._node, list(self._keys.values()))
        )
        self.socket.curve_secretkey = secret
        self.socket.curve_server = True
        # Without these two, ZeroMQ admits everyone should the authenticator ever stop.
        self.socket.zap_domain = _DOMAIN.encode()
        self.socket.zap_enforce_domain = True


class _KeyList:
    def __init__(self, node: Node, keys: list[bytes]) -> None:
        self._recorder, self._keys = node.recorder, keys

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._keys:
            self._recorder.count("unlisted_key")
        return key in self._keys


def _key_of(frame: zmq.Frame) -> bytes | None:
    try:
        return str(frame.get("User-Id")).encode()
    except zmq.ZMQError:
        return None
