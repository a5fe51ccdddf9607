"""The measured link over a transport that may lose or damage frames, such as UDP or serial.

The sensor is the client and the controller the server, and each has a module of its own.
docs/frames.md specifies their handshake, and the generated C follows the same rules.
"""

import math
from abc import abstractmethod
from collections import Counter
from typing import Any, ClassVar

from lqglink_common.coders.registry import CODERS
from lqglink_common.errors import ProtocolError
from lqglink_common.protocol import frames, messages
from lqglink_common.protocol.frames import Checksum, Hello, Kind
from lqglink_common.protocol.link import (
    Arrival,
    Bye,
    Echo,
    Endpoint,
    Incoming,
    Link,
    LinkSettings,
)
from lqglink_common.protocol.medium_access import (
    MOST_BACKOFF_SECONDS,
    AirtimeBudget,
    Backoff,
    TrafficPattern,
)
from lqglink_common.protocol.session import Duplicate, Session
from lqglink_common.protocol.set_point_messages import SET_POINT_KINDS, SetPointMessage
from lqglink_common.serial_timing import checksum_bytes, line_seconds

# A retry waits at least this long, plus the time of a hello each way and a control frame.
RETRY_SECONDS, RETRY_BYTES = 0.1, 120
BAD_HELLOS_TO_TELL = 3  # One or two may be noise.


class DatagramLink(Link):
    """What both ends do alike: check frames, pace them, and count their bytes."""

    side: ClassVar[int]  # SENSOR or CONTROLLER
    peer: ClassVar[str]

    def __init__(self, endpoint: Endpoint, settings: LinkSettings) -> None:
        super().__init__(endpoint, settings)
        port, secret = self.port, settings.secret
        self._checksum = Checksum(checksum_bytes(port.crc_bytes, secret is not None), secret)
        self._byte_seconds = line_seconds(1, port.baud) if port.baud else 0.0
        self._least_retry = RETRY_SECONDS + self._byte_seconds * port.wire_bytes(RETRY_BYTES)
        self._set_round_trip(0.0)
        self._nonce = self._new_nonce()
        # Only a line can be a radio.
        self._pattern = settings.pattern if port.baud else TrafficPattern()
        self._budget = AirtimeBudget(self._pattern.duty_cycle)
        self.has_duty_cycle = self._pattern.duty_cycle is not None
        self._backoff = Backoff(self._nonce, MOST_BACKOFF_SECONDS if port.baud else 0.0)
        self._session: Session | None = None
        self._destination: Any = None
        self._free_at = self._heard_at = -math.inf
        self._has_synced = False
        self._bad_hellos = 0
        self._totals: Counter[str] = Counter()
        self._packets = {"sent": [0, 0, 0], "heard": [0, 0, 0]}  # their count, size and wire bytes

    @property
    def connected(self) -> bool:
        return self._session is not None

    def seconds_for(self, packet_bytes: int) -> float:
        return self._byte_seconds * self.port.wire_bytes(packet_bytes + self._checksum.size)

    def is_busy(self, now: float) -> bool:
        return self._backlog(now) > 0 or not self._has_airtime(now)

    def may_be_full(self, latency: float) -> bool:
        return 0 < self._pattern.period <= latency

    def has_spare_airtime(self, now: float) -> bool:
        return self._budget.allows(now, is_unasked=True)

    def receive(self, arrival: Arrival, now: float) -> Incoming | None:
        (frame, origin, size), message = arrival, None
        try:
            if not frame:
                raise ProtocolError("not a frame")
            is_packet = frames.is_data(frame)
            if is_packet or not frames.looks_like_hello(frame):
                message = self._on_frame(frame, origin, now)
            else:
                message = self._on_hello(self._open_hello(frame), origin, now)
            part = "packets" if is_packet else self._part_of(frame)
        except Duplicate:
            self._log.count("duplicate")
            part = "resent"
        except ProtocolError:
            if self._is_own(frame):
                return None
            self._log.count("bad_frames")
            self._on_bad_frame(origin, now)
            part = "unreadable"
        self._count("heard", part, frame, size)
        self._after_frame(now)
        return message

    def traffic(self) -> dict[str, int]:
        totals = dict(self._totals)
        for way, (count, size, wire_bytes) in self._packets.items():
            checksums = count * self._checksum.size
            parts = {"payload": size - checksums, "check": checksums, "framing": wire_bytes - size}
            totals |= {f"{way}_{part}": total for part, total in parts.items() if count}
        return totals

    @abstractmethod
    def _on_hello(self, hello: Hello, origin: Any, now: float) -> Incoming | None: ...

    @abstractmethod
    def _on_frame(self, frame: bytes, origin: Any, now: float) -> Incoming | None:
        """Any frame but a hello. Raises ProtocolError or Duplicate."""

    def _on_bad_frame(self, origin: Any, now: float) -> None:
        pass

    @abstractmethod
    def _after_frame(self, now: float) -> None:
        """One has come from elsewhere, readable or not, so the channel has just become free."""

    def _is_own(self, frame: bytes) -> bool:
        """Many RS-485 adapters hear what they send."""
        if not frame or frames.is_data(frame):
            return bool(frame) and self.side == frames.SENSOR
        if self._checksum.verify(frame, self.side):
            return True
        return self._session is not None and self._session.has_sent(frame)

    def _set_round_trip(self, seconds: float) -> None:
        self._round_trip, self.retry_seconds = seconds, self._least_retry + 2 * seconds

    def _has_airtime(self, now: float) -> bool:
        if not (has_airtime := self._budget.allows(now)):
            spent = f"the {self._endpoint.role} has spent its duty cycle, so its frames must wait"
            self._log.warn_once("duty_cycle", spent)
        return has_airtime

    def _new_nonce(self) -> bytes:
        return self._settings.random_bytes(frames.NONCE_BYTES)

    def _new_session(self, sensor_nonce: bytes, controller_nonce: bytes) -> Session:
        checksum = self._checksum.for_session(sensor_nonce, controller_nonce)
        return Session(checksum, self.side, self._settings.layout)

    def _backlog(self, now: float) -> float:
        """A frame that is handed over during the last byte before it just keeps the line full."""
        return self._free_at - self._byte_seconds - now

    def _put(self, frame: bytes, now: float, to: Any = None, part: str | None = None) -> bool:
        # No flood of questions may fill the line. In lockstep, a port may outrun its baud rate.
        if not self.loop_waits and self._backlog(now) > self._least_retry:
            return False
        if not self._has_airtime(now):
            return False
        size = self.port.send(frame, to or self._destination)
        self._budget.spend(size, now)
        if self._byte_seconds:
            self._free_at = max(now, self._free_at) + size * self._byte_seconds
        self._count("sent", part or self._part_of(frame), frame, size)
        return size > 0

    def _send_control(self, kind: Kind, now: float, value: int = 0) -> bool:
        session = self._session
        return session is not None and self._put(session.control_frame(kind, value), now)

    def _send_set_point(self, message: SetPointMessage, now: float) -> bool:
        session, content = self._session, message.content()
        return session is not None and self._put(
            session.control_frame(message.kind, 0, content), now
        )

    def _send_echo(self, echo: Echo, now: float) -> bool:
        return self._session is not None and self._put(self._session.echo_frame(echo), now)

    def _send_bye(self, bye: Bye, now: float) -> bool:
        copies = range(self.port.bye_copies)
        return sum(self._send_control(Kind.BYE, now, bye.failed) for _ in copies) > 0

    def _send_hello(self, kind: Kind, their_nonce: bytes, now: float, to: Any = None) -> bool:
        body = frames.pack_hello(self._own_hello(kind, their_nonce))
        return self._put(self._checksum.append(body, self.side), now, to)

    def _own_hello(self, kind: Kind = Kind.HELLO, their_nonce: bytes = b"") -> Hello:
        identity = self._settings.identity
        run = frames.pack_run(self.run if self._settings.has_device else None)
        return Hello(
            kind, self._nonce, their_nonce, *frames.short_terms(identity), identity["seed"], run
        )

    def _open_hello(self, frame: bytes) -> Hello:
        try:
            hello = frames.unpack_hello(self._checksum.verify(frame, 1 - self.side) or b"")
        except ProtocolError:
            self._bad_hellos += not self._is_own(frame)
            # Anyone could have sent it, so it is no reason to stop.
            if self._bad_hellos == BAD_HELLOS_TO_TELL:
                self._log.warn_once("keys", f"on {self.port.address}, {self._hint()}")
            raise
        self._bad_hellos = 0
        return hello

    def _mismatch(self, hello: Hello) -> str | None:
        tracks = "set_point" in self._settings.identity
        own, theirs = (_identity_in(each, tracks) for each in (self._own_hello(), hello))
        return messages.mismatch(self._endpoint.role, own, theirs | {"role": self.peer})

    def _hint(self) -> str | None:
        if self._bad_hellos < BAD_HELLOS_TO_TELL:
            return self.port.trouble
        return (
            f"the {self.peer}'s hellos cannot be read; check --keys at both ends, and the releases"
        )

    def _part_of(self, frame: bytes) -> str:
        """Of a frame that is no packet. Everything up to the first sync is set-up."""
        if frame[0] in SET_POINT_KINDS:
            return "set_point"
        is_first_check = frame[0] == Kind.ECHO and not any(map(any, self._packets.values()))
        if is_first_check or frame[0] == Kind.BYE or not self._has_synced:
            self._has_synced = self._has_synced or frame[0] == Kind.SYNC
            return "setup"
        return "keepalive" if frame[0] in (Kind.ALIVE, Kind.PROBE, Kind.ECHO) else "resync"

    def _count(self, way: str, part: str, frame: bytes, size: int) -> None:
        if part == "packets" and size >= len(frame):
            totals = self._packets[way]
            totals[0] += 1
            totals[1] += len(frame)
            totals[2] += size
        elif size:
            self._totals[f"{way}_{'unreadable' if part == 'packets' else part}"] += size


def _identity_in(hello: Hello, tracks: bool) -> messages.Message:
    coders = {name[:1].encode(): name for name in CODERS}
    return {
        "design": hello.design.hex(),
        "coder": coders.get(hello.coder, hello.coder),
        "tables": hello.tables[: 2 if tracks else None].hex(),
        "set_point": hello.tables[2:].hex() if tracks else None,
        "seed": hello.seed,
        "device": bool(hello.run),
    }
