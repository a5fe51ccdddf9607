"""The measured link over ZeroMQ and TCP. The controller listens, and the sensor connects."""

from dataclasses import asdict

from lqglink_common.errors import ProtocolError
from lqglink_common.links.base import Bye, Echo, Incoming, Joined, Link, Outgoing, Terms
from lqglink_common.net.absence import refusal
from lqglink_common.net.addresses import Address
from lqglink_common.net.client import Client
from lqglink_common.net.server import Server
from lqglink_common.net.station import Station
from lqglink_common.net.traffic import RESENDING
from lqglink_common.wire import messages
from lqglink_common.wire.messages import Message
from lqglink_common.wire.packets import Resync, Sync

_TYPES = {Sync: "sync", Resync: "resync", Echo: "echo", Bye: "bye"}


class ConnectingLink(Link):
    def __init__(self, station: Station, address: Address, terms: Terms) -> None:
        self._station, self._terms = station, terms
        self.client = Client(station, "controller", address, self._hello)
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
            self._station.recorder.count("malformed")
            return None

    def silence_message(self) -> str:
        return self.client.silence_message()

    def tend(self, now: float) -> None:
        self.client.tend(now)

    def traffic(self) -> dict[str, int]:
        totals = self.client.meter.totals()
        if totals.get("tcp_lost_segments", 0) > 0:
            self._station.recorder.warn_once("resent", f"TCP has had to resend. {RESENDING}")
        return totals

    def _hello(self) -> Message:
        return self._terms.identity | _device_fields(self._terms, self.run)

    def _on_welcome(self, welcome: Message) -> Joined:
        # A controller from before there were devices does not object by itself.
        own = {"device": self._terms.has_device}
        if reason := messages.mismatch("sensor", own, welcome | {"role": "controller"}):
            raise refusal(self._station, "controller", self.address, False, reason)
        return _joined(welcome)


class ListeningLink(Link):
    def __init__(self, station: Station, address: Address, terms: Terms) -> None:
        identity = terms.identity | {"device": terms.has_device}
        self.server = Server(
            station, address, identity, ["sensor"], lambda *_: _device_fields(terms, self.run)
        )
        self._recorder, self._ever_joined = station.recorder, False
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
