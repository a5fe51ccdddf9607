"""The connecting end. It says hello again on every new connection, and while its seat is taken."""

import math
from collections.abc import Callable
from time import perf_counter

import zmq
from zmq.utils.monitor import recv_monitor_message

from lqglink_common.errors import ProtocolError
from lqglink_common.net.absence import note_rival, refusal, silence_of
from lqglink_common.net.addresses import Address
from lqglink_common.net.authentication import present_key
from lqglink_common.net.sockets import NOBLOCK, bare_send, discard_rest
from lqglink_common.net.station import Station
from lqglink_common.net.traffic import TrafficMeter
from lqglink_common.wire import messages
from lqglink_common.wire.messages import MAX_MESSAGE_BYTES, Message

_HELLO_PERIOD = 0.25
_KEY_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Client:
    def __init__(
        self,
        station: Station,
        peer: str,
        address: Address,
        hello: Callable[[], Message | None],
    ) -> None:
        """`hello` gives the fields to introduce ourselves with, or None while it is too early."""
        self.peer, self.address = peer, station.locate(address)
        self.admitted = False
        self.meter = TrafficMeter(self.address, station.security.encrypted)
        self._station, self._recorder, self._hello = station, station.recorder, hello
        self._ever_admitted = self._handshake_failed = self._turned_away = False
        self._hello_due = math.inf
        self.socket = station.new_socket(zmq.DEALER, self.address)
        self._recv, self._send = self.socket.recv, bare_send(self.socket)
        self._monitor = self.socket.get_monitor_socket(
            zmq.EVENT_CONNECTED
            | zmq.EVENT_DISCONNECTED
            | zmq.EVENT_HANDSHAKE_SUCCEEDED
            | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
            | _KEY_FAILURES
        )
        station.on_close.callback(self._close)
        if station.security.encrypted:
            present_key(station, self.socket, peer)
        self.socket.connect(str(self.address))

    def silence_message(self) -> str:
        if self._handshake_failed and not (self._turned_away or self._ever_admitted):
            return (
                f"the {self.peer} at {self.address} broke off each handshake for "
                f"{self._station.timeout:g} s; check --keys at both ends"
            )
        return silence_of(
            self._station, self.peer, self.address, self._ever_admitted, self._turned_away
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
            self.send_setup("hello", role=self._station.role, answers=True, **fields)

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
                    note_rival(self._station, self.peer)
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
        return refusal(self._station, self.peer, self.address, self._ever_admitted, reason)

    def _close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(None if self.admitted else 0)
        self.meter.close()
