"""What a run on one machine is made of: its settings, and the link between its ends."""

import logging
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lqglink.firmware.data import float_advice
from lqglink.firmware.emulated_board import check_tools, sensor_image
from lqglink.launch import paced_line
from lqglink_common.errors import InputError, RunError, unknown_name
from lqglink_common.node import NodeSettings
from lqglink_common.records.recorder import check_unused_folder
from lqglink_common.serial_timing import DEFAULT_BAUD, LINK_KINDS, frame_samples, line_seconds
from lqglink_common.transport.addresses import ANY_PORT, LinkAddress, SerialAddress, UdpAddress
from lqglink_plant.emulators import EMULATORS
from lqglink_plant.node import PlantSettings

log = logging.getLogger("lqglink")


@dataclass(frozen=True)
class LocalRun:
    settings: NodeSettings
    plant: PlantSettings
    link: str
    drop: float
    latency_ms: float
    on_board: bool = False  # The sensor is firmware, in QEMU.

    @property
    def baud(self) -> int:
        return self.settings.design.baud or DEFAULT_BAUD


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
    if link not in (None, *LINK_KINDS):
        raise unknown_name("link", link, LINK_KINDS)
    link = link or ("serial" if design.baud or on_board else "tcp")
    if on_board:
        if link != "serial" or plant.realtime:
            raise InputError("--qemu runs in lockstep over serial; leave out --realtime and --link")
        check_tools()
    if link == "serial" and sys.platform == "win32":
        raise InputError("--link serial needs pseudo-terminals, which Windows lacks; use udp")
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


@contextmanager
def link_ends(run: LocalRun) -> Iterator[dict[str, LinkAddress]]:
    """By role. The sensor has none where it is to use the controller's."""
    if run.link != "serial":
        yield {"controller": ANY_PORT if run.link == "tcp" else UdpAddress(ANY_PORT.host, 0)}
        return
    byte_seconds = line_seconds(1, run.baud) * run.plant.realtime
    command = [sys.executable, "-I", "-S", paced_line.__file__, str(byte_seconds)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True) as line:
        assert line.stdout is not None
        if len(paths := line.stdout.readline().decode().split()) != 2:
            raise RunError("cannot make the pseudo-terminals for --link serial")
        sensor, controller = (SerialAddress(path, run.baud) for path in paths)
        yield {"sensor": sensor, "controller": controller}
