"""The controller's end of a UDP or serial link. It has one seat, which a live sensor keeps."""

import math
from typing import Any

from lqglink_common.errors import ProtocolError
from lqglink_common.links.base import Bye, Echo, Incoming, Joined, Outgoing
from lqglink_common.links.framed import KEEPALIVE_SECONDS, FramedLink, new_nonce
from lqglink_common.links.session import Session
from lqglink_common.net.absence import absence_of, note_refusal
from lqglink_common.wire import frames
from lqglink_common.wire.frames import NO_NONCE, Hello, Kind, Note
from lqglink_common.wire.packets import Resync, Sync
from lqglink_common.wire.seals import CONTROLLER

# A sensor's seat is free after both of these.
_MOST_UNANSWERED_PROBES = 4
_MOST_SILENT_SECONDS = 1.0


class AnsweringLink(FramedLink):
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
        return absence_of(self._station, self.peer, self.address, self._session is not None, hint)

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
            self._refusal = note_refusal(self._station, reason)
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
        return self._on_note(self._session, message) if isinstance(message, Note) else message

    def _on_note(self, session: Session, note: Note) -> Sync | Bye | None:
        if note.kind == Kind.SYNC and note.epoch != session.epoch:
            session.begin_epoch(note.value, note.epoch)
            self._request = None
            return Sync(note.value)
        return Bye(note.value != 0) if note.kind == Kind.BYE else None
