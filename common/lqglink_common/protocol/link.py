"""The interface of a link. It carries messages and counts its bytes, and knows no control."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from lqglink_common.context import NodeContext
from lqglink_common.errors import InputError, RunError
from lqglink_common.packets import Layout, Resync, Sync
from lqglink_common.protocol.messages import Message
from lqglink_common.transport.addresses import LinkAddress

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


def silence_of(
    context: NodeContext,
    peer: str,
    address: LinkAddress,
    ever_admitted: bool,
    turned_away: bool,
    hint: str | None = None,
) -> str:
    """For the end that connects, of a peer that has been away for the whole time-out."""
    place, seconds, role = f"the {peer} at {address}", context.timeout, context.role
    if turned_away:
        return f"{place} turned this {role} away for {seconds:g} s: another {role} holds the link"
    if ever_admitted:
        return f"{place} has been quiet for {seconds:g} s" + (f"; {hint}" if hint else "")
    hint = hint or "start it, or check the address"
    return f"{place} did not answer within {seconds:g} s; {hint}"


def note_rival(context: NodeContext, peer: str) -> None:
    waiting = f"another {context.role} holds the link to the {peer}; waiting for its seat"
    context.recorder.event("turned_away", waiting, logging.WARNING)


def refusal(
    context: NodeContext, peer: str, address: LinkAddress, ever_admitted: bool, reason: str
) -> Exception:
    kind = RunError if ever_admitted else InputError
    return kind(f"the {peer} at {address} refused this {context.role}: {reason}")


def absence_of(
    context: NodeContext, role: str, address: LinkAddress, ever_heard: bool, hint: str | None
) -> str:
    """The same for the end that listens."""
    if ever_heard:
        quiet = f"the {role} on {address} has been quiet for {context.timeout:g} s"
        return f"{quiet}; {hint}" if hint else quiet
    hint = hint or "start it, or check its address and keys"
    return f"no {role} joined {address} within {context.timeout:g} s; {hint}"


def note_refusal(context: NodeContext, reason: str) -> str:
    """Returns the hint for `absence_of`."""
    context.recorder.count("refused")
    context.recorder.event("refused", f"refused a peer: {reason}", logging.WARNING)
    return f"one was refused: {reason}"
