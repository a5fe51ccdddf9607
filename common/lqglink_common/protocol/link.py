"""The interface of the measured link, and what any link needs from the node around it."""

import logging
import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Protocol

from lqglink_common.errors import InputError, RunError
from lqglink_common.packets import Layout, Resync, Sync
from lqglink_common.protocol.medium_access import TrafficPattern
from lqglink_common.protocol.messages import Message
from lqglink_common.protocol.set_point_messages import SetPointMessage

ECHO_NUMBERS = 256

# A message, where it came from, and the bytes that it took on the wire. The message is empty if
# what came was none at all. This is a plain tuple because one is made for every sample.
Arrival = tuple[bytes, Any, int]


class Port(ABC):
    """A transport as the protocol sees it. The runner owns it, and does all the receiving.

    Sending returns at once with the bytes that left, since only those may be recorded.
    """

    address: object
    is_reliable = False  # Such a port has connections, and neither loses nor reorders within one.
    baud = 0  # of a line on which frames queue
    trouble: str | None = None  # why nothing gets through, if this end can tell

    # Of a port that is not reliable:
    crc_bytes = 4  # A MAC takes twice as many.
    bye_copies = 8  # since none can follow later

    # Of a reliable port that connects:
    is_connected = has_wrong_keys = False
    is_remote = False
    connections = 0  # so far
    handshake_bytes = 0  # for each of them

    @abstractmethod
    def send(self, message: bytes, to: Any = None) -> int:
        """The bytes that it took on the wire, or 0 if it did not leave. It never blocks.

        `to` is the origin of an arrival. Raises ConnectionError if that connection has closed.
        """

    def wire_bytes(self, size: int) -> int:
        """The most that a message of this size takes."""
        return size

    def holds_key(self, origin: Any, role: str) -> bool:
        """Whether a connection may speak for this role."""
        return True

    def traffic(self) -> dict[str, int]:
        """Totals that only the operating system knows."""
        return {}


class EventLog(Protocol):
    def count(self, kind: str, amount: int = 1) -> None: ...

    def event(self, kind: str, text: str, level: int = logging.INFO) -> None: ...

    def warn_once(self, kind: str, text: str) -> None: ...


@dataclass(frozen=True)
class Endpoint:
    """One node's end of a link, and how it words a peer's absence or refusal."""

    role: str
    port: Port
    log: EventLog
    timeout: float

    def silence_of_server(
        self, peer: str, ever_admitted: bool, turned_away: bool, hint: str | None = None
    ) -> str:
        place, seconds, role = f"the {peer} at {self.port.address}", self.timeout, self.role
        if turned_away:
            rival = f"another {role} holds the link"
            return f"{place} turned this {role} away for {seconds:g} s: {rival}"
        if ever_admitted:
            return f"{place} has been quiet for {seconds:g} s" + (f"; {hint}" if hint else "")
        hint = hint or "start it, or check the address"
        return f"{place} did not answer within {seconds:g} s; {hint}"

    def silence_of_client(self, peer: str, ever_heard: bool, hint: str | None) -> str:
        if ever_heard:
            quiet = f"the {peer} on {self.port.address} has been quiet for {self.timeout:g} s"
            return f"{quiet}; {hint}" if hint else quiet
        hint = hint or "start it, or check its address and keys"
        return f"no {peer} joined {self.port.address} within {self.timeout:g} s; {hint}"

    def refusal_by(self, peer: str, ever_admitted: bool, reason: str) -> Exception:
        kind = RunError if ever_admitted else InputError
        return kind(f"the {peer} at {self.port.address} refused this {self.role}: {reason}")

    def log_busy(self, peer: str) -> None:
        waiting = f"another {self.role} holds the link to the {peer}; waiting for its peer slot"
        self.log.event("turned_away", waiting, logging.WARNING)

    def log_refusal(self, reason: str) -> str:
        """Returns the hint for `silence_of_client`."""
        self.log.count("refused")
        self.log.event("refused", f"refused a peer: {reason}", logging.WARNING)
        return f"one was refused: {reason}"


@dataclass(frozen=True)
class LinkSettings:
    """Both ends must have the same, but for the source of their nonces."""

    identity: Message
    layout: Layout
    has_device: bool  # so that no plant keeps the time or names the run
    secret: bytes | None = field(default=None, repr=False)  # for frames that carry a MAC
    random_bytes: Callable[[int], bytes] = secrets.token_bytes
    pattern: TrafficPattern = field(default_factory=TrafficPattern)


@dataclass(frozen=True)
class Joined:
    """From the link itself: the other end is there, and may be a new one."""

    run: str = ""  # its name for the run, if it has a device and knows one


@dataclass(frozen=True)
class Echo:
    """It measures the round trip, so whoever gets it passes it on."""

    number: int  # below ECHO_NUMBERS


class Fault(IntEnum):
    """Why an end has stopped. A board has no output of its own, so its bye says."""

    NONE = 0
    OTHER = 1
    SILENCE = 2
    DELAY = 3
    OVERFLOW = 4


_FAULTS: dict[int, str] = {
    Fault.SILENCE: "its packets stayed away, so its watchdog tripped",
    Fault.DELAY: "packets take longer than the design's --delay allows",
    Fault.OVERFLOW: "a reading was too large for its filters",
}


@dataclass(frozen=True)
class Bye:
    """From a node with a device: the run is over."""

    failed: int  # True or False, or a Fault from a board

    def failure_of(self, peer: str) -> str:
        if cause := _FAULTS.get(self.failed):
            return f"the {peer} has stopped, because {cause}; start it again once that is mended"
        return f"the {peer} stopped on a fault, which its own output names"


class NumberedPacket(bytes):
    """A packet from a link whose checksum has proved its whole number."""

    number: int


Outgoing = bytes | Sync | Resync | Echo | Bye | SetPointMessage
Incoming = Outgoing | Joined


class Link(ABC):
    """One end of the measured link. Packets may be lost, repeated or reordered on the way.

    It admits only a peer with the same settings, and reconnects by itself after an outage. It sees
    to it that a Resync is answered. It knows nothing of control.
    """

    run = ""  # what to call the run, for a peer that has a device
    loop_waits = False  # for each packet, so that one which cannot leave is kept for `retransmit`
    echo_left_at = math.inf  # of the last one from `send_echo`; infinite while that waits
    has_duty_cycle = False
    retry_seconds = 0.1  # how long an answer may take, before a question is repeated

    def __init__(self, endpoint: Endpoint, settings: LinkSettings) -> None:
        self.port, self._endpoint, self._settings = endpoint.port, endpoint, settings
        self._log = endpoint.log

    @property
    @abstractmethod
    def connected(self) -> bool:
        """Whether there is a peer to send to."""

    def is_answered(self, now: float) -> bool:
        """Whether that peer is known to be there still."""
        return self.connected

    def is_busy(self, now: float) -> bool:
        """Whether a packet would have to queue."""
        return False

    def has_spare_airtime(self, now: float) -> bool:
        """Whether a duty cycle leaves room for frames that the loop can do without."""
        return True

    def may_be_full(self, latency: float) -> bool:
        """Whether the design's own packets could queue in a modem, if one takes this long."""
        return False

    def seconds_for(self, packet_bytes: int) -> float:
        """How long a packet of this size takes to leave."""
        return 0.0

    @property
    def modem_seconds(self) -> float:
        """How long a frame may go on occupying a radio after that."""
        return 0.0

    @abstractmethod
    def send(self, message: Outgoing, now: float) -> bool:
        """False if it did not leave."""

    def send_echo(self, number: int, now: float, can_wait: bool) -> None:
        """The controller's own. One that can wait may take the place of the next keep-alive."""
        self.echo_left_at = now
        self.send(Echo(number), now)

    def retransmit(self, now: float) -> None:  # noqa: B027
        """Send the last packet again, if this link may have lost it."""

    @abstractmethod
    def receive(self, arrival: Arrival, now: float) -> Incoming | None:
        """What the node must act on, if anything."""

    def tend(self, now: float) -> None:  # noqa: B027
        """Run the timers for retries and keep-alives."""

    @abstractmethod
    def silence_message(self) -> str:
        """What to tell the user once the other end has been away for the whole time-out."""

    def traffic(self) -> dict[str, int]:
        """Totals of what it has carried, if this end keeps them."""
        return {}
