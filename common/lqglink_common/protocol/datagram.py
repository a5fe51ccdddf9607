"""What both ends of a UDP or serial link do alike: check frames, and count them."""

import logging
import math
import secrets
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any, ClassVar

from lqglink_common.coders.registry import CODERS
from lqglink_common.context import NodeContext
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
    Bye,
    Echo,
    Incoming,
    Joined,
    Link,
    Outgoing,
    Terms,
    absence_of,
    note_refusal,
    note_rival,
    refusal,
    silence_of,
)
from lqglink_common.protocol.session import NO_EPOCH, Repeated, Session
from lqglink_common.serial_timing import check_bytes
from lqglink_common.transport.base import Transport

KEEPALIVE_SECONDS = 4.0

_RETRY_SECONDS, _RETRY_BYTES = 0.1, 120  # and the time of these: a hello each way, and a note
_BYES = {"serial": 3, "udp": 8}  # copies, since none can follow later
_BAD_HELLOS_TO_TELL = 3  # One or two may be noise.


class DatagramLink(Link):
    side: ClassVar[int]  # SENSOR or CONTROLLER
    peer: ClassVar[str]

    def __init__(
        self,
        context: NodeContext,
        carrier: Transport,
        terms: Terms,
        clock: Callable[[], float] = perf_counter,
    ) -> None:
        self.address, self.pollable = carrier.address, carrier.pollable
        self._context, self._recorder = context, context.recorder
        self._carrier, self._terms, self._clock = carrier, terms, clock
        secret = context.security.link_secret(context.role)
        self._checksum = Checksum(check_bytes(self.address.kind, secret is not None), secret)
        self._retry = _RETRY_SECONDS + carrier.seconds_for(_RETRY_BYTES)
        self._nonce = new_nonce()
        self._session: Session | None = None
        self._destination: Any = None
        self._has_synced = False
        self._bad_hellos = 0
        self._trouble: str | None = None
        self._totals: Counter[str] = Counter()

    def seconds_for(self, packet_bytes: int) -> float:
        return self._carrier.seconds_for(packet_bytes + self._checksum.size)

    @property
    def is_busy(self) -> bool:
        return self._carrier.backlog() > 0

    def receive(self) -> Incoming | None:
        if (arrival := self._carrier.get()) is None:
            return None
        frame, message = arrival.frame, None
        try:
            if not frame:
                raise ProtocolError("not a frame")
            if frames.looks_like_hello(frame):
                message = self._hear_hello(self._open_hello(frame), arrival.origin)
            else:
                message = self._hear(frame, arrival.origin)
            part = self._part_of(frame)
        except Repeated:
            self._recorder.count("duplicate")
            part = "resent"
        except ProtocolError:
            self._recorder.count("bad_frames")
            self._on_bad_frame(arrival.origin)
            part = "unreadable"
        self._count("heard", part, frame, arrival.size)
        return message

    def tend(self, now: float) -> None:
        trouble = self._carrier.trouble()
        if trouble != self._trouble and self.address.kind == "serial":
            back = f"the serial port of {self.address} is back"
            self._recorder.event("left" if trouble else "port", trouble or back, logging.WARNING)
        self._trouble = trouble

    def traffic(self) -> dict[str, int]:
        return dict(self._totals)

    @abstractmethod
    def _hear_hello(self, hello: Hello, origin: Any) -> Incoming | None: ...

    @abstractmethod
    def _hear(self, frame: bytes, origin: Any) -> Incoming | None:
        """Any frame but a hello. Raises ProtocolError or Repeated."""

    def _on_bad_frame(self, origin: Any) -> None:
        pass

    def _new_session(self, sensor_nonce: bytes, controller_nonce: bytes) -> Session:
        checksum = self._checksum.for_session(sensor_nonce, controller_nonce)
        return Session(checksum, self.side, self._terms.layout)

    def _put(self, frame: bytes, destination: Any = None, part: str | None = None) -> bool:
        # No flood of questions may fill the line. In lockstep, a port may outrun its baud rate.
        if self._carrier.backlog() > self._retry and not self.loop_waits:
            return False
        size = self._carrier.put(frame, destination or self._destination)
        self._count("sent", part or self._part_of(frame), frame, size)
        return size > 0

    def _note(self, kind: Kind, value: int = 0) -> bool:
        return self._session is not None and self._put(self._session.control_frame(kind, value))

    def _send_aside(self, message: Echo | Bye) -> bool:
        if isinstance(message, Bye):
            copies = range(_BYES[self.address.kind])
            return sum(self._note(Kind.BYE, message.failed) for _ in copies) > 0
        return self._session is not None and self._put(self._session.echo_frame(message))

    def _greet(self, kind: Kind, their_nonce: bytes, destination: Any = None) -> None:
        body = frames.pack_hello(self._own_hello(kind, their_nonce))
        self._put(self._checksum.close(body, self.side), destination)

    def _own_hello(self, kind: Kind = Kind.HELLO, their_nonce: bytes = b"") -> Hello:
        identity = self._terms.identity
        run = frames.pack_run(self.run if self._terms.has_device else None)
        return Hello(
            kind, self._nonce, their_nonce, *frames.short_terms(identity), identity["seed"], run
        )

    def _open_hello(self, frame: bytes) -> Hello:
        self._bad_hellos += 1
        try:
            hello = frames.unpack_hello(self._checksum.open(frame, 1 - self.side) or b"")
        except ProtocolError:
            # Anyone could have sent it, so it is no reason to stop.
            if self._bad_hellos == _BAD_HELLOS_TO_TELL:
                self._recorder.warn_once("keys", f"on {self.address}, {self._hint()}")
            raise
        self._bad_hellos = 0
        return hello

    def _mismatch(self, hello: Hello) -> str | None:
        tracks = "set_point" in self._terms.identity
        own, theirs = (_identity_in(each, tracks) for each in (self._own_hello(), hello))
        return messages.mismatch(self._context.role, own, theirs | {"role": self.peer})

    def _hint(self) -> str | None:
        if self._bad_hellos < _BAD_HELLOS_TO_TELL:
            return self._trouble
        return (
            f"the {self.peer}'s hellos cannot be read; check --keys at both ends, and the releases"
        )

    def _part_of(self, frame: bytes) -> str:
        """Everything up to the first sync is set-up."""
        if frames.is_data(frame):
            return "packets"
        if frame[0] in (Kind.ECHO, Kind.BYE) or not self._has_synced:
            self._has_synced = self._has_synced or frame[0] == Kind.SYNC
            return "setup"
        return "keepalive" if frame[0] in (Kind.ALIVE, Kind.PROBE) else "resync"

    def _count(self, way: str, part: str, frame: bytes, size: int) -> None:
        if part == "packets" and size >= len(frame):
            self._totals[f"{way}_payload"] += len(frame) - self._checksum.size
            self._totals[f"{way}_check"] += self._checksum.size
            self._totals[f"{way}_framing"] += size - len(frame)
        elif size:
            self._totals[f"{way}_{'unreadable' if part == 'packets' else part}"] += size


def new_nonce() -> bytes:
    return secrets.token_bytes(frames.NONCE_BYTES)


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


_DOUBT_SECONDS = 2.5 * KEEPALIVE_SECONDS
_CALLS_FOR_AN_INVITATION = 10


class DatagramClient(DatagramLink):
    """A session stays in use until the controller has proved, by a note, that it has a new one."""

    side, peer = SENSOR, "controller"

    _offer: tuple[Hello, Session] | None = None  # the controller's answer to our present nonce
    _last_packet = b""
    _has_left = _turned_away = False
    _heard_at = _sent_at = _called_at = _invited_until = -math.inf

    @property
    def connected(self) -> bool:
        return self._session is not None

    @property
    def is_answered(self) -> bool:
        return self._clock() - self._heard_at < _DOUBT_SECONDS

    def send(self, message: Outgoing) -> bool:
        if isinstance(message, Echo | Bye):
            return self._send_aside(message)
        if (session := self._session) is None or isinstance(message, Resync):
            return False
        if isinstance(message, Sync):
            session.begin_epoch(message.packet)
            self._last_packet = b""
            return self._note(Kind.SYNC, message.packet) or self.loop_waits
        self._last_packet, self._sent_at = session.packet_frame(message), self._clock()
        self._has_left = self._put(self._last_packet)
        return self._has_left or self.loop_waits

    def send_again(self) -> None:
        if self._last_packet:
            part = "resent" if self._has_left else "packets"
            self._has_left |= self._put(self._last_packet, part=part)

    def tend(self, now: float) -> None:
        super().tend(now)
        is_wanted = now < self._invited_until or not self.is_answered
        if is_wanted and now - self._called_at >= self._retry:
            self._call()

    def silence_message(self) -> str:
        state = self.connected, self._turned_away, self._hint()
        return silence_of(self._context, self.peer, self.address, *state)

    def _call(self) -> None:
        self._called_at = self._clock()
        self._greet(Kind.HELLO, self._offer[0].nonce if self._offer else NO_NONCE)

    def _hear_hello(self, hello: Hello, origin: Any) -> None:
        if hello.their_nonce != self._nonce:  # From a controller with no session, or a replay.
            if not self._turned_away:
                self._invited_until = self._clock() + _CALLS_FOR_AN_INVITATION * self._retry
        elif hello.kind == Kind.BUSY:
            self._on_busy()
        elif self._offer is None or self._offer[0].nonce != hello.nonce:
            self._offer = hello, self._new_session(self._nonce, hello.nonce)
            self._call()  # Even after a mismatch, so that the controller can name it too.
            if reason := self._mismatch(hello):
                raise refusal(self._context, self.peer, self.address, self.connected, reason)

    def _on_busy(self) -> None:
        self._invited_until = -math.inf
        if not self.connected and not self._turned_away:
            note_rival(self._context, self.peer)
            self._turned_away = True

    def _hear(self, frame: bytes, origin: Any) -> Incoming | None:
        if self._offer and frames.is_control(frame):
            with suppress(ProtocolError):
                self._offer[1].read(frame)
                return self._join(*self._offer)
        if self._session is None or frames.is_data(frame):
            raise ProtocolError("not a frame for the sensor")
        message = self._session.read(frame)
        return (
            self._on_note(self._session, message) if isinstance(message, ControlFrame) else message
        )

    def _join(self, hello: Hello, session: Session) -> Joined:
        self._session, self._offer, self._nonce = session, None, new_nonce()
        self._heard_at, self._invited_until = self._clock(), -math.inf
        self._last_packet, self._turned_away = b"", False
        return Joined(frames.unpack_run(hello.run))

    def _on_note(self, session: Session, note: ControlFrame) -> Resync | Bye | None:
        self._heard_at = now = self._clock()
        if note.kind == Kind.BYE:
            return Bye(note.value != 0)
        if note.epoch != session.epoch != NO_EPOCH:
            # The same sync again: a second reset might reach a controller that is not waiting.
            self._note(Kind.SYNC, session.first)
        elif note.kind == Kind.RESYNC:
            return Resync(note.value)
        elif note.kind == Kind.PROBE and now - self._sent_at > self._retry:
            self._note(Kind.ALIVE)
        return None


# A sensor's seat is free after both of these.
_MOST_UNANSWERED_PROBES = 4
_MOST_SILENT_SECONDS = 1.0


class DatagramServer(DatagramLink):
    side, peer = CONTROLLER, "sensor"

    _nonces = NO_NONCE, NO_NONCE  # of the session
    _request: Resync | None = None  # until a sync answers it
    _refusal = ""
    _unanswered = 0  # probes
    _heard_at = _noted_at = _probed_at = _invited_at = -math.inf

    @property
    def connected(self) -> bool:
        """A session is kept past this, so that a sensor that is plugged in again just goes on."""
        is_silent = self._clock() - self._heard_at > _MOST_SILENT_SECONDS
        is_gone = is_silent and self._unanswered > _MOST_UNANSWERED_PROBES
        return self._session is not None and not is_gone

    def send(self, message: Outgoing) -> bool:
        if isinstance(message, Echo | Bye):
            return self._send_aside(message)
        if self._session is None or not isinstance(message, Resync):
            return False
        self._request = message
        self._tell(Kind.RESYNC, message.sample)
        return True

    def tend(self, now: float) -> None:
        super().tend(now)
        if self._request and now - self._noted_at >= self._retry:
            self._tell(Kind.RESYNC, self._request.sample)
        elif self._session and now - self._noted_at >= KEEPALIVE_SECONDS:
            self._tell(Kind.ALIVE)
        elif not self._session and now - self._invited_at >= KEEPALIVE_SECONDS:
            self._invite(None)  # On a serial line, a sensor may be waiting with an old session.

    def silence_message(self) -> str:
        hint = self._refusal or self._hint()
        return absence_of(self._context, self.peer, self.address, self._session is not None, hint)

    def _tell(self, kind: Kind, value: int = 0) -> None:
        self._noted_at = self._clock()
        self._note(kind, value)

    def _probe(self) -> None:
        if self._session and self._clock() - self._probed_at >= self._retry:
            self._probed_at, self._unanswered = self._clock(), self._unanswered + 1
            self._note(Kind.PROBE)

    def _invite(self, origin: Any) -> None:
        if self._clock() - self._invited_at >= self._retry:
            self._invited_at = self._clock()
            self._greet(Kind.HELLO, NO_NONCE, origin)

    def _on_bad_frame(self, origin: Any) -> None:
        """It may be noise, or a packet whose sync was lost, or one from another session."""
        self._probe()
        if not self.connected:
            self._invite(origin)

    def _hear_hello(self, hello: Hello, origin: Any) -> Joined | None:
        if self._session and (hello.nonce, hello.their_nonce) == self._nonces:
            self._note(Kind.ALIVE)  # The first one was lost.
            return None
        self._probe()
        if hello.their_nonce != self._nonce:  # Only our nonce shows that it is no replay.
            self._greet(Kind.HELLO, hello.nonce, origin)
        elif reason := self._mismatch(hello):
            self._refusal = note_refusal(self._context, reason)
        elif not self.connected:
            return self._seat(hello, origin)
        elif self._heard_at > self._probed_at - self._retry:
            self._recorder.count("turned_away")
            self._greet(Kind.BUSY, hello.nonce, origin)
        return None

    def _seat(self, hello: Hello, origin: Any) -> Joined:
        if self._session:
            self._recorder.event("left", "the sensor has stopped answering, and lost its seat")
        self._nonces, self._nonce = (hello.nonce, self._nonce), new_nonce()
        self._session, self._request, self._refusal = self._new_session(*self._nonces), None, ""
        self._note_life(origin)
        self._tell(Kind.ALIVE)
        return Joined(frames.unpack_run(hello.run))

    def _note_life(self, origin: Any) -> None:
        self._heard_at, self._unanswered, self._destination = self._clock(), 0, origin

    def _hear(self, frame: bytes, origin: Any) -> Incoming | None:
        if self._session is None:
            raise ProtocolError("a stranger must say hello first")
        message = self._session.read(frame)
        if not isinstance(message, Echo):  # That could be a replay.
            self._note_life(origin)
        return (
            self._on_note(self._session, message) if isinstance(message, ControlFrame) else message
        )

    def _on_note(self, session: Session, note: ControlFrame) -> Sync | Bye | None:
        if note.kind == Kind.SYNC and note.epoch != session.epoch:
            session.begin_epoch(note.value, note.epoch)
            self._request = None
            return Sync(note.value)
        return Bye(note.value != 0) if note.kind == Kind.BYE else None
