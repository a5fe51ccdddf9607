"""The connecting end of a link. It says hello again on every new connection."""

import math
from collections.abc import Callable
from time import perf_counter

import zmq
from zmq.utils.monitor import recv_monitor_message

from lqglink_common.errors import InputError, ProtocolError, RunError
from lqglink_common.net.addresses import Address
from lqglink_common.net.sockets import NOBLOCK, bare_send, new_socket
from lqglink_common.net.traffic import TrafficMeter
from lqglink_common.node import Node
from lqglink_common.wire import messages
from lqglink_common.wire.messages import MAX_MESSAGE_BYTES, Message

_HELLO_PERIOD = 0.25
# Long enough for the server to find that the last holder of our seat is dead.
_BUSY_REPLIES = 12
_KEY_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Client:
    def __init__(
        self,
        node: Node,
        peer: str,
        address: Address,
        hello: Callable[[], Message | None],
        meter: TrafficMeter | None = None,
    ) -> None:
        """`hello` gives the fields to introduce ourselves with, or None while it is too early."""
        security = node.settings.security
        security.permit(address)
        self.peer, self.address = peer, address
        self.admitted = False
        self._node, self._hello, self._meter = node, hello, meter
        self._ever_admitted = self._handshake_failed = False
        self._busy_replies = 0
        self._hello_due = math.inf
        self.socket = new_socket(node.context, zmq.DEALER, address, node.settings.timeout)
        self._recv, self._send = self.socket.recv, bare_send(self.socket)
        self._monitor = self.socket.get_monitor_socket(
            zmq.EVENT_CONNECTED
            | zmq.EVENT_DISCONNECTED
            | zmq.EVENT_HANDSHAKE_SUCCEEDED
            | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
            | _KEY_FAILURES
        )
        node.on_close.callback(self._close)
        if security.encrypted:
            secret = security.secret_key(node.role)
            self.socket.curve_serverkey = security.public_key(peer)
            self.socket.curve_secretkey = secret
            self.socket.curve_publickey = zmq.curve_public(secret)
        self.socket.connect(str(address))

    def silence_message(self) -> str:
        place, seconds = f"the {self.peer} at {self.address}", self._node.settings.timeout
        if self._ever_admitted:
            return f"{place} has been quiet for {seconds:g} s"
        if self._handshake_failed:
            return f"{place} broke off each handshake for {seconds:g} s; check --keys at both ends"
        return f"{place} did not answer within {seconds:g} s; start it, or check the address"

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
        if sent and self._meter:
            self._meter.count_message(kind, len(frame))
        return sent

    def receive(self, frame: bytes | None = None) -> bytes | Message | None:
        """Data, a set-up message to act on, or nothing. Give `frame` if it was read elsewhere."""
        try:
            frame = self._recv(NOBLOCK) if frame is None else frame
        except zmq.Again:
            return None
        try:
            if len(frame) > MAX_MESSAGE_BYTES:
                raise ProtocolError("too large")
            return self._on_setup(frame) if messages.is_setup(frame) else frame
        except ProtocolError:
            self._node.recorder.reject(frame)
            return None

    def tend(self, now: float) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)
            self._on_event(event["event"], int(event["value"]))
        if now >= self._hello_due and (fields := self._hello()) is not None:
            self._hello_due = math.inf
            self.send_setup("hello", role=self._node.role, **fields)

    def _on_event(self, event: int, value: int) -> None:
        if self._meter:
            self._meter.on_event(event, value)
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._hello_due = 0.0
        elif event == zmq.EVENT_DISCONNECTED:
            if self.admitted:
                self._node.recorder.event("left", f"lost the connection to the {self.peer}")
            self.admitted, self._hello_due = False, math.inf
        elif event & _KEY_FAILURES:
            # ZeroMQ does not try again after these.
            raise self._refusal("the keys do not match; check --keys at both ends")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            self._handshake_failed = True

    def _on_setup(self, frame: bytes) -> Message | None:
        message = messages.unpack_setup(frame)
        if self._meter:
            self._meter.count_message(message["type"], len(frame))
        match message["type"]:
            case "refused":
                raise self._refusal(messages.plain_text(message.get("reason")))
            case "busy":
                self._busy_replies += 1
                if self._busy_replies >= _BUSY_REPLIES and not self._ever_admitted:
                    raise self._refusal(f"another {self._node.role} holds the link")
                self._hello_due = perf_counter() + _HELLO_PERIOD
                return None
            case "probe":
                return None
            case "welcome":
                if message.get("protocol") != messages.PROTOCOL_VERSION:
                    raise self._refusal("mismatch in the protocol version")
                self.admitted = self._ever_admitted = True
        return message

    def _refusal(self, reason: str) -> Exception:
        kind = RunError if self._ever_admitted else InputError
        return kind(f"the {self.peer} at {self.address} refused this {self._node.role}: {reason}")

    def _close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(None if self.admitted else 0)
