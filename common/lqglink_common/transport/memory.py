"""A transport inside one process, over a channel that can lose, delay, queue and collide.

It needs no real time: the channel is given a clock, and says when its next delivery is due.
"""

import heapq
import math
import random
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, ClassVar

from lqglink_common.errors import InputError
from lqglink_common.protocol.frames import Deframer, Framer
from lqglink_common.protocol.link import Arrival
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES
from lqglink_common.serial_timing import framed_bytes, line_seconds
from lqglink_common.transport.base import NodeContext, Transport

_LATEST_COPY = 0.2  # seconds after the original


@dataclass
class Transmission:
    sender: "Tap"
    content: bytes
    start: float
    end: float
    is_lost: bool = False


@dataclass(eq=False)
class Channel:
    """The medium, which is also its transports' address. Its faults may be changed at any time.

    `imitates` is the transport whose overhead and protocol the nodes are to see. If that is
    reliable, nothing is lost or damaged, and a cut holds messages back until it is mended.
    """

    scheme: ClassVar[str] = "memory"

    name: str
    clock: Callable[[], float]
    imitates: type[Transport] | None = None
    baud: int = 0  # Above 0, this is a serial line: frames are in COBS, and queue for their turn.
    latency: float = 0.0  # seconds
    loss: float = 0.0  # the probability for each transmission
    damage: float = 0.0  # the same for each byte
    duplication: float = 0.0  # the same for a late copy, which reorders too
    is_half_duplex: bool = False  # so that transmissions which overlap are all lost
    is_cut: bool = False
    mutes: str = ""  # a role, whose transmissions reach nobody
    echoes: bool = False  # so that an end hears what it sends, as on many RS-485 adapters
    # With an air rate, each end has a modem. That takes a frame from the line, sends it on air
    # after any before it, and the other modem then puts it on its own line.
    air_rate: float = 0.0  # bits per second
    preamble: float = 0.0  # seconds
    # Further latency, from the sender's role and the time of arrival without it.
    holds: Callable[[str, float], float] | None = None
    seed: int = 0

    taps: list["Tap"] = field(default_factory=list, init=False)
    history: list[Transmission] = field(default_factory=list, init=False)
    damaged_bytes: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._random, self._order = random.Random(self.seed), count()

    def __str__(self) -> str:
        return f"{self.scheme}://{self.name}"

    @property
    def is_reliable(self) -> bool:
        return bool(self.imitates and self.imitates.is_reliable)

    def carry(self, sender: "Tap", content: bytes, receivers: Sequence["Tap"]) -> None:
        start = max(self.clock(), sender.free_at)
        end = sender.free_at = start + (line_seconds(len(content), self.baud) if self.baud else 0)
        if self.echoes:
            own = end, next(self._order), Transmission(sender, content, start, end), content
            heapq.heappush(sender.inbox, own)
        onward = 0.0
        if self.air_rate:
            onward, start = end - start, max(end, sender.on_air_until)
            end = sender.on_air_until = start + self.preamble + 8 * len(content) / self.air_rate
        sent = Transmission(sender, content, start, end, is_lost=sender.role == self.mutes)
        end += onward
        end += self.holds(sender.role, end) if self.holds else 0.0
        if self.is_half_duplex:
            self._collide(sent)
        self.history.append(sent)
        delays = [self.latency]
        if not self.is_reliable:
            content, delays = self._damaged(content), self._delays()
        for receiver in receivers:
            for delay in delays:
                due = max(end + delay, receiver.last_due) if self.is_reliable else end + delay
                receiver.last_due = due
                heapq.heappush(receiver.inbox, (due, next(self._order), sent, content))

    def _collide(self, sent: Transmission) -> None:
        for tap in self.taps:
            while tap.on_air and tap.on_air[0].end <= self.clock():
                tap.on_air.popleft()
            for other in tap.on_air:
                if other.start < sent.end and sent.start < other.end:
                    other.is_lost = sent.is_lost = True
        sent.sender.on_air.append(sent)

    def _delays(self) -> list[float]:
        """One for each copy that arrives."""
        if self.is_cut:
            return []
        delays = [] if self.loss and self._random.random() < self.loss else [self.latency]
        while self.duplication and self._random.random() < self.duplication:
            delays.append(self.latency + self._random.uniform(0, _LATEST_COPY))
        return delays

    def _damaged(self, content: bytes) -> bytes:
        if not self.damage:
            return content
        result = bytearray(content)
        for place in range(len(result)):
            if self._random.random() < self.damage:
                result[place] ^= self._random.randrange(1, 256)
                self.damaged_bytes += 1
        return bytes(result)


class Tap:
    """One end's place on a channel, where raw bytes go in and come out."""

    def __init__(self, channel: Channel, role: str, listens: bool) -> None:
        self.channel, self.role, self.listens = channel, role, listens
        self.is_unplugged = False
        self.free_at = self.on_air_until = self.last_due = -math.inf
        self.inbox: list[tuple[float, int, Transmission, bytes]] = []  # a heap, by when each is due
        self.on_air: deque[Transmission] = deque()
        channel.taps.append(self)

    @property
    def is_open(self) -> bool:
        return self in self.channel.taps

    @property
    def next_arrival(self) -> float:
        is_held = self.channel.is_cut and self.channel.is_reliable
        return self.inbox[0][0] if self.inbox and not is_held else math.inf

    def write(self, content: bytes, to: "Tap | None" = None) -> int:
        """Without `to`, every end of the other kind gets it."""
        if self.is_unplugged:
            return 0
        others = [tap for tap in self.channel.taps if tap.listens != self.listens]
        self.channel.carry(self, content, others if to is None else [to])
        return len(content)

    def read(self) -> tuple[bytes, "Tap"] | None:
        """The next transmission that has come, and its sender."""
        while self.next_arrival <= self.channel.clock():
            _, _, sent, content = heapq.heappop(self.inbox)
            if not (sent.is_lost or self.is_unplugged):
                return content, sent.sender
        return None

    def close(self) -> None:
        """What it has sent still arrives."""
        if self.is_open:
            self.channel.taps.remove(self)
        self.inbox.clear()


class MemoryTransport(Transport):
    """A reliable client takes a new tap for each connection, so closing that tap breaks one."""

    scheme, form, is_ip = "memory", "", False

    def __init__(
        self, context: NodeContext, address: Channel, peers: Sequence[str], listens: bool
    ) -> None:
        self.address = self.pollable = self._channel = channel = address
        like = channel.imitates or MemoryTransport
        self.is_reliable, self.baud = like.is_reliable, channel.baud
        self.crc_bytes, self.bye_copies = like.crc_bytes, like.bye_copies
        self.tap = Tap(channel, context.role, listens)
        self._server: Tap | None = None  # of the present connection
        self._framer, self._deframer = Framer(), Deframer(MAX_MESSAGE_BYTES)
        self._arrivals: deque[Arrival] = deque()
        context.on_close.callback(lambda: self.tap.close())

    @classmethod
    def parse(cls, text: str, default_baud: int) -> Channel:
        raise InputError(f"{text!r} cannot join two processes")

    @property
    def name(self) -> str:
        return (self._channel.imitates or MemoryTransport).scheme

    @property
    def next_arrival(self) -> float:
        return -math.inf if self._arrivals else self.tap.next_arrival

    def send(self, message: bytes, to: Any = None) -> int:
        if self.baud:
            return self._framer.write(message, self.tap.write)
        receiver = self._server if to is None else to[0]
        if self.is_reliable and to is None and receiver is None:
            return 0
        if self.is_reliable and to is not None and not to[0].is_open:
            raise ConnectionError
        return self.tap.write(message, receiver)

    def receive(self) -> Arrival | None:
        while not self._arrivals and (received := self.tap.read()):
            content, sender = received
            whole = [(content, (sender,), len(content))]
            self._arrivals += self._deframer.feed(content) if self.baud else whole
        return self._arrivals.popleft() if self._arrivals else None

    def wire_bytes(self, size: int) -> int:
        return framed_bytes(size) if self.baud else size

    def tend(self, now: float) -> None:
        self._framer.tend(now)
        channel = self._channel
        if not self.is_reliable or self.tap.listens:
            return
        # What a server sent before it closed is still delivered.
        if self._server and not (self.tap.is_open and (self._server.is_open or self.tap.inbox)):
            self.tap.close()
            self.tap, self._server = Tap(channel, self.tap.role, False), None
        elif not (self._server or channel.is_cut):
            self._server = next((tap for tap in channel.taps if tap.listens), None)
            self.connections += self._server is not None
        self.is_connected = self._server is not None
