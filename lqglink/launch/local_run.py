"""What a run on one machine is made of: its settings, and the link between its ends."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from lqglink.firmware.data import float_advice
from lqglink.firmware.emulated_board import check_tools, sensor_image
from lqglink_common.errors import InputError, unknown_name
from lqglink_common.node import NodeSettings
from lqglink_common.records.recorder import check_unused_folder
from lqglink_common.serial_timing import DEFAULT_BAUD, frame_samples
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.registry import DEFAULT_SCHEME, transport_named, user_transports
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
