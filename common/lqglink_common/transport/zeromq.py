"""ZeroMQ over TCP: a ROUTER for the server and a DEALER for each client. Keys turn on CURVE."""

import math
import select
from collections.abc import Sequence
from dataclasses import replace
from types import MethodType
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from lqglink_common.arrays import Ints
from lqglink_common.protocol.link import Arrival, EventLog
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES
from lqglink_common.transport.addresses import LINK_PORT, HostAddress, cannot_listen, parse_address
from lqglink_common.transport.base import NodeContext, Transport
from lqglink_common.transport.tcp_traffic import (
    RESENDING,
    TcpMeter,
    framing_bytes,
    handshake_bytes,
)

Socket = zmq.Socket[bytes]

# Plain integers, because pyzmq's enumerations cost a microsecond each time they are combined.
_NOBLOCK = int(zmq.NOBLOCK)
_SNDMORE_NOBLOCK = int(zmq.SNDMORE | zmq.NOBLOCK)
_CONNECTION = int(zmq.SRCFD)  # a frame's property: the descriptor that it came in on

# A machine that loses power leaves a connection that looks alive. It is closed once data or a
# keep-alive has gone unacknowledged for this long, so that its peer slot is free on its return.
_UNACKNOWLEDGED_SECONDS = 5
_LONGEST_KEEPALIVE = 32_767  # seconds, Linux's limit
# ZeroMQ cuts the connection for a larger frame. Up to here we count and drop it ourselves.
_LARGEST_FRAME = 2**20
_KEY_DOMAIN = "lqglink"
_KEY_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | _KEY_FAILURES
)


class ZeroMQTransport(Transport):
    """A server's arrivals come from a routing id, a connection, and that connection's key."""

    scheme, form, is_reliable = "tcp", "HOST:PORT", True

    def __init__(
        self, context: NodeContext, address: HostAddress, peers: Sequence[str], listens: bool
    ) -> None:
        address, security = context.locate(address), context.security
        self._context, self._listens, self._encrypted = context, listens, security.encrypted
        self._keys = {role: security.public_key(role) for role in peers if security.encrypted}
        self._meter, self._peers = TcpMeter(address), list(peers)
        self._monitor: Socket | None = None
        self.is_remote = not address.is_loopback
        self.handshake_bytes = handshake_bytes(self._encrypted)
        self.pollable = self._socket = socket = _new_socket(context, address, listens)
        # Without the Python wrapper around pyzmq's own send.
        self._recv, self._send = socket.recv, MethodType(zmq.backend.Socket.send, socket)
        self.address = self._listen(address) if listens else self._connect(address, peers[0])

    @classmethod
    def parse(cls, text: str, default_baud: int) -> HostAddress:
        return parse_address(text, LINK_PORT)

    @classmethod
    def exported_sizes(cls, packet_bytes: Ints, keyed: bool) -> dict[str, Ints]:
        return {"zmq_framing_bytes": framing_bytes(packet_bytes, keyed)}

    def send(self, message: bytes, to: Any = None) -> int:
        try:
            if to is not None:
                self._send(to[0], _SNDMORE_NOBLOCK)
            self._send(message, _NOBLOCK)
        except zmq.Again:
            return 0
        except zmq.ZMQError as error:
            raise ConnectionError if error.errno == zmq.EHOSTUNREACH else error from None
        return len(message)  # Its framing is counted from the records, by `wire_bytes`.

    def receive(self) -> Arrival | None:
        try:
            routing_id = self._recv(_NOBLOCK) if self._listens else None
            frame = self._recv(_NOBLOCK, False)
        except zmq.Again:
            return None
        content, origin = frame.bytes, None
        if self._listens:
            origin = routing_id, frame.get(_CONNECTION), _key_of(frame) if self._keys else None
        if frame.more:  # A message of several frames is dropped whole.
            content = content if len(content) > MAX_MESSAGE_BYTES else b""
            while self._socket.get(zmq.RCVMORE):
                self._recv(_NOBLOCK)
        return content, origin, len(content)

    def wire_bytes(self, size: int) -> int:
        return size + framing_bytes(size, self._encrypted)

    def holds_key(self, origin: Any, role: str) -> bool:
        return not self._keys or origin[2] == self._keys[role]

    def tend(self, now: float) -> None:
        while self._monitor and zmq.zmq_poll([(self._monitor, zmq.POLLIN)], 0):
            message = recv_monitor_message(self._monitor)
            event = message["event"]
            if event == zmq.EVENT_CONNECTED:
                self._meter.follow(int(message["value"]))
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.is_connected, self.connections = True, self.connections + 1
            elif event == zmq.EVENT_DISCONNECTED:
                self.is_connected = False
                self._meter.close()
            elif event & _KEY_FAILURES:  # ZeroMQ does not try again after these.
                self.has_wrong_keys = True
            else:
                self.trouble = "broke off each handshake"

    def traffic(self) -> dict[str, int]:
        totals = self._meter.totals()
        if self._peers == ["controller"] and totals.get("tcp_lost_segments", 0) > 0:
            self._context.log.warn_once("resent", f"TCP has had to resend. {RESENDING}")
        return totals

    def _listen(self, address: HostAddress) -> HostAddress:
        socket = self._socket
        self._context.on_close.callback(socket.close)
        socket.router_mandatory = socket.router_handover = True
        if self._encrypted:
            self._demand_keys()

        def bind() -> None:
            try:
                socket.bind(str(address))
            except zmq.ZMQError as error:
                raise cannot_listen(address, error.errno, zmq.strerror(error.errno or 0)) from None

        self._context.retry(bind)
        return replace(address, port=parse_address(socket.get_string(zmq.LAST_ENDPOINT), 0).port)

    def _demand_keys(self) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        context, socket = self._context, self._socket
        socket.curve_secretkey = context.security.secret_key(context.role)
        authenticator = ThreadAuthenticator(socket.context)
        authenticator.start()
        context.on_close.callback(authenticator.stop)
        keys = _KeyList(context.log, list(self._keys.values()))
        authenticator.configure_curve_callback(_KEY_DOMAIN, keys)
        socket.curve_server = True
        # Without these two, ZeroMQ admits everyone should the authenticator ever stop.
        socket.zap_domain = _KEY_DOMAIN.encode()
        socket.zap_enforce_domain = True

    def _connect(self, address: HostAddress, peer: str) -> HostAddress:
        context, socket = self._context, self._socket
        self._monitor = monitor = socket.get_monitor_socket(_WATCHED_EVENTS)

        def close() -> None:
            socket.disable_monitor()
            monitor.close(0)
            socket.close(None if self.is_connected else 0)
            self._meter.close()

        context.on_close.callback(close)
        if self._encrypted:
            secret = context.security.secret_key(context.role)
            socket.curve_serverkey, socket.curve_secretkey = self._keys[peer], secret
            socket.curve_publickey = zmq.curve_public(secret)
        socket.connect(str(address))
        return address


class Waiter:
    """Waits on ZeroMQ's sockets and on descriptors, with a resolution finer than a millisecond."""

    def __init__(self, *sockets: Socket | int) -> None:
        self._items = [(socket, int(zmq.POLLIN)) for socket in sockets]
        self._descriptors = [each if isinstance(each, int) else each.fileno() for each in sockets]

    def wait(self, seconds: float) -> list[tuple[Any, int]]:
        """The readable ones, each with its event mask. It may return early with none."""
        if seconds >= 0.001:
            return zmq.zmq_poll(self._items, int(1000 * seconds))
        # ZeroMQ counts whole milliseconds. Its descriptors signal only a change, so look first.
        ready = zmq.zmq_poll(self._items, 0)
        if ready or seconds <= 0:
            return ready
        select.select(self._descriptors, [], [], seconds)
        return zmq.zmq_poll(self._items, 0)


class _KeyList:
    def __init__(self, log: EventLog, keys: list[bytes]) -> None:
        self._log, self._keys = log, keys

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._keys:
            self._log.count("unlisted_key")
        return key in self._keys


def _new_socket(context: NodeContext, address: HostAddress, listens: bool) -> Socket:
    zmq_context: zmq.Context[Socket] = zmq.Context()
    context.on_close.callback(zmq_context.term)
    socket = zmq_context.socket(zmq.ROUTER if listens else zmq.DEALER)
    socket.linger = 500
    socket.sndhwm = 4096
    socket.rcvhwm = 256
    socket.maxmsgsize = _LARGEST_FRAME
    socket.ipv6 = address.is_ipv6
    socket.tcp_maxrt = socket.connect_timeout = 1000 * _UNACKNOWLEDGED_SECONDS
    # Only after a silence that the design does not explain, since each one costs bytes.
    socket.tcp_keepalive = socket.tcp_keepalive_intvl = 1
    socket.tcp_keepalive_idle = math.ceil(min(2 + 2 * context.quiet_seconds, _LONGEST_KEEPALIVE))
    socket.tcp_keepalive_cnt = _UNACKNOWLEDGED_SECONDS
    return socket


def _key_of(frame: zmq.Frame) -> bytes | None:
    try:
        return str(frame.get("User-Id")).encode()
    except zmq.ZMQError:
        return None
