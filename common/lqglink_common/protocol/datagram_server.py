"""The controller's end of a UDP or serial link. It has one peer slot, which a live sensor keeps.

An answer leaves at once, since the frame that it answers has just freed the channel. A keep-alive
or an echo waits for a gap between the packets.
"""

import math
from typing import Any

from lqglink_common.errors import ProtocolError
from lqglink_common.packets import Resync, Sync
from lqglink_common.protocol import frames
from lqglink_common.protocol.datagram import DatagramLink
from lqglink_common.protocol.frames import CONTROLLER, NO_NONCE, ControlFrame, Hello, Kind
from lqglink_common.protocol.link import Bye, Echo, Incoming, Joined, Outgoing
from lqglink_common.protocol.round_trip import duration
from lqglink_common.protocol.set_point_messages import (
    SET_POINT_KINDS,
    SetPointMessage,
    from_content,
)
from lqglink_common.serial_timing import SHORTEST_PACKET

# The server frees the peer slot after both of these.
MOST_UNANSWERED_PROBES = 4
MOST_SILENT_SECONDS = 1.0
INVITATION_SECONDS = 4.0  # at the least, between those that no frame has called for
FRAMES_FOR_AN_ECHO = 3  # in a period, so that its answer fits wherever it falls
_COLLISIONS_TO_TELL = 8  # in a row, which chance will not explain


class DatagramServer(DatagramLink):
    side, peer = CONTROLLER, "sensor"

    _nonces = NO_NONCE, NO_NONCE  # of the session
    _request: Resync | None = None  # until a sync answers it
    _echo: Echo | None = None  # the last one, until it is back
    _can_echo_wait = _has_skipped_alive = False
    _set_points: tuple[SetPointMessage, ...] = ()  # that wait for a gap, the newest of each kind
    _refusal = ""
    _unanswered = 0  # probes
    _invitations = 0  # since the last session began
    _announced_at = _probed_at = _invited_at = _sent_at = -math.inf
    _packet_at = -math.inf  # when the last one came, if the sensor has been asked for them
    _held_since = math.inf  # for a frame that waits for a gap
    _is_after_keepalive, _collisions = False, 0

    def send(self, message: Outgoing, now: float) -> bool:
        if self._session is None:
            return False
        if isinstance(message, Bye):
            return self._send_bye(message, now)
        if isinstance(message, SetPointMessage):
            others = (each for each in self._set_points if each.kind != message.kind)
            self._set_points = (*others, message)
            self._send_what_waits(now)
            return True
        if isinstance(message, Resync):
            self._request = message
            self._backoff.reset()
            self._ask(message, now)
            return True
        return isinstance(message, Echo) and self._send_echo(message, now)

    def send_echo(self, number: int, now: float, can_wait: bool) -> None:
        self._echo, self._can_echo_wait, self.echo_left_at = Echo(number), can_wait, math.inf
        self._send_what_waits(now)

    def tend(self, now: float) -> None:
        if not self._budget.allows(now, is_unasked=True):
            return
        if self._session is None:
            # On a serial line, a sensor may wait with an old session.
            is_due = now >= self._backoff.due and now - self._invited_at >= INVITATION_SECONDS
            if is_due and self._invite(None, now):
                self._backoff.start(now, INVITATION_SECONDS, is_doubled=True)
        elif self._request and now >= self._backoff.due:
            self._ask(self._request, now, is_doubled=True)
        else:
            self._send_what_waits(now)

    def silence_message(self) -> str:
        hint = self._refusal or self._hint()
        return self._endpoint.silence_of_client(self.peer, self.connected, hint)

    def _after_frame(self, now: float) -> None:
        if self._request and now - self._announced_at >= self.retry_seconds:
            self._ask(self._request, now)
        elif self._packet_at == now:
            self._send_what_waits(now)

    def _send_what_waits(self, now: float) -> None:
        """One frame to a gap."""
        if self._set_points:
            if self._has_gap(now):
                self._send_set_point(self._set_points[0], now)
                self._set_points = self._set_points[1:]
                self._held_since, self._sent_at = math.inf, now
            return
        is_due = now - self._announced_at >= self._pattern.keepalive_seconds
        is_due = is_due and self._budget.allows(now, is_unasked=True)
        echo = self._echo if self.echo_left_at == math.inf else None
        if self._can_echo_wait and (self._has_skipped_alive or not self._has_room_for_an_answer):
            echo = None
        is_urgent = echo is not None and not self._can_echo_wait
        # Such an echo must meet a radio's bursts at any phase, and not just as one arrives.
        goes_anyway = is_urgent and self._pattern.overlaps(self._round_trip)
        if not (goes_anyway or ((is_due or is_urgent) and self._has_gap(now))):
            return
        self._held_since, self._sent_at = math.inf, now
        if echo:
            self._send_echo(echo, now)
            self.echo_left_at = now
        else:
            self._send_control(Kind.ALIVE, now)
        if not is_urgent:
            self._has_skipped_alive = echo is not None
            self._announced_at, self._is_after_keepalive = now, True

    @property
    def _has_room_for_an_answer(self) -> bool:
        """On a line that packets fill, the answer to an echo takes the place of one."""
        pattern, room = self._pattern, FRAMES_FOR_AN_ECHO * self.seconds_for(SHORTEST_PACKET)
        return pattern.is_event_triggered or not 0 < pattern.period < room

    def _has_gap(self, now: float) -> bool:
        self._held_since = min(self._held_since, now)
        if self._packet_at in (now, -math.inf):
            return self._sent_at != now
        since, held = now - self._packet_at, now - self._held_since
        return self._pattern.is_clear(since, held, self._round_trip)

    def _on_packet(self, now: float) -> None:
        if self._is_after_keepalive:
            self._is_after_keepalive = False
            self._watch_for_collisions(now - self._packet_at)
        self._packet_at = now

    def _watch_for_collisions(self, gap: float) -> None:
        pattern = self._pattern
        is_missing = pattern.period and gap > 1.5 * pattern.longest_gap
        self._collisions = self._collisions + 1 if is_missing else 0
        if self._collisions == _COLLISIONS_TO_TELL:
            # With a plant node, only the long frames of the handshake have been timed.
            room = 1.5 * min(self._round_trip, 2 * pattern.delay or math.inf)
            self._log.warn_once(
                "collisions",
                "each keep-alive costs a packet, so the link is half-duplex and has no room for "
                f"them; design with an --interval of {duration(room)} or more",
            )

    def _is_slot_free(self, now: float) -> bool:
        """A session is kept past this, so that a sensor that is plugged in again just goes on."""
        is_silent = now - self._heard_at > MOST_SILENT_SECONDS
        return not self._session or (is_silent and self._unanswered > MOST_UNANSWERED_PROBES)

    def _ask(self, request: Resync, now: float, is_doubled: bool = False) -> None:
        """It also serves as the keep-alive."""
        self._announced_at = now
        self._send_control(Kind.RESYNC, now, request.sample)
        self._backoff.start(now, self.retry_seconds, is_doubled)
        self._backoff.due = min(self._backoff.due, now + self._pattern.keepalive_seconds)

    def _probe(self, now: float) -> None:
        is_due = self._session and now - self._probed_at >= self.retry_seconds
        if is_due and self._budget.allows(now, is_unasked=True):
            self._probed_at, self._unanswered = now, self._unanswered + 1
            self._send_control(Kind.PROBE, now)

    def _invite(self, origin: Any, now: float, may_be_short: bool = False) -> bool:
        """A hello may not fit between a sensor's packets, and older sensors know no other form."""
        if may_be_short and self._invitations % 2:
            has_left = self._put(self._checksum.append(bytes([Kind.INVITE]), self.side), now)
        else:
            has_left = self._send_hello(Kind.HELLO, NO_NONCE, now, origin)
        if has_left:
            self._invited_at, self._invitations = now, self._invitations + 1
        return has_left

    def _on_bad_frame(self, origin: Any, now: float) -> None:
        """It may be noise, or a packet whose sync was lost, or one from another session."""
        self._probe(now)
        is_due = now - self._invited_at >= self._least_retry and self._is_slot_free(now)
        if is_due and self._budget.allows(now, is_unasked=True):
            self._invite(origin, now, may_be_short=bool(self.port.baud) and not self._bad_hellos)

    def _on_hello(self, hello: Hello, origin: Any, now: float) -> Joined | None:
        if self._session and (hello.nonce, hello.their_nonce) == self._nonces:
            self._send_control(Kind.ALIVE, now)  # The first one was lost.
            return None
        # An invitation now could collide with the handshake.
        since_our_hello, self._invited_at = now - self._invited_at, now
        self._probe(now)
        if hello.their_nonce != self._nonce:  # Only our nonce shows that it is no replay.
            self._send_hello(Kind.HELLO, hello.nonce, now, origin)
        elif reason := self._mismatch(hello):
            self._refusal = self._endpoint.log_refusal(reason)
        elif self._is_slot_free(now):
            if not self._session:
                self._set_round_trip(since_our_hello)
            return self._admit(hello, origin, now)
        elif self._heard_at > self._probed_at - self.retry_seconds:
            self._log.count("turned_away")
            self._send_hello(Kind.BUSY, hello.nonce, now, origin)
        return None

    def _admit(self, hello: Hello, origin: Any, now: float) -> Joined:
        if self._session:
            self._log.event("left", "the sensor has stopped answering, so a new one takes over")
        self._nonces, self._nonce = (hello.nonce, self._nonce), self._new_nonce()
        self._session, self._request, self._refusal = self._new_session(*self._nonces), None, ""
        self._heard_at, self._unanswered, self._destination = now, 0, origin
        self._announced_at, self._packet_at, self._invitations = now, -math.inf, 0
        self._echo, self._set_points = None, ()
        self._send_control(Kind.ALIVE, now)
        return Joined(frames.unpack_run(hello.run))

    def _on_frame(self, frame: bytes, origin: Any, now: float) -> Incoming | None:
        if (session := self._session) is None:
            raise ProtocolError("a stranger must say hello first")
        message = session.read(frame)
        if isinstance(message, Echo):  # It could be a replay, so it shows no live sensor.
            if message == self._echo and self.echo_left_at <= now:
                self._echo = None
                self._set_round_trip(now - self.echo_left_at)
            return message
        self._heard_at, self._unanswered, self._destination = now, 0, origin
        if not isinstance(message, ControlFrame):
            self._on_packet(now)
            return message
        if message.kind == Kind.SYNC and message.epoch != session.epoch:
            session.begin_epoch(message.value, message.epoch)
            self._request = None
            return Sync(message.value)
        if message.kind in SET_POINT_KINDS:
            return from_content(message.kind, message.content)
        return Bye(message.value) if message.kind == Kind.BYE else None
