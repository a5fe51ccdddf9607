"""The interface of a link. It carries messages and counts its bytes, and knows no control."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from lqglink_common.net.addresses import LinkAddress
from lqglink_common.wire.messages import Message
from lqglink_common.wire.packets import Layout, Resync, Sync

ECHO_NUMBERS = 256


@dataclass(frozen=True)
class Terms:
    """What both ends must have in common."""

    identity: Message
    layout: Layout
    has_device: bool  # so that no plant keeps the time or names the run


@dataclass(frozen=True)
class Joined:
    """From the link itself: the other end is there, and may be a new one."""

    run: str = ""  # its name for the run, if it has a device and knows one


@dataclass(frozen=True)
class Echo:
    """It times the way round, so whoever gets it passes it on."""

    number: int  # below ECHO_NUMBERS


@dataclass(frozen=True)
class Bye:
    """From a node with a device: the run is over."""

    failed: bool


class NumberedPacket(bytes):
    """A packet from a link whose check has proved its whole number."""

    number: int


Outgoing = bytes | Sync | Resync | Echo | Bye
Incoming = Outgoing | Joined


class Link(ABC):
    """One end of the measured link. Packets may be lost, repeated or reordered on the way.

    It admits only a peer with the same terms, and comes back by itself after an outage. It sees to
    it that a Resync is answered. No method blocks.
    """

    address: LinkAddress
    pollable: Any  # a ZeroMQ socket or a descriptor, readable when `receive` has work
    run = ""  # what to call the run, for a peer that has a device
    loop_waits = False  # for each packet, so that one which cannot leave is kept for `send_again`

    @property
    @abstractmethod
    def connected(self) -> bool:
        """Whether there is a peer to send to."""

    @property
    def is_answered(self) -> bool:
        """Whether that peer is known to be there still."""
        return self.connected

    @property
    def is_busy(self) -> bool:
        """Whether a packet would have to queue."""
        return False

    def seconds_for(self, packet_bytes: int) -> float:
        """How long a packet of this size takes to leave."""
        return 0.0

    @abstractmethod
    def send(self, message: Outgoing) -> bool:
        """False if it did not leave."""

    def send_again(self) -> None:  # noqa: B027
        """Repeat the last packet, if this link may have lost it."""

    @abstractmethod
    def receive(self) -> Incoming | None: ...

    @abstractmethod
    def silence_message(self) -> str:
        """What to tell the user once the other end has been away for the whole time-out."""

    def tend(self, now: float) -> None:  # noqa: B027
        """Look after the connection. It is called every few hundredths of a second."""

    def traffic(self) -> dict[str, int]:
        """Totals of what it has carried, if this end keeps them."""
        return {}
