"""The sensor's end of a UDP or serial link. It calls the controller, and then only answers."""

import math
from contextlib import suppress
from typing import Any

from lqglink_common.errors import ProtocolError
from lqglink_common.links.base import Bye, Echo, Incoming, Joined, Outgoing
from lqglink_common.links.framed import KEEPALIVE_SECONDS, FramedLink, new_nonce
from lqglink_common.links.session import NO_EPOCH, Session
from lqglink_common.net.absence import note_rival, refusal, silence_of
from lqglink_common.wire import frames
from lqglink_common.wire.frames import NO_NONCE, Hello, Kind, Note
from lqglink_common.wire.packets import Resync, Sync
from lqglink_common.wire.seals import SENSOR

_DOUBT_SECONDS = 2.5 * KEEPALIVE_SECONDS
_CALLS_FOR_AN_INVITATION = 10


class CallingLink(FramedLink):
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
        return silence_of(self._station, self.peer, self.address, *state)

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
                raise refusal(self._station, self.peer, self.address, self.connected, reason)

    def _on_busy(self) -> None:
        self._invited_until = -math.inf
        if not self.connected and not self._turned_away:
            note_rival(self._station, self.peer)
            self._turned_away = True

    def _hear(self, frame: bytes, origin: Any) -> Incoming | None:
        if self._offer and frames.is_note(frame):
            with suppress(ProtocolError):
                self._offer[1].read(frame)
                return self._join(*self._offer)
        if self._session is None or frames.is_data(frame):
            raise ProtocolError("not a frame for the sensor")
        message = self._session.read(frame)
        return self._on_note(self._session, message) if isinstance(message, Note) else message

    def _join(self, hello: Hello, session: Session) -> Joined:
        self._session, self._offer, self._nonce = session, None, new_nonce()
        self._heard_at, self._invited_until = self._clock(), -math.inf
        self._last_packet, self._turned_away = b"", False
        return Joined(frames.unpack_run(hello.run))

    def _on_note(self, session: Session, note: Note) -> Resync | Bye | None:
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
