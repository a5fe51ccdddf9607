"""Before anything moves in real time: is the way round as quick as the design assumes?"""

from functools import partial
from time import perf_counter
from typing import NamedTuple

from lqglink_common.design import Design
from lqglink_common.devices.device import Device
from lqglink_common.holding import time_reads
from lqglink_common.node import Node
from lqglink_common.packets import PACKET_PATIENCE
from lqglink_common.protocol.plant_link import PlantServer
from lqglink_common.protocol.round_trip import (
    EchoTimer,
    check_read_time,
    duration,
    read_figure,
    too_slow,
)
from lqglink_common.transport.zeromq import BLOCK


class Timing(NamedTuple):
    """In seconds. A trip is None where a peer sends no echoes."""

    read: float
    round_trip: float | None  # by way of the sensor and the controller
    controller_trip: float | None  # to the controller and straight back


def measure_timing(node: Node, peers: PlantServer, device: Device) -> Timing:
    def listen() -> int | None:
        peers.receive(BLOCK)
        node.do_chores(perf_counter())
        return peers.last_echo

    timer = EchoTimer(listen, node.settings.timeout)

    def trip(role: str) -> float | None:
        if not peers.echo_by_way_of(role):
            return None
        return timer.round_trip(partial(peers.send_echo, role), role)

    return Timing(time_reads(node, device), trip("sensor"), trip("controller"))


def check_timing(timing: Timing, design: Design) -> None:
    """An input may come up to a sample after it is due, as it may in a design without delay."""
    dt, total = design.model.dt or 0.0, timing.read + (timing.round_trip or 0.0)
    figures = read_figure(timing.read)
    if timing.round_trip is not None:
        figures = f"the round trip takes {duration(timing.round_trip)} and {figures}"
    check_read_time(timing.read, dt, figures)
    delay, straight = design.delay_seconds, timing.controller_trip or 0.0
    # A packet is late, too, if the tick that stands in for it reaches the controller first.
    tick = max(delay - straight, timing.read)
    tick += PACKET_PATIENCE * (max(delay - straight, 0.0) + dt - tick)
    if total >= delay + dt or total >= tick + straight:
        raise too_slow(figures, total, delay, dt)
