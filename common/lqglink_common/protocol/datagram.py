"""The measured link over a transport that may lose or damage frames, such as UDP or serial.

The sensor is the client and the controller the server. docs/frames.md specifies their handshake,
and the generated C follows the same rules.
"""

import math
from abc import abstractmethod
from collections import Counter
from contextlib import suppress
from typing import Any, ClassVar

from lqglink_common.coders.registry import CODERS
from lqglink_common.errors import ProtocolError
from lqglink_common.packets import Resync, Sync
from lqglink_common.protocol import frames, messages
from lqglink_common.protocol.frames import (
    CONTROLLER,
    NO_NONCE,
    SENSOR,
    Checksum,
    ControlFrame,
    Hello,
    Kind,
)
from lqglink_common.protocol.link import (
    Arrival,
    Bye,
    Echo,
    Endpoint,
    Incoming,
    Joined,
    Link,
    LinkSettings,
    Outgoing,
)
from lqglink_common.protocol.session import NO_EPOCH, Duplicate, Session
from lqglink_common.serial_timing import checksum_bytes, line_seconds

KEEPALIVE_SECONDS = 4.0

# A retry waits this long, plus the time of a hello each way and a control frame.
RETRY_SECONDS, RETRY_BYTES = 0.1, 120
BAD_HELLOS_TO_TELL = 3  # One or two may be noise.
DOUBT_SECONDS = 2.5 * KEEPALIVE_SECONDS  # of silence, before the client says hello again
HELLOS_FOR_AN_INVITATION = 10
# The server frees the peer slot after both of these.
MOST_UNANSWERED_PROBES = 4
MOST_SILENT_SECONDS = 1.0


class DatagramLink(Link):
    """What both ends do alike: check frames, pace them, and count their bytes."""

    side: ClassVar[int]  # SENSOR or CONTROLLER
    peer: ClassVar[str]

    def __init__(self, endpoint: Endpoint, settings: LinkSettings) -> None:
        super().__init__(endpoint, settings)
        port, secret = self.port, settings.secret
        self._checksum = Checksum(checksum_bytes(port.crc_bytes, secret is not None), secret)
        self._byte_seconds = line_seconds(1, port.baud) if port.baud else 0.0
        self._retry = RETRY_SECONDS + self._byte_seconds * port.wire_bytes(RETRY_BYTES)
        self._nonce = self._new_nonce()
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
        return self._backlog(now) > 0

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
            self._log.count("bad_frames")
            self._on_bad_frame(origin, now)
            part = "unreadable"
        self._count("heard", part, frame, size)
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
        if not self.loop_waits and self._backlog(now) > self._retry:
            return False
        size = self.port.send(frame, to or self._destination)
        if self._byte_seconds:
            self._free_at = max(now, self._free_at) + size * self._byte_seconds
        self._count("sent", part or self._part_of(frame), frame, size)
        return size > 0

    def _send_control(self, kind: Kind, now: float, value: int = 0) -> bool:
        session = self._session
        return session is not None and self._put(session.control_frame(kind, value), now)

    def _send_echo_or_bye(self, message: Echo | Bye, now: float) -> bool:
        if isinstance(message, Bye):
            copies = range(self.port.bye_copies)
            return sum(self._send_control(Kind.BYE, now, message.failed) for _ in copies) > 0
        return self._session is not None and self._put(self._session.echo_frame(message), now)

    def _send_hello(self, kind: Kind, their_nonce: bytes, now: float, to: Any = None) -> None:
        body = frames.pack_hello(self._own_hello(kind, their_nonce))
        self._put(self._checksum.append(body, self.side), now, to)

    def _own_hello(self, kind: Kind = Kind.HELLO, their_nonce: bytes = b"") -> Hello:
        identity = self._settings.identity
        run = frames.pack_run(self.run if self._settings.has_device else None)
        return Hello(
            kind, self._nonce, their_nonce, *frames.short_terms(identity), identity["seed"], run
        )

    def _open_hello(self, frame: bytes) -> Hello:
        self._bad_hellos += 1
        try:
            hello = frames.unpack_hello(self._checksum.verify(frame, 1 - self.side) or b"")
        except ProtocolError:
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
        if frame[0] in (Kind.ECHO, Kind.BYE) or not self._has_synced:
            self._has_synced = self._has_synced or frame[0] == Kind.SYNC
            return "setup"
        return "keepalive" if frame[0] in (Kind.ALIVE, Kind.PROBE) else "resync"

    def _count(self, way: str, part: str, frame: bytes, size: int) -> None:
        if part == "packets" and size >= len(frame):
            totals = self._packets[way]
            totals[0] += 1
            totals[1] += len(frame)
            totals[2] += size
        elif size:
            self._totals[f"{way}_{'unreadable' if part == 'packets' else part}"] += size


class DatagramClient(DatagramLink):
    """The sensor's end. It keeps a session until the server has proved that it has a new one."""

    side, peer = SENSOR, "controller"

    _offer: tuple[Hello, Session] | None = None  # the server's answer to our present nonce
    _last_packet = b""
    _has_left = _turned_away = False
    _sent_at = _hello_at = _invited_until = -math.inf

    def is_answered(self, now: float) -> bool:
        return now - self._heard_at < DOUBT_SECONDS

    def send(self, message: Outgoing, now: float) -> bool:
        if (session := self._session) is None:
            return False
        if isinstance(message, bytes):
            self._last_packet, self._sent_at = session.packet_frame(message), now
            self._has_left = self._put(self._last_packet, now, part="packets")
            return self._has_left or self.loop_waits
        if isinstance(message, Sync):
            session.begin_epoch(message.packet)
            self._last_packet = b""
            return self._send_control(Kind.SYNC, now, message.packet) or self.loop_waits
        return not isinstance(message, Resync) and self._send_echo_or_bye(message, now)

    def retransmit(self, now: float) -> None:
        if self._last_packet:
            part = "resent" if self._has_left else "packets"
            self._has_left |= self._put(self._last_packet, now, part=part)

    def tend(self, now: float) -> None:
        is_wanted = now < self._invited_until or not self.is_answered(now)
        if is_wanted and now - self._hello_at >= self._retry:
            self._say_hello(now)

    def silence_message(self) -> str:
        state = self.connected, self._turned_away, self._hint()
        return self._endpoint.silence_of_server(self.peer, *state)

    def _say_hello(self, now: float) -> None:
        self._hello_at = now
        self._send_hello(Kind.HELLO, self._offer[0].nonce if self._offer else NO_NONCE, now)

    def _on_hello(self, hello: Hello, origin: Any, now: float) -> None:
        if hello.their_nonce != self._nonce:  # From a server with no session, or a replay.
            if not self._turned_away:
                self._invited_until = now + HELLOS_FOR_AN_INVITATION * self._retry
        elif hello.kind == Kind.BUSY:
            self._on_busy()
        elif self._offer is None or self._offer[0].nonce != hello.nonce:
            self._offer = hello, self._new_session(self._nonce, hello.nonce)
            self._say_hello(now)  # Even after a mismatch, so that the server can name it too.
            if reason := self._mismatch(hello):
                raise self._endpoint.refusal_by(self.peer, self.connected, reason)

    def _on_busy(self) -> None:
        self._invited_until = -math.inf
        if not self.connected and not self._turned_away:
            self._endpoint.log_busy(self.peer)
            self._turned_away = True

    def _on_frame(self, frame: bytes, origin: Any, now: float) -> Incoming | None:
        if self._offer and frames.is_control(frame):
            with suppress(ProtocolError):
                self._offer[1].read(frame)
                return self._join(*self._offer, now)
        if self._session is None or frames.is_data(frame):
            raise ProtocolError("not a frame for the sensor")
        message = self._session.read(frame)
        if isinstance(message, ControlFrame):
            return self._on_control(self._session, message, now)
        return message

    def _join(self, hello: Hello, session: Session, now: float) -> Joined:
        self._session, self._offer, self._nonce = session, None, self._new_nonce()
        self._heard_at, self._invited_until = now, -math.inf
        self._last_packet, self._turned_away = b"", False
        return Joined(frames.unpack_run(hello.run))

    def _on_control(self, session: Session, frame: ControlFrame, now: float) -> Resync | Bye | None:
        self._heard_at = now
        if frame.kind == Kind.BYE:
            return Bye(frame.value != 0)
        if frame.epoch != session.epoch != NO_EPOCH:
            # The same sync again: a second reset might reach a controller that is not waiting.
            self._send_control(Kind.SYNC, now, session.first)
        elif frame.kind == Kind.RESYNC:
            return Resync(frame.value)
        elif frame.kind == Kind.PROBE and now - self._sent_at > self._retry:
            self._send_control(Kind.ALIVE, now)
        return None


class DatagramServer(DatagramLink):
    """The controller's end. It has one peer slot, which a live sensor keeps."""

    side, peer = CONTROLLER, "sensor"

    _nonces = NO_NONCE, NO_NONCE  # of the session
    _request: Resync | None = None  # until a sync answers it
    _refusal = ""
    _unanswered = 0  # probes
    _announced_at = _probed_at = _invited_at = -math.inf

    def send(self, message: Outgoing, now: float) -> bool:
        if isinstance(message, Echo | Bye):
            return self._send_echo_or_bye(message, now)
        if self._session is None or not isinstance(message, Resync):
            return False
        self._request = message
        self._announce(Kind.RESYNC, now, message.sample)
        return True

    def tend(self, now: float) -> None:
        if self._request and now - self._announced_at >= self._retry:
            self._announce(Kind.RESYNC, now, self._request.sample)
        elif self._session and now - self._announced_at >= KEEPALIVE_SECONDS:
            self._announce(Kind.ALIVE, now)
        elif not self._session and now - self._invited_at >= KEEPALIVE_SECONDS:
            self._invite(None, now)  # On a serial line, a sensor may wait with an old session.

    def silence_message(self) -> str:
        hint = self._refusal or self._hint()
        return self._endpoint.silence_of_client(self.peer, self.connected, hint)

    def _is_slot_free(self, now: float) -> bool:
        """A session is kept past this, so that a sensor that is plugged in again just goes on."""
        is_silent = now - self._heard_at > MOST_SILENT_SECONDS
        return not self._session or (is_silent and self._unanswered > MOST_UNANSWERED_PROBES)

    def _announce(self, kind: Kind, now: float, value: int = 0) -> None:
        """A control frame that also serves as the keep-alive."""
        self._announced_at = now
        self._send_control(kind, now, value)

    def _probe(self, now: float) -> None:
        if self._session and now - self._probed_at >= self._retry:
            self._probed_at, self._unanswered = now, self._unanswered + 1
            self._send_control(Kind.PROBE, now)

    def _invite(self, origin: Any, now: float) -> None:
        if now - self._invited_at >= self._retry:
            self._invited_at = now
            self._send_hello(Kind.HELLO, NO_NONCE, now, origin)

    def _on_bad_frame(self, origin: Any, now: float) -> None:
        """It may be noise, or a packet whose sync was lost, or one from another session."""
        self._probe(now)
        if self._is_slot_free(now):
            self._invite(origin, now)

    def _on_hello(self, hello: Hello, origin: Any, now: float) -> Joined | None:
        if self._session and (hello.nonce, hello.their_nonce) == self._nonces:
            self._send_control(Kind.ALIVE, now)  # The first one was lost.
            return None
        self._probe(now)
        if hello.their_nonce != self._nonce:  # Only our nonce shows that it is no replay.
            self._send_hello(Kind.HELLO, hello.nonce, now, origin)
        elif reason := self._mismatch(hello):
            self._refusal = self._endpoint.log_refusal(reason)
        elif self._is_slot_free(now):
            return self._admit(hello, origin, now)
        elif self._heard_at > self._probed_at - self._retry:
            self._log.count("turned_away")
            self._send_hello(Kind.BUSY, hello.nonce, now, origin)
        return None

    def _admit(self, hello: Hello, origin: Any, now: float) -> Joined:
        if self._session:
            self._log.event("left", "the sensor has stopped answering, and lost its seat")
        self._nonces, self._nonce = (hello.nonce, self._nonce), self._new_nonce()
        self._session, self._request, self._refusal = self._new_session(*self._nonces), None, ""
        self._heard_at, self._unanswered, self._destination = now, 0, origin
        self._announce(Kind.ALIVE, now)
        return Joined(frames.unpack_run(hello.run))

    def _on_frame(self, frame: bytes, origin: Any, now: float) -> Incoming | None:
        if (session := self._session) is None:
            raise ProtocolError("a stranger must say hello first")
        message = session.read(frame)
        if not isinstance(message, Echo):  # That could be a replay.
            self._heard_at, self._unanswered, self._destination = now, 0, origin
        if not isinstance(message, ControlFrame):
            return message
        if message.kind == Kind.SYNC and message.epoch != session.epoch:
            session.begin_epoch(message.value, message.epoch)
            self._request = None
            return Sync(message.value)
        return Bye(message.value != 0) if message.kind == Kind.BYE else None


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
