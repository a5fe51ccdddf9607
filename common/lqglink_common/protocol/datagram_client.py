"""The sensor's end of a UDP or serial link: it says hello, and then only answers."""

import math
from contextlib import suppress
from typing import Any

from lqglink_common.errors import ProtocolError
from lqglink_common.packets import Resync, Sync
from lqglink_common.protocol import frames
from lqglink_common.protocol.datagram import DatagramLink
from lqglink_common.protocol.frames import NO_NONCE, SENSOR, ControlFrame, Hello, Kind
from lqglink_common.protocol.link import Bye, Echo, Incoming, Joined, Outgoing
from lqglink_common.protocol.session import NO_EPOCH, Session
from lqglink_common.protocol.set_point_messages import (
    SET_POINT_KINDS,
    SetPointMessage,
    from_content,
)

# The mean size of two bodies: a hello and the control frame that answers it, and the shortest
# packet and a keep-alive.
JOINING_BODY, SLOT_BODY = 26, 4


class DatagramClient(DatagramLink):
    """It keeps a session until the server has proved that it has a new one."""

    side, peer = SENSOR, "controller"

    _offer: tuple[Hello, Session] | None = None  # the server's answer to our present nonce
    _last_packet = b""
    _has_left = _turned_away = _is_invited = False
    _is_unanswered = False  # Nothing at all has come since the last hello.
    _modem_seconds = 0.0
    _sent_at = _hello_at = -math.inf
    _listens_until = -math.inf  # for an answer, which a packet could collide with
    _keepalive_due = math.inf

    @property
    def modem_seconds(self) -> float:
        return self._modem_seconds

    def is_answered(self, now: float) -> bool:
        return now - self._heard_at < self._pattern.doubt_seconds

    def is_busy(self, now: float) -> bool:
        return now < self._listens_until or super().is_busy(now)

    def send(self, message: Outgoing, now: float) -> bool:
        if (session := self._session) is None:
            return False
        if isinstance(message, bytes):
            self._last_packet, self._sent_at = session.packet_frame(message), now
            self._has_left = self._put(self._last_packet, now, part="packets")
            if self._pattern.is_event_triggered:
                self._leave_room_for_a_keepalive(now)
            return self._has_left or self.loop_waits
        if isinstance(message, Sync):
            session.begin_epoch(message.packet)
            self._last_packet = b""
            return self._send_control(Kind.SYNC, now, message.packet) or self.loop_waits
        if isinstance(message, SetPointMessage):
            return self._send_set_point(message, now)
        if isinstance(message, Echo):
            return self._send_echo(message, now)
        return isinstance(message, Bye) and self._send_bye(message, now)

    def retransmit(self, now: float) -> None:
        if self._last_packet:
            part = "resent" if self._has_left else "packets"
            self._has_left |= self._put(self._last_packet, now, part=part)

    def tend(self, now: float) -> None:
        """Packets bring an invitation from any new server, so hellos need not displace them."""
        is_idle = now - max(self._heard_at, self._sent_at) >= self._pattern.doubt_seconds
        is_due = now >= self._backoff.due and self._budget.allows(now, is_unasked=True)
        if is_idle and is_due:
            self._say_hello(now)

    def silence_message(self) -> str:
        state = self.connected, self._turned_away, self._hint()
        return self._endpoint.silence_of_server(self.peer, *state)

    def _leave_room_for_a_keepalive(self, now: float) -> None:
        """The server cannot foresee an event. So we foresee the packet that it will answer."""
        slot = self._round_trip + 2 * self.seconds_for(SLOT_BODY)
        if now >= self._keepalive_due - slot:
            self._listens_until = now + slot
        if now >= self._keepalive_due:
            self._keepalive_due = now + self._pattern.keepalive_seconds

    def _say_hello(self, now: float) -> None:
        their_nonce = self._offer[0].nonce if self._offer else NO_NONCE
        if self._send_hello(Kind.HELLO, their_nonce, now):
            self._backoff.start(now, self.retry_seconds, is_doubled=self._is_unanswered)
            self._hello_at, self._is_unanswered = now, True
            if self.port.baud:
                self._listens_until = now + self.retry_seconds

    def _after_frame(self, now: float) -> None:
        # A hello of this very moment is an answer to that frame, and has yet to get its own.
        self._is_unanswered &= self._hello_at == now

    def _on_hello(self, hello: Hello, origin: Any, now: float) -> None:
        self._is_unanswered = False
        if hello.their_nonce == NO_NONCE:
            self._on_invitation(now)
        elif hello.their_nonce != self._nonce:
            pass  # It is old, or a replay.
        elif hello.kind == Kind.BUSY:
            self._on_busy()
        elif self._offer is None or self._offer[0].nonce != hello.nonce:
            self._offer = hello, self._new_session(self._nonce, hello.nonce)
            self._say_hello(now)  # Even after a mismatch, so that the server can name it too.
            if reason := self._mismatch(hello):
                raise self._endpoint.refusal_by(self.peer, self.connected, reason)

    def _on_invitation(self, now: float) -> None:
        """It could be a replay, so where a hello would displace packets it takes two."""
        exchange = self._round_trip + 2 * self.seconds_for(JOINING_BODY)
        is_idle = now - self._sent_at >= self._pattern.doubt_seconds
        is_believed = self._is_invited or is_idle or exchange <= self._pattern.period
        has_paused = now - self._hello_at >= self._least_retry
        if not (self.connected or has_paused):  # It has probably crossed our hello.
            self._backoff.due = now + self._least_retry
        elif is_believed and (has_paused or is_idle):
            self._say_hello(now)
        self._is_invited = True

    def _on_busy(self) -> None:
        self._listens_until, self._is_invited = -math.inf, False
        if not self.connected and not self._turned_away:
            self._endpoint.log_busy(self.peer)
            self._turned_away = True

    def _on_frame(self, frame: bytes, origin: Any, now: float) -> Incoming | None:
        if self._checksum.verify(frame, 1 - self.side) == bytes([Kind.INVITE]):
            self._is_unanswered = False
            self._on_invitation(now)
            return None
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
        self._last_packet, self._turned_away = b"", False
        # A server that was held up must not pass for a slow radio, so the design's delay bounds it.
        beyond_the_line = now - self._hello_at - 2 * self.seconds_for(JOINING_BODY)
        self._modem_seconds = min(max(beyond_the_line / 2, 0.0), self._pattern.delay)
        self._set_round_trip(2 * self._modem_seconds)
        self._backoff.reset()
        self._mark_answered(now)
        return Joined(frames.unpack_run(hello.run))

    def _mark_answered(self, now: float) -> None:
        self._heard_at, self._listens_until, self._is_invited = now, -math.inf, False
        self._keepalive_due = now + self._pattern.keepalive_seconds

    def _on_control(self, session: Session, frame: ControlFrame, now: float) -> Incoming | None:
        self._mark_answered(now)
        if frame.kind == Kind.BYE:
            return Bye(frame.value)
        if frame.epoch != session.epoch != NO_EPOCH:
            # The same sync again: a second reset might reach a controller that is not waiting.
            self._send_control(Kind.SYNC, now, session.first)
        elif frame.kind in SET_POINT_KINDS:
            return from_content(frame.kind, frame.content)
        elif frame.kind == Kind.RESYNC:
            return Resync(frame.value)
        elif frame.kind == Kind.PROBE and now - self._sent_at > self.retry_seconds:
            self._send_control(Kind.ALIVE, now)
        return None
