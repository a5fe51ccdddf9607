"""The one loop that runs every node. It owns the transports and the clock.

`Runner` takes one turn at a time on whatever clock it is given, so a test can run nodes in
simulated time. `ProcessRunner` adds what a real process needs: waiting, signals and priority.
"""

import gc
import logging
import math
import os
import secrets
import signal
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NoReturn, Self

from lqglink_common.devices.device import Device
from lqglink_common.devices.driver import Driver
from lqglink_common.devices.hang_alarm import HangAlarm
from lqglink_common.errors import Interrupted, NotYet, RunError, Tripped
from lqglink_common.first_contact import FirstContact
from lqglink_common.node import Host, Node, Outcome, Receiver, Status
from lqglink_common.priority import Priority
from lqglink_common.processes import fine_timers
from lqglink_common.protocol.link import Arrival
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.base import Found, NodeContext, Source, Transport
from lqglink_common.transport.zeromq import Waiter

log = logging.getLogger("lqglink")

TEND_PERIOD = 0.02  # No wait is longer, so that signals and time-outs are noticed.

_STATUS_PERIOD = 0.25
_RETRY_PERIOD = 0.1
_MOST_BACKLOG = 256  # messages from each source in one turn


class Runner(Host):
    """Enter it as a context manager, which releases transports and hardware however it ends."""

    # Waits for up to so many seconds, as `Waiter.wait` does.
    _wait: Callable[[float], list[tuple[Any, int]]]

    def __init__(self, node: Node, clock: Callable[[], float]) -> None:
        self.node, self.clock, self.random_bytes = node, clock, secrets.token_bytes
        self.stop_signal: int | None = None
        self.on_status: Callable[[Status], None] = lambda status: None
        self._attached: dict[Any, tuple[Source, Receiver]] = {}  # by pollable
        self._tend_due = self._status_due = -math.inf
        settings, self._on_close = node.settings, ExitStack()
        self.first_contact = FirstContact(node)
        self.context = NodeContext(
            node.role,
            settings.security,
            settings.quiet_seconds,
            node.recorder,
            self._on_close,
            self._retry,
        )

    def __enter__(self) -> Self:
        try:
            self.node.open(self)
        except BaseException:
            self._on_close.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._on_close.close()

    def attach(self, source: Source, receiver: Receiver, peers: Sequence[str] = ()) -> None:
        def watch(arrival: Arrival, now: float) -> None:
            if self.first_contact.hear(peers, arrival[1]):
                self._attached[source.pollable] = source, receiver
            receiver(arrival, now)

        self._attached[source.pollable] = source, receiver
        if isinstance(source, Transport):
            self.first_contact.expect(peers, source)
            self._attached[source.pollable] = source, watch

    def request_stop(self, number: int) -> None:
        self.stop_signal = self.stop_signal or number

    def next_deadline(self) -> float:
        deadline = self.node.next_deadline()
        return deadline if deadline < self._tend_due else self._tend_due

    def turn(self) -> None:
        """Wait for bytes or the next deadline, and let the node act on either."""
        node, clock = self.node, self.clock
        ready, rounds = self._wait(self.next_deadline() - clock()), 0
        while ready:
            for pollable, _ in ready:
                source, receiver = self._attached[pollable]
                if (arrival := source.receive()) is not None:
                    receiver(arrival, clock())
            if not node.reads_backlog or node.finished or (rounds := rounds + 1) >= _MOST_BACKLOG:
                break
            ready = self._wait(0)
        if self.stop_signal is not None and not (node.finished or node.is_ending):
            raise KeyboardInterrupt
        node.poll(now := clock())
        if node.finished:
            node.check_ending()
        elif now >= self._tend_due:
            self._tend(clock())

    def conclude(self, failure: RunError | None) -> Outcome:
        # A service manager restarts with SIGTERM, so then the peers are left to wait for us.
        return self.node.conclude(failure, self.stop_signal == signal.SIGTERM, self.clock())

    @abstractmethod
    def _sleep(self, seconds: float) -> None: ...

    def _tend(self, now: float) -> None:
        self._tend_due = now + TEND_PERIOD
        for source, _ in self._attached.values():
            source.tend(now)
        self.first_contact.tend(now)
        self.node.tend(now)
        if now >= self._status_due:
            # Each role has a third of the period, so that no sample waits for two of them.
            slot = ROLES.index(self.node.role) / len(ROLES)
            self._status_due = (math.floor(now / _STATUS_PERIOD - slot) + 1 + slot) * _STATUS_PERIOD
            self._report(now)

    def _report(self, now: float) -> None:
        node = self.node
        node.recorder.flush(node.traffic())
        self.on_status({"sample": node.next_sample} | node.status())

    def _retry(self, attempt: Callable[[], Found]) -> Found:
        give_up, timeout = None, self.node.settings.timeout
        while self.stop_signal is None:
            try:
                return attempt()
            except NotYet as lack:
                if give_up is None:
                    give_up = self.clock() + timeout
                    log.warning("%s; trying again for %g s", lack, timeout)
                elif self.clock() > give_up:
                    raise RunError(f"{lack}, after trying for {timeout:g} s") from None
            self._sleep(_RETRY_PERIOD)
        raise KeyboardInterrupt


class ProcessRunner(Runner):
    def __init__(self, node: Node) -> None:
        super().__init__(node, time.perf_counter)
        self.on_abandoned: Callable[[Outcome], None] = lambda outcome: None
        self._may_break_in = False
        self._priority = Priority()

    def __enter__(self) -> Self:
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):
            self._handle(name, self._on_signal)
        # Either would freeze the loop with its last input held.
        self._handle("SIGTSTP", lambda *_: log.warning("A node cannot be suspended; use Ctrl-C."))
        self._handle("SIGTTOU", signal.SIG_IGN)
        self._on_close.enter_context(fine_timers())
        return super().__enter__()

    def run(self) -> Outcome:
        # A full collection over numba's objects would take many sample periods.
        gc.freeze()
        node = self.node
        failure: RunError | None = RunError(f"the {node.role} failed")
        try:
            node.start(self.clock())
            while not node.finished:
                self.turn()
            failure = None
        except KeyboardInterrupt:
            failure = None
        except RunError as error:
            failure = error
        finally:
            outcome = self.conclude(failure)
            self._priority.release()
        return outcome

    def attach(self, source: Source, receiver: Receiver, peers: Sequence[str] = ()) -> None:
        super().attach(source, receiver, peers)
        self._wait = Waiter(*self._attached).wait

    def open_driver(self, open_driver: Callable[[], Driver]) -> Driver:
        """A user's code may never return. With nothing to make safe yet, Ctrl-C may break in."""
        self._may_break_in = True
        try:
            return super().open_driver(open_driver)
        finally:
            self._may_break_in = False

    def watch_for_hangs(self, device: Device) -> None:
        def abandon(cause: str) -> NoReturn:
            """This is on another thread, since the loop's own is stuck for good."""
            try:
                device.shut_down_beside()
                self.on_abandoned(self.conclude(Tripped(f"{cause}, and cannot be interrupted")))
            finally:
                os._exit(1)

        alarm = HangAlarm(abandon, lambda: self.stop_signal is not None, self._on_close)
        # A little short of the peers' time-out, so that a silent device is the cause named.
        device.watch_calls(alarm, 0.9 * self.node.settings.timeout)

    def claim_priority(self, run: str, dt: float) -> bool:
        return self._priority.claim(run, dt, self.clock())

    def _sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def _report(self, now: float) -> None:
        if self._priority.yields_to_overload(now):
            busy = f"the {self.node.role} is too busy to keep its priority"
            self.node.recorder.event("priority", busy)
        super()._report(now)

    def _on_signal(self, number: int, _frame: object) -> None:
        self.request_stop(number)
        if self._may_break_in:
            raise Interrupted

    def _handle(self, name: str, handler: Any) -> None:
        """A signal that the system lacks, or that the user has had ignored, is left alone."""
        number = getattr(signal, name, None)
        if number and (number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN):
            self._on_close.callback(signal.signal, number, signal.signal(number, handler))
