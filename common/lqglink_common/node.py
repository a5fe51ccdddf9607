"""What the three nodes share: their settings, their record, and the interface that a runner drives.

A node reads no clock and waits for nothing. Its runner hands it each arrival with the time, calls
`poll` after every wait, and calls `tend` a few dozen times a second for the slow timers.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from lqglink_common.coders.base import Coder
from lqglink_common.design import Design
from lqglink_common.devices.device import Device
from lqglink_common.devices.driver import Driver
from lqglink_common.dither import checked_seed
from lqglink_common.errors import InputError, RunError, Tripped
from lqglink_common.packets import layout_of
from lqglink_common.protocol import messages
from lqglink_common.protocol.datagram_client import DatagramClient
from lqglink_common.protocol.datagram_server import DatagramServer
from lqglink_common.protocol.link import Arrival, Bye, Endpoint, Link, LinkSettings
from lqglink_common.protocol.medium_access import TrafficPattern
from lqglink_common.protocol.plant_link import PlantClient
from lqglink_common.protocol.stream import StreamClient, StreamServer
from lqglink_common.records.format import RunInfo
from lqglink_common.records.recorder import Recorder, check_folder
from lqglink_common.reference_tracking import Schedule
from lqglink_common.transport.addresses import HostAddress, LinkAddress
from lqglink_common.transport.base import NodeContext, Source, Transport
from lqglink_common.transport.keys import Security
from lqglink_common.transport.registry import DEFAULT_SCHEME, transport_named

DEFAULT_TIMEOUT = 30.0
RUNS_FOLDER = Path("runs")

Status = dict[str, Any]
Receiver = Callable[[Arrival, float], None]


@dataclass(frozen=True)
class NodeSettings:
    design: Design
    seed: int = 0
    out: Path | None = None  # by default, a folder named after the run
    security: Security = field(default_factory=Security)
    own_timeout: float | None = None  # if the user gave one
    set_point: Schedule = ()

    def __post_init__(self) -> None:
        checked_seed(self.seed)
        if not self.timeout > 0:
            raise InputError(f"the timeout must be above 0 seconds, not {self.timeout}")

    @property
    def timeout(self) -> float:
        return DEFAULT_TIMEOUT if self.own_timeout is None else self.own_timeout

    @property
    def has_own_timeout(self) -> bool:
        """Then it holds even where a node would see reason to wait longer."""
        return self.own_timeout is not None

    @property
    def quiet_seconds(self) -> float:
        """How long a healthy link may carry nothing."""
        return (self.design.heartbeat or self.design.stride) * (self.design.model.dt or 0.0)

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


class Host(ABC):
    """What a node asks of its runner."""

    context: NodeContext
    clock: Callable[[], float]  # only for a device, to time its driver's calls
    random_bytes: Callable[[int], bytes]

    @abstractmethod
    def attach(self, source: Source, receiver: Receiver, peers: Sequence[str] = ()) -> None:
        """From now on, give `receiver` whatever arrives there. `peers` are the roles expected."""

    def open_driver(self, open_driver: Callable[[], Driver]) -> Driver:
        return self.context.retry(open_driver)

    def watch_for_hangs(self, device: Device) -> None:  # noqa: B027
        pass

    def claim_priority(self, run: str, dt: float) -> bool:
        return False


class Node(ABC):
    role: ClassVar[str]

    def __init__(self, settings: NodeSettings) -> None:
        check_folder(settings.out or RUNS_FOLDER)
        self.settings = settings
        self.next_sample = 0
        self.finished = False
        self.is_ending = False  # by itself and soon, so that a request to stop can wait
        self.reads_backlog = False  # whether to be given all that has arrived before each `poll`
        self.address: LinkAddress | None = None  # where it listens, if it does
        self.started = 0.0  # when the loop did, so that no time-out counts the compiling before it
        self.recorder = Recorder(self.role, lambda: self.next_sample)
        self._info: RunInfo | None = None
        self._link_name = DEFAULT_SCHEME
        self._is_keyed = settings.security.encrypted
        self._has_parted = self._will_restart = False

    def open(self, host: Host) -> None:
        """Compile, and then take hold of hardware and transports."""
        self._host = host
        self._open()

    def start(self, now: float) -> None:
        self.restart_timeouts(now)

    def restart_timeouts(self, now: float) -> None:
        """Only before the first sample."""
        self.started = now

    def next_deadline(self) -> float:
        """When `poll` has work, unless something arrives first."""
        return math.inf

    def poll(self, now: float) -> None:  # noqa: B027
        """Do what is due."""

    @abstractmethod
    def tend(self, now: float) -> None:
        """Run the slow timers, and raise RunError for a peer that is gone."""

    @abstractmethod
    def status(self) -> Status: ...

    def traffic(self) -> dict[str, int]:
        return {}

    def check_ending(self) -> None:  # noqa: B027
        """Raise RunError if a run that has reached its end has failed all the same."""

    def conclude(self, failure: RunError | None, will_restart: bool, now: float) -> Outcome:
        """Make the device safe, tell the peers unless they are to wait, and close the record."""
        error = None if failure is None else str(failure)
        if error is not None:
            kind = "watchdog" if isinstance(failure, Tripped) else "failed"
            self.recorder.event(kind, error, logging.DEBUG)
        self._will_restart = will_restart and not self.finished
        error = self._finish(error, now)
        ending = "failed" if error else "done" if self.finished else "interrupted"
        recorder, interrupted = self.recorder, ending == "interrupted"
        recorder.close(ending, error, self.traffic())
        return Outcome(
            recorder.path, self.next_sample, error, interrupted, recorder.error, self._info
        )

    def begin_record(self, run: str, realtime: bool, sample: int, **facts: Any) -> None:
        settings = self.settings
        keyed, link = self._is_keyed, self._link_name
        encrypted = keyed and transport_named(link).is_reliable
        facts |= {"link": link, "authenticated": keyed, "encrypted": encrypted}
        self._info = RunInfo(run, settings.seed, realtime, set_point=settings.set_point, **facts)
        self.recorder.begin(settings.out or RUNS_FOLDER / run, settings.design, self._info)
        verb = "rejoined" if sample else "joined"
        self.recorder.event(verb, f"the {self.role} {verb} run {run}", sample=sample)
        if realtime and self._host.claim_priority(run, settings.design.model.dt or 0.0):
            self.recorder.event(
                "priority", f"the {self.role} has real-time priority", sample=sample
            )

    def record_timings(self, **figures: float | None) -> None:
        self.recorder.timings(**figures)

    @abstractmethod
    def _open(self) -> None: ...

    def _finish(self, error: str | None, now: float) -> str | None:
        """The last step before the record closes. Returns the error that the run ends with."""
        return error

    def _locate(self, address: LinkAddress) -> LinkAddress:
        """So that a bad address is refused before any compiling or hardware."""
        return self._host.context.locate(address) if isinstance(address, HostAddress) else address

    def _open_transport(
        self, address: LinkAddress, peers: Sequence[str], listens: bool, receiver: Receiver
    ) -> Transport:
        transport = transport_named(address.scheme)(self._host.context, address, peers, listens)
        self._host.attach(transport, receiver, peers)
        if listens:
            self.address = transport.address
        return transport

    def _endpoint(self, transport: Transport) -> Endpoint:
        return Endpoint(self.role, transport, self.recorder, self.settings.timeout)

    def _open_link(
        self, address: LinkAddress, coder: Coder, has_device: bool, receiver: Receiver
    ) -> Link:
        """This node's end of the measured link, with the protocol that suits its transport."""
        settings, listens = self.settings, self.role == "controller"
        peer = "sensor" if listens else "controller"
        transport = self._open_transport(address, [peer], listens, receiver)
        self._link_name = transport.name
        secret = None if transport.is_reliable else settings.security.link_secret(self.role)
        identity, layout = settings.identity(coder), layout_of(settings.design)
        nonces, pattern = self._host.random_bytes, TrafficPattern.of(settings.design)
        shared = LinkSettings(identity, layout, has_device, secret, nonces, pattern)
        if transport.is_reliable:
            return (StreamServer if listens else StreamClient)(self._endpoint(transport), shared)
        return (DatagramServer if listens else DatagramClient)(self._endpoint(transport), shared)

    def _connect_to_plant(self, address: LinkAddress, receiver: Receiver) -> PlantClient:
        endpoint = self._endpoint(self._open_transport(address, ["plant"], False, receiver))
        return PlantClient(endpoint, self, self.settings.design, self.settings.identity())

    def _hold_device(self, device: Device, may_hang: bool = True) -> None:
        if may_hang:
            self._host.watch_for_hangs(device)
        self._host.context.on_close.callback(device.shut_down)

    def _release_device(self, device: Device, error: str | None) -> str | None:
        """Returns the error that the run ends with."""
        trouble = device.shut_down()
        for name, count in device.counts().items():
            self.recorder.count(name, count)
        return "; ".join(filter(None, (error, trouble))) or None

    def _owes_bye(self, error: str | None) -> bool:
        """Peers are left to wait for a node that is about to restart, unless it has failed."""
        return not (self._has_parted or (self._will_restart and error is None))

    def _accept_bye(self, peer: str, bye: Bye) -> None:
        self._has_parted = True
        if bye.failed:
            raise RunError(bye.failure_of(peer))
        if self._info is None:
            raise RunError(f"the {peer} stopped before the loop had closed")
        self.finished = True
