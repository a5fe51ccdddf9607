"""What both ends of a UDP or serial link do alike: check frames, and count them."""

import logging
import secrets
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from time import perf_counter
from typing import Any, ClassVar

from lqglink_common.coders.registry import CODERS
from lqglink_common.errors import ProtocolError
from lqglink_common.links.base import Bye, Echo, Incoming, Link, Terms
from lqglink_common.links.carrier import Carrier
from lqglink_common.links.session import Repeated, Session
from lqglink_common.net.station import Station
from lqglink_common.wire import frames, messages
from lqglink_common.wire.frames import Hello, Kind
from lqglink_common.wire.overheads import check_bytes
from lqglink_common.wire.seals import Seal

KEEPALIVE_SECONDS = 4.0

_RETRY_SECONDS, _RETRY_BYTES = 0.1, 120  # and the time of these: a hello each way, and a note
_BYES = {"serial": 3, "udp": 8}  # copies, since none can follow later
_BAD_HELLOS_TO_TELL = 3  # One or two may be noise.


class FramedLink(Link):
    side: ClassVar[int]  # SENSOR or CONTROLLER
    peer: ClassVar[str]

    def __init__(
        self,
        station: Station,
        carrier: Carrier,
        terms: Terms,
        clock: Callable[[], float] = perf_counter,
    ) -> None:
        self.address, self.pollable = carrier.address, carrier.pollable
        self._station, self._recorder = station, station.recorder
        self._carrier, self._terms, self._clock = carrier, terms, clock
        secret = station.security.link_secret(station.role)
        self._seal = Seal(check_bytes(self.address.kind, secret is not None), secret)
        self._retry = _RETRY_SECONDS + carrier.seconds_for(_RETRY_BYTES)
        self._nonce = new_nonce()
        self._session: Session | None = None
        self._destination: Any = None
        self._has_synced = False
        self._bad_hellos = 0
        self._trouble: str | None = None
        self._totals: Counter[str] = Counter()

    def seconds_for(self, packet_bytes: int) -> float:
        return self._carrier.seconds_for(packet_bytes + self._seal.size)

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
        seal = self._seal.for_session(sensor_nonce, controller_nonce)
        return Session(seal, self.side, self._terms.layout)

    def _put(self, frame: bytes, destination: Any = None, part: str | None = None) -> bool:
        # No flood of questions may fill the line. In lockstep, a port may outrun its baud rate.
        if self._carrier.backlog() > self._retry and not self.loop_waits:
            return False
        size = self._carrier.put(frame, destination or self._destination)
        self._count("sent", part or self._part_of(frame), frame, size)
        return size > 0

    def _note(self, kind: Kind, value: int = 0) -> bool:
        return self._session is not None and self._put(self._session.note_frame(kind, value))

    def _send_aside(self, message: Echo | Bye) -> bool:
        if isinstance(message, Bye):
            copies = range(_BYES[self.address.kind])
            return sum(self._note(Kind.BYE, message.failed) for _ in copies) > 0
        return self._session is not None and self._put(self._session.echo_frame(message))

    def _greet(self, kind: Kind, their_nonce: bytes, destination: Any = None) -> None:
        body = frames.pack_hello(self._own_hello(kind, their_nonce))
        self._put(self._seal.close(body, self.side), destination)

    def _own_hello(self, kind: Kind = Kind.HELLO, their_nonce: bytes = b"") -> Hello:
        identity = self._terms.identity
        run = frames.pack_run(self.run if self._terms.has_device else None)
        return Hello(
            kind, self._nonce, their_nonce, *frames.short_terms(identity), identity["seed"], run
        )

    def _open_hello(self, frame: bytes) -> Hello:
        self._bad_hellos += 1
        try:
            hello = frames.unpack_hello(self._seal.open(frame, 1 - self.side) or b"")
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
        return messages.mismatch(self._station.role, own, theirs | {"role": self.peer})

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
            self._totals[f"{way}_payload"] += len(frame) - self._seal.size
            self._totals[f"{way}_check"] += self._seal.size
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
