"""Starting the three nodes on this machine, watching them, and leaving none behind."""

import logging
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import IO, Any, NamedTuple

from lqglink.firmware.data import float_advice
from lqglink.firmware.emulated_board import check_tools, sensor_image
from lqglink.launch.board_node import BoardNode
from lqglink.results.recorded_run import result_of_outcomes
from lqglink.results.result import Result
from lqglink_common.errors import InputError, unknown_name
from lqglink_common.node import NodeSettings, Outcome, Status
from lqglink_common.processes import own_process_group
from lqglink_common.protocol.messages import ROLES
from lqglink_common.records.recorder import check_unused_folder
from lqglink_common.serial_timing import DEFAULT_BAUD, frame_samples
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.registry import DEFAULT_SCHEME, transport_named, user_transports
from lqglink_common.transport.unix_socket import private_address
from lqglink_controller.node import ControllerNode
from lqglink_plant.emulators import EMULATORS
from lqglink_plant.node import PlantNode, PlantSettings
from lqglink_sensor.node import SensorNode

log = logging.getLogger("lqglink")

_POLL_SECONDS = 0.05
_FAREWELL_SECONDS = 1.0  # for the plant's goodbye to end the other two
_GRACE_SECONDS = 5.0  # before a node that was told to stop is killed


@dataclass(frozen=True)
class LocalRun:
    settings: NodeSettings
    plant: PlantSettings
    link: str
    drop: float
    latency_ms: float
    on_board: bool = False  # The sensor is firmware, in QEMU.
    set_point_lines: Callable[[], bytes] | None = None  # gives what is waiting, for the controller

    def link_ends(self) -> AbstractContextManager[dict[str, LinkAddress]]:
        baud = self.settings.design.baud or DEFAULT_BAUD
        return transport_named(self.link).local_ends(baud, self.plant.realtime)


def local_run(
    settings: NodeSettings,
    plant: PlantSettings,
    link: str | None,
    drop: float | None,
    latency_ms: float | None,
    on_board: bool = False,
) -> LocalRun:
    """What is None becomes that of the link which the design was made for."""
    design = settings.design
    if settings.out is not None:
        check_unused_folder(settings.out)
    if link not in (None, *user_transports()):
        raise unknown_name("link", link, user_transports())
    link = link or ("serial" if design.baud or on_board else DEFAULT_SCHEME)
    if on_board:
        if link != "serial" or plant.realtime:
            raise InputError("--qemu runs in lockstep over serial; leave out --realtime and --link")
        check_tools()
    if latency_ms is None:
        latency = design.delay_beyond_the_line if link == "serial" else design.delay_seconds
        if link == "serial" and not design.baud and (dt := design.model.dt):
            latency = max(0.0, latency - dt * frame_samples(DEFAULT_BAUD, dt))
        # In lockstep it would change nothing, and hardware spends the design's delay by itself.
        latency_ms = round(1000 * latency, 6) * (plant.realtime and plant.driver in EMULATORS)
    drop = design.loss if drop is None else drop
    return LocalRun(settings, plant, link, drop, latency_ms, on_board)


@contextmanager
def board_image(run: LocalRun) -> Iterator[Path | None]:
    if not run.on_board:
        yield None
        return
    design, secret = run.settings.design, run.settings.security.link_secret("sensor")
    for advice in float_advice(design):
        log.warning(advice)
    with sensor_image(design, run.settings.seed, secret, run.settings.set_point) as image:
        yield image


class Ending(NamedTuple):
    result: Result | None  # None if the loop never began
    error: str | None
    interrupted: bool
    folder: Path | None  # of the records


def supervise(
    run: LocalRun,
    on_status: Callable[[Status], None] = lambda status: None,
    interrupted: Callable[[], bool] = lambda: False,
    modules: Sequence[str] = (),
) -> Ending:
    """`modules` are more folders in which to look for the driver."""
    with board_image(run) as image, run.link_ends() as ends:
        supervisor = _Supervisor(run, ends, image, on_status, modules)
        try:
            for role in ROLES:
                supervisor.spawn(role)
            supervisor.assign("plant", PlantNode, private_address(), run.plant)
            supervisor.watch(interrupted)
        finally:
            supervisor.stop_all()
    # A failure spreads, so the cause is the plant's if it has one, or else the first.
    ended = [supervisor.outcomes["plant"], *supervisor.outcomes.values()]
    error = next((outcome.error for outcome in ended if outcome.error), None)
    return Ending(
        result_of_outcomes(run.settings.design, ended, ROLES, error),
        error,
        # The plant's, since a sensor with nothing to send may lag, and be stopped after the end.
        ended[0].interrupted,
        next((outcome.record.parent for outcome in ended if outcome.record), None),
    )


class _Supervisor:
    def __init__(
        self,
        run: LocalRun,
        ends: dict[str, LinkAddress],
        image: Path | None,
        on_status: Callable[[Status], None],
        modules: Sequence[str],
    ) -> None:
        self.outcomes: dict[str, Outcome] = {}  # by role, the first to end first
        self._modules = list(modules)
        self._run, self._ends, self._image, self._on_status = run, ends, image, on_status
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._reports: queue.Queue[tuple[str, str, Any]] = queue.Queue()
        self._addresses: dict[str, LinkAddress] = {}
        self._status: dict[str, Status] = {}

    def spawn(self, role: str) -> None:
        # In a group of its own, so that Ctrl-C reaches us alone and the stop is orderly.
        self._children[role] = child = subprocess.Popen(
            [sys.executable, "-P", "-m", "lqglink.launch.child", role],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            **own_process_group(),
        )
        threading.Thread(target=self._relay, args=(role, child.stdout), daemon=True).start()

    def assign(self, role: str, node_class: type, *arguments: Any) -> None:
        self._tell(
            role, pickle.dumps((node_class, (self._run.settings, *arguments), self._modules))
        )

    def watch(self, interrupted: Callable[[], bool]) -> None:
        ending_since = None
        while len(self.outcomes) < len(ROLES):
            with suppress(queue.Empty):
                self._on_report(*self._reports.get(timeout=_POLL_SECONDS))
            self._pass_on_set_points()
            if ending_since is None and (self.outcomes or interrupted()):
                ending_since = perf_counter()
                self._release("plant")
            elif ending_since is not None and perf_counter() - ending_since > _FAREWELL_SECONDS:
                self.stop_all()

    def stop_all(self) -> None:
        for role in self._children:
            self._release(role)
        deadline = perf_counter() + _GRACE_SECONDS
        for role, child in self._children.items():
            try:
                child.wait(max(0.0, deadline - perf_counter()))
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
                risk = "; its driver may not have been made safe and stopped" * (role == "plant")
                hung = Outcome(None, 0, f"the {role} did not end in time, and was killed{risk}")
                self.outcomes.setdefault(role, hung)

    def _pass_on_set_points(self) -> None:
        if self._run.set_point_lines and len(self._addresses) == len(ROLES):
            self._tell("controller", self._run.set_point_lines())

    def _tell(self, role: str, message: bytes) -> None:
        pipe = self._children[role].stdin
        assert pipe is not None
        with suppress(OSError, ValueError):  # Its end is reported by the relay.
            pipe.write(message)
            pipe.flush()

    def _release(self, role: str) -> None:
        with suppress(OSError):
            if pipe := self._children[role].stdin:
                pipe.close()

    def _relay(self, role: str, pipe: IO[bytes]) -> None:
        with pipe, suppress(EOFError, pickle.UnpicklingError):
            while True:
                kind, content = pickle.load(pipe)
                self._reports.put((role, kind, content))
        self._reports.put((role, "gone", None))

    def _on_report(self, role: str, kind: str, content: Any) -> None:
        if kind == "ready":
            self._addresses[role] = content
            self._start_after(role)
        elif kind == "status":
            self._status[role] = content
            plant_last = (self._status.get(each, {}) for each in reversed(ROLES))
            self._on_status({key: value for status in plant_last for key, value in status.items()})
        elif kind == "log":
            log.log(*content)
        elif kind == "refused":
            raise InputError(content)
        elif kind == "outcome":
            self.outcomes[role] = content
        elif role not in self.outcomes:
            code = self._children[role].wait()
            cause = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
            self.outcomes[role] = Outcome(None, 0, f"the {role} {cause}" if code else None)

    def _start_after(self, role: str) -> None:
        """Each node starts once the addresses that it connects to are known."""
        run, plant = self._run, self._addresses["plant"]
        if role == "plant":
            bind = self._ends["controller"]
            self.assign("controller", ControllerNode, plant, bind, run.drop, run.latency_ms)
        elif role == "controller":
            controller = self._ends.get("sensor", self._addresses["controller"])
            if self._image:
                self.assign("sensor", BoardNode, plant, controller, self._image)
            else:
                self.assign("sensor", SensorNode, plant, controller)
        else:  # Only now, so that no node's time-out runs while another still compiles.
            for each in ROLES:
                self._tell(each, b"!")
