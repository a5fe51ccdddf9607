"""What the three processes share: settings, a record, a clean end, and regular chores."""

import gc
import logging
import math
import os
import signal
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any, ClassVar, NoReturn, Self

from lqglink_common.coders.base import Coder
from lqglink_common.context import NodeContext
from lqglink_common.design import Design
from lqglink_common.dither import checked_seed
from lqglink_common.errors import InputError, RunError, Tripped
from lqglink_common.priority import Priority
from lqglink_common.protocol import messages
from lqglink_common.protocol.messages import ROLES
from lqglink_common.records.format import RunInfo
from lqglink_common.records.recorder import Recorder, check_folder
from lqglink_common.reference_tracking import Schedule
from lqglink_common.serial_timing import LinkKind
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.keys import Security
from lqglink_common.transport.zeromq import LONGEST_WAIT

log = logging.getLogger("lqglink")

DEFAULT_TIMEOUT = 30.0
RUNS_FOLDER = Path("runs")

_STATUS_PERIOD = 0.25

Status = dict[str, Any]


@dataclass(frozen=True)
class NodeSettings:
    design: Design
    seed: int = 0
    out: Path | None = None  # by default, a folder named after the run
    security: Security = field(default_factory=Security)
    timeout: float = DEFAULT_TIMEOUT
    set_point: Schedule = ()

    def __post_init__(self) -> None:
        checked_seed(self.seed)
        if not self.timeout > 0:
            raise InputError(f"the timeout must be above 0 seconds, not {self.timeout}")

    def identity(self, coder: Coder | None = None) -> messages.Message:
        return messages.identity(self.design, self.seed, coder, self.set_point)


@dataclass(frozen=True)
class Outcome:
    record: Path | None
    samples: int
    error: str | None = None
    interrupted: bool = False
    record_error: str | None = None
    info: RunInfo | None = None  # None for a node that never joined a run


class Node(ABC):
    """Enter it as a context manager, which releases sockets and hardware however it ends."""

    role: ClassVar[str]

    def __init__(self, settings: NodeSettings, link: LinkKind = "tcp") -> None:
        check_folder(settings.out or RUNS_FOLDER)
        self.settings, self._link_kind = settings, link
        self.next_sample = 0
        self.finished = False
        self.address: LinkAddress | None = None  # where it listens, if it does
        self._info: RunInfo | None = None
        self.stop_signal: int | None = None
        self._may_break_in = self._has_parted = False
        self.on_status: Callable[[Status], None] = lambda status: None
        self.on_close = ExitStack()
        self.on_abandoned: Callable[[Outcome], None] = lambda outcome: None
        self.started = 0.0  # when the loop did, so that no time-out counts the compiling before it
        self.recorder = Recorder(self.role, lambda: self.next_sample)
        self.context = NodeContext(
            self.role,
            settings.security,
            settings.timeout,
            (settings.design.heartbeat or settings.design.stride)
            * (settings.design.model.dt or 0.0),
            self.recorder,
            self.on_close,
            lambda: self.stop_signal is not None,
        )
        self._priority = Priority()
        self._chores_due = self._status_due = 0.0

    def __enter__(self) -> Self:
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):
            self._handle(name, self._on_signal)
        # Either would freeze the loop with its last input held.
        self._handle("SIGTSTP", lambda *_: log.warning("A node cannot be suspended; use Ctrl-C."))
        self._handle("SIGTTOU", signal.SIG_IGN)
        self.on_close.callback(self.context.zmq_context.term)
        try:
            self._open()
        except BaseException:
            self.on_close.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.on_close.close()

    def request_stop(self, number: int) -> None:
        self.stop_signal = self.stop_signal or number

    @contextmanager
    def breakable(self) -> Iterator[None]:
        """For a user's code that may never return, before there is anything to make safe."""
        self._may_break_in = True
        try:
            yield
        finally:
            self._may_break_in = False

    def run(self) -> Outcome:
        # A full collection over numba's objects would take many sample periods.
        gc.freeze()
        self.started = perf_counter()
        error: str | None = f"the {self.role} failed"
        try:
            self._loop()
            error = None
        except KeyboardInterrupt:
            error = None
        except RunError as failure:
            error = self._note_failure(failure)
        finally:
            outcome = self._conclude(error)
        return outcome

    def abandon(self, failure: RunError) -> NoReturn:
        """End the process from another thread, while the loop's own is stuck for good."""
        try:
            self.on_abandoned(self._conclude(self._note_failure(failure)))
        finally:
            os._exit(1)

    def begin_record(self, run: str, realtime: bool, sample: int, **facts: Any) -> None:
        settings = self.settings
        keyed, link = settings.security.encrypted, self._link_kind
        facts |= {"link": link, "authenticated": keyed, "encrypted": keyed and link == "tcp"}
        self._info = RunInfo(run, settings.seed, realtime, set_point=settings.set_point, **facts)
        self.recorder.begin(settings.out or RUNS_FOLDER / run, settings.design, self._info)
        verb = "rejoined" if sample else "joined"
        self.recorder.event(verb, f"the {self.role} {verb} run {run}", sample=sample)
        if realtime and self._priority.claim(run, settings.design.model.dt or 0.0):
            self.recorder.event(
                "priority", f"the {self.role} has real-time priority", sample=sample
            )

    def owes_bye(self, error: str | None) -> bool:
        """A service manager restarts with SIGTERM, so then the peers are left to wait for us."""
        is_restart = self.stop_signal == signal.SIGTERM and not (error or self.finished)
        return not (is_restart or self._has_parted)

    def heed_bye(self, peer: str, failed: bool) -> None:
        self._has_parted = True
        if failed:
            raise RunError(f"the {peer} stopped on a fault, which its own output names")
        if self._info is None:
            raise RunError(f"the {peer} stopped before the loop had closed")
        self.finished = True

    def do_chores(self, now: float) -> None:
        """Call this after every wait. Most calls return at once."""
        if now < self._chores_due:
            return
        self._chores_due = now + LONGEST_WAIT
        if self.stop_signal is not None:
            raise KeyboardInterrupt
        if not self.finished:
            self._tend(now)
        if now >= self._status_due:
            # Each role has a third of the period, so that no sample waits for two of them.
            turn = ROLES.index(self.role) / len(ROLES)
            self._status_due = (math.floor(now / _STATUS_PERIOD - turn) + 1 + turn) * _STATUS_PERIOD
            if self._priority.yields_to_overload(now):
                self.recorder.event("priority", f"the {self.role} is too busy to keep its priority")
            self.recorder.flush(self._traffic())
            self.on_status({"sample": self.next_sample} | self._status())

    def _on_signal(self, number: int, _frame: object) -> None:
        self.request_stop(number)
        if self._may_break_in:
            raise KeyboardInterrupt

    def _handle(self, name: str, handler: Any) -> None:
        """A signal that the system lacks, or that the user has had ignored, is left alone."""
        number = getattr(signal, name, None)
        if number and (number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN):
            self.on_close.callback(signal.signal, number, signal.signal(number, handler))

    def _note_failure(self, failure: RunError) -> str:
        kind = "watchdog" if isinstance(failure, Tripped) else "failed"
        self.recorder.event(kind, str(failure), logging.DEBUG)
        return str(failure)

    def _conclude(self, error: str | None) -> Outcome:
        error = self._finish(error)
        self._priority.release()
        ending = "failed" if error else "done" if self.finished else "interrupted"
        recorder, interrupted = self.recorder, ending == "interrupted"
        recorder.close(ending, error, self._traffic())
        return Outcome(
            recorder.path, self.next_sample, error, interrupted, recorder.error, self._info
        )

    @abstractmethod
    def _open(self) -> None:
        """Compile, then take hold of hardware and sockets, leaving their release to `on_close`."""

    @abstractmethod
    def _loop(self) -> None: ...

    @abstractmethod
    def _tend(self, now: float) -> None:
        """Look after connections, and raise RunError for a peer that is gone."""

    @abstractmethod
    def _status(self) -> Status: ...

    def _finish(self, error: str | None) -> str | None:
        """The last step before the record closes. Returns the error that the run ends with."""
        return error

    def _traffic(self) -> dict[str, int]:
        return {}
