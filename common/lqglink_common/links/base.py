"""The interface of a link. It carries messages and counts its bytes, and knows no control."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from lqglink_common.net.addresses import Address
from lqglink_common.wire.packets import Resync, Sync


@dataclass(frozen=True)
class Joined:
    """From the link itself: the other end is there, and may be a new one."""


@dataclass(frozen=True)
class Echo:
    """From the plant, which times the way round. Each node passes it on."""

    number: int


class Link(ABC):
    """One end of the measured link. Packets may be lost, repeated or reordered on the way.

    It admits only a peer with the same design, coder and seed, and comes back by itself after an
    outage. No method blocks.
    """

    address: Address
    pollable: Any  # a ZeroMQ socket or a descriptor, readable when `receive` has work

    @property
    @abstractmethod
    def connected(self) -> bool: ...

    @abstractmethod
    def send(self, message: bytes | Sync | Resync | Echo) -> bool:
        """False if it did not leave."""

    @abstractmethod
    def receive(self) -> bytes | Sync | Resync | Echo | Joined | None: ...

    @abstractmethod
    def silence_message(self) -> str:
        """What to tell the user once the other end has been away for the whole time-out."""

    def tend(self, now: float) -> None:  # noqa: B027
        """Look after the connection. It is called every few hundredths of a second."""

    def traffic(self) -> dict[str, int]:
        """Totals of what it has carried besides packets, if this end keeps them."""
        return {}
