"""The measured link over ZeroMQ and TCP. The controller listens, and the sensor connects."""

from dataclasses import asdict

from lqglink_common.errors import ProtocolError
from lqglink_common.links.base import Echo, Joined, Link
from lqglink_common.net.addresses import Address
from lqglink_common.net.client import Client
from lqglink_common.net.server import Server
from lqglink_common.net.station import Station
from lqglink_common.wire import messages
from lqglink_common.wire.messages import Message
from lqglink_common.wire.packets import Resync, Sync

_TYPES = {Sync: "sync", Resync: "resync", Echo: "echo"}


class ConnectingLink(Link):
    def __init__(self, station: Station, address: Address, identity: Message) -> None:
        self.client = Client(station, "controller", address, lambda: identity, metered=True)
        self._recorder = station.recorder
        self.address, self.pollable = self.client.address, self.client.socket

    @property
    def connected(self) -> bool:
        return self.client.admitted

    def send(self, message: bytes | Sync | Resync | Echo) -> bool:
        if isinstance(message, bytes):
            return self.client.send(message)
        return self.connected and self.client.send_setup(_TYPES[type(message)], **asdict(message))

    def receive(self) -> Resync | Joined | None:
        try:
            match self.client.receive():
                case None:
                    return None
                case {"type": "welcome"}:
                    return Joined()
                case {"type": "resync", "sample": sample}:
                    return Resync(messages.sample_number(sample))
            raise ProtocolError("the controller sends nothing else")
        except ProtocolError:
            self._recorder.count("malformed")
            return None

    def silence_message(self) -> str:
        return self.client.silence_message()

    def tend(self, now: float) -> None:
        self.client.tend(now)

    def traffic(self) -> dict[str, int]:
        return self.client.meter.totals() if self.client.meter else {}


class ListeningLink(Link):
    def __init__(self, station: Station, address: Address, identity: Message) -> None:
        self.server = Server(station, address, identity, ["sensor"], lambda role, hello: {})
        self._recorder, self._ever_joined = station.recorder, False
        self.address, self.pollable = self.server.address, self.server.socket

    @property
    def connected(self) -> bool:
        return "sensor" in self.server.seats

    def send(self, message: bytes | Sync | Resync | Echo) -> bool:
        if not isinstance(message, bytes):
            message = messages.pack_setup(_TYPES[type(message)], **asdict(message))
        return self.server.send("sensor", message)

    def receive(self) -> bytes | Sync | Echo | Joined | None:
        _, message = self.server.receive() or (None, None)
        if not isinstance(message, dict):
            return message
        try:
            match message:
                case {"type": "hello"}:
                    self._ever_joined = True
                    return Joined()
                case {"type": "sync", "packet": packet}:
                    return Sync(messages.sample_number(packet))
                case {"type": "echo", "number": number}:
                    return Echo(messages.sample_number(number))
            raise ProtocolError("the sensor sends nothing else")
        except ProtocolError:
            self._recorder.count("malformed")
            return None

    def silence_message(self) -> str:
        return self.server.silence_message("sensor", self._ever_joined)
