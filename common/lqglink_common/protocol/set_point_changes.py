"""Changing the set-point while the loop runs, so that both ends switch in the same sample.

Either end may propose a change, and nothing switches until both have checked it. Then the sensor
announces it for a sample a little ahead. It is always the sensor, because its direction works for
as long as the loop is closed: a return channel that dies cannot leave one end switched alone.

In each new session an end that has such a set-point restores it at the other, which may have been
restarted. The loop does not start afresh before that. lqglink_set_point_changes.c has these rules.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import ClassVar, Protocol

from lqglink_common.design import Design
from lqglink_common.protocol.link import Link
from lqglink_common.protocol.set_point_messages import SAMPLE_SPAN, SetPointMessage
from lqglink_common.protocol.set_point_messages import SetPointKind as Kind
from lqglink_common.reference_tracking import AS_STARTED, Values

LEAD_RETRIES = 4  # So many copies of an announcement leave before its sample.
QUICK_TRIES = 20  # Then the other end counts as not answering,
SLOW_RETRIES = 40  # and copies leave so many retries apart.
RESTORING_TRIES = 100  # More, since to give up moves the plant, and a new session may be flaky.
LOCKSTEP_RETRY = 10  # samples, on top of an interval. There they pass faster than any timer.

_MOST_WAITING = 8
_STALE_RETRIES = 10  # after which a proposal gives way to a newer one


def lockstep_lead(design: Design) -> int:
    return design.delay_samples + (LEAD_RETRIES + 1) * (design.stride + LOCKSTEP_RETRY)


class Follower(Protocol):
    """The node's side."""

    @property
    def open_sample(self) -> int:
        """The first sample whose input this end has yet to work out."""

    @property
    def is_ready(self) -> bool:
        """Whether the loop has begun, and this end has room for one more change."""

    @property
    def newest(self) -> Values:
        """The last set-point that it was told to follow."""

    def accepts(self, values: Values) -> bool:
        """Whether this end can hold it. If not, it says why."""

    def follow(self, sample: int, values: Values) -> None: ...

    def restore(self, values: Values) -> None:
        """Follow one that is in force already."""

    def on_agreed(self, values: Values) -> None:
        """This end's own proposal has been announced."""

    def on_failure(self, values: Values, outcome: str) -> None:
        """`outcome` ends a sentence about this set-point."""


@dataclass
class _Repeats:
    """The copies of one message."""

    quick: int = QUICK_TRIES
    tries: int = 0
    sent_at: float = -math.inf

    def is_due(self, retry: float, now: float) -> bool:
        return now - self.sent_at >= retry * (1 if self.tries <= self.quick else SLOW_RETRIES)

    def count(self, now: float) -> bool:
        """Returns True once, when all the quick ones have gone unanswered."""
        self.tries, self.sent_at = self.tries + 1, now
        return self.tries == self.quick + 1


class SetPointChanges(ABC):
    """What both ends do alike. A proposal is repeated until it is announced or refused."""

    peer: ClassVar[str]

    def __init__(self, link: Link, follower: Follower, design: Design) -> None:
        self._link, self._follower, self._design = link, follower, design
        self._waiting: deque[tuple[Values, float]] = deque(maxlen=_MOST_WAITING)  # and since when
        self._proposals = _Repeats()
        self._unconfirmed: SetPointMessage | None = None  # an announcement or a restoration
        self._copies = _Repeats()

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._unconfirmed)

    @property
    def is_restoring(self) -> bool:
        """The other end may lack the set-point, so the loop must not start afresh yet."""
        message = self._unconfirmed
        return message is not None and message.kind == Kind.RESTORE and bool(message.values)

    def propose(self, values: Values, now: float) -> None:
        if self._proposals.tries > QUICK_TRIES:
            self._waiting.clear()
            self._proposals = _Repeats()
        self._waiting.append((values, now))

    def begin_session(self, now: float) -> None:
        self._proposals = _Repeats()
        if self._follower.newest or self._unconfirmed:
            self._insist(SetPointMessage(Kind.RESTORE, self._follower.newest), now)

    def tend(self, now: float) -> None:
        if not self._link.connected:
            return
        if self._unconfirmed:
            if self._copy_is_due(now):
                self._repeat(self._unconfirmed, now)
        elif self._waiting and self._is_ready(now):
            self._tend_proposal(now)

    def receive(self, message: SetPointMessage, now: float) -> None:
        if message.kind == Kind.REFUSE:
            self._on_refusal(message.values, now)
        else:
            self._on_message(message, now)
        self.tend(now)

    @abstractmethod
    def _on_message(self, message: SetPointMessage, now: float) -> None: ...

    def _is_ready(self, now: float) -> bool:
        """For one more change. Those must not take the airtime that packets need."""
        return self._follower.is_ready and self._link.has_spare_airtime(now)

    def _send(self, kind: Kind, values: Values, now: float) -> None:
        self._link.send(SetPointMessage(kind, values), now)

    def _accepts(self, values: Values, now: float) -> bool:
        if not (accepts := self._follower.accepts(values)):
            self._send(Kind.REFUSE, values, now)
        return accepts

    def _tend_proposal(self, now: float) -> None:
        waiting, retry = self._waiting, self._link.retry_seconds
        while len(waiting) > 1 and now - waiting[0][1] > _STALE_RETRIES * retry:
            waiting.popleft()
        if self._proposals.is_due(retry, now):
            if self._proposals.count(now):
                self._follower.on_failure(waiting[-1][0], f"is not in force yet: {self._silence()}")
            self._send(Kind.PROPOSE, waiting[0][0], now)

    def _end_proposal(self, values: Values) -> bool:
        """The other end has answered. Returns whether that was for the proposal at hand."""
        is_at_hand = bool(self._waiting) and self._waiting[0][0] == values
        if is_at_hand:
            self._waiting.popleft()
        self._proposals = _Repeats(sent_at=-math.inf if is_at_hand else self._proposals.sent_at)
        return is_at_hand

    def _insist(self, message: SetPointMessage, now: float) -> None:
        self._unconfirmed = message
        self._copies = _Repeats(RESTORING_TRIES if self.is_restoring else QUICK_TRIES)
        self._repeat(message, now)

    def _copy_is_due(self, now: float) -> bool:
        return self._copies.is_due(self._link.retry_seconds, now)

    def _repeat(self, message: SetPointMessage, now: float) -> None:
        if self._copies.count(now) and self.is_restoring:
            self._withdraw(self._silence(), now)
        else:
            self._link.send(message, now)

    def _on_refusal(self, values: Values, now: float) -> None:
        cause = f"the {self.peer} cannot take it, and its own output says why"
        if self._unconfirmed and self._unconfirmed.values == values:
            if values:
                self._withdraw(cause, now)
        elif self._end_proposal(values):
            self._follower.on_failure(values, f"is refused: {cause}")

    def _withdraw(self, cause: str, now: float) -> None:
        """The other end has only the set-point that both were started with."""
        outcome = f"gives way to the one that the run began with: {cause}"
        self._follower.on_failure(self._follower.newest, outcome)
        self._follower.follow(self._follower.open_sample, AS_STARTED)
        self._unconfirmed = None

    def _silence(self) -> str:
        return (
            f"the {self.peer} does not answer; it may be of a release that takes no changes, or "
            "the link may be down in one direction or both"
        )


class SensorChanges(SetPointChanges):
    """The sensor's end, which decides. The controller agrees to a proposal by making it its own."""

    peer = "controller"

    _announced = -1  # the sample of the last change
    _copied_in = 0  # the sample in which the last copy left

    def _on_message(self, message: SetPointMessage, now: float) -> None:
        follower, unconfirmed, values = self._follower, self._unconfirmed, message.values
        is_free = not unconfirmed and self._is_ready(now)
        if unconfirmed and message.kind == Kind.ACKNOWLEDGE and values == unconfirmed.values:
            self._unconfirmed = None
        elif message.kind == Kind.RESTORE:
            if follower.newest or self._accepts(values, now):
                follower.restore(follower.newest or values)
                self._insist(SetPointMessage(Kind.RESTORE, follower.newest), now)
        elif message.kind == Kind.PROPOSE and is_free and self._accepts(values, now):
            self._announce(values, now)

    def _announce(self, values: Values, now: float) -> None:
        sample = max(self._follower.open_sample + self._lead(), self._announced + 1)
        self._announced = sample
        self._follower.follow(sample, values)
        if self._end_proposal(values):
            self._follower.on_agreed(values)
        self._insist(SetPointMessage(Kind.ANNOUNCE, values, sample % SAMPLE_SPAN), now)

    def _lead(self) -> int:
        """In samples. A controller may work an input out the design's delay before it is due."""
        design = self._design
        if self._link.loop_waits:
            return lockstep_lead(design)
        seconds = LEAD_RETRIES * self._link.retry_seconds
        return design.delay_samples + int(seconds / (design.model.dt or 1.0)) + 2

    def _copy_is_due(self, now: float) -> bool:
        sample = self._follower.open_sample
        is_overtaken = sample - self._copied_in >= self._design.stride + LOCKSTEP_RETRY
        is_urgent = self._link.loop_waits and is_overtaken and sample <= self._announced
        return (is_urgent and not self.is_restoring) or super()._copy_is_due(now)

    def _repeat(self, message: SetPointMessage, now: float) -> None:
        self._copied_in = self._follower.open_sample
        super()._repeat(message, now)

    def _withdraw(self, cause: str, now: float) -> None:
        """The controller may have it after all, if only its answers were lost."""
        super()._withdraw(cause, now)
        self._insist(SetPointMessage(Kind.RESTORE, AS_STARTED), now)


class ControllerChanges(SetPointChanges):
    """The controller's end. It switches only on the sensor's word."""

    peer = "sensor"

    def _on_message(self, message: SetPointMessage, now: float) -> None:
        follower, values = self._follower, message.values
        if message.kind == Kind.PROPOSE:
            if self._is_ready(now) and self._accepts(values, now):
                self._send(Kind.PROPOSE, values, now)
        elif message.kind in (Kind.ANNOUNCE, Kind.RESTORE) and self._accepts(values, now):
            if message.kind == Kind.RESTORE:
                follower.restore(values)
            else:
                ahead = (message.sample - follower.open_sample) % SAMPLE_SPAN
                follower.follow(follower.open_sample + ahead * (ahead < SAMPLE_SPAN // 2), values)
            self._unconfirmed = None
            self._send(Kind.ACKNOWLEDGE, values, now)
            if self._end_proposal(values):
                follower.on_agreed(values)
