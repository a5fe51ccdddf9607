"""Before anything moves in real time: is the way round as quick as the design assumes?"""

import math
from collections.abc import Callable, Iterator
from itertools import count
from time import perf_counter
from typing import NamedTuple

from lqglink_common.design import Design
from lqglink_common.devices.device import Device
from lqglink_common.errors import RunError
from lqglink_common.net.sockets import BLOCK
from lqglink_common.node import Node
from lqglink_plant.peers import Peers

# A packet gets this share of the last period before its input's deadline. The rest is for the way
# to a predicted input.
PACKET_PATIENCE = 0.6

_MOST_TRIES, _FEWEST_TRIES = 7, 3
_ENOUGH_SECONDS = 1.0
_ECHO_PATIENCE = 0.5  # seconds, before the next one is sent


class Timing(NamedTuple):
    """In seconds. A trip is None where a peer sends no echoes."""

    read: float
    round_trip: float | None  # by way of the sensor and the controller
    controller_trip: float | None  # to the controller and straight back


def measure_timing(node: Node, peers: Peers, device: Device) -> Timing:
    def read() -> float:
        device.start()
        node.do_chores(perf_counter())
        return device.read_seconds

    numbers = count()

    def trip(role: str) -> float | None:
        if not peers.echo_by_way_of(role):
            return None
        return _usual(lambda: _echo_time(node, peers, role, numbers))

    return Timing(_usual(read), trip("sensor"), trip("controller"))


def check_timing(timing: Timing, design: Design) -> None:
    """An input may come up to a sample after it is due, as it may in a design without delay."""
    dt, total = design.model.dt or 0.0, timing.read + (timing.round_trip or 0.0)
    figures = f"the driver's read takes {duration(timing.read)}"
    if timing.round_trip is not None:
        figures = f"the round trip takes {duration(timing.round_trip)} and {figures}"
    if timing.read >= dt:
        raise RunError(
            f"{figures}, but a sample lasts only {duration(dt)}, which no --delay can mend; speed "
            "the driver up, or design with a longer dt"
        )
    delay, straight = design.delay_samples * dt, timing.controller_trip or 0.0
    # A packet is late, too, if the tick that stands in for it reaches the controller first.
    tick = max(delay - straight, timing.read)
    tick += PACKET_PATIENCE * (max(delay - straight, 0.0) + dt - tick)
    if total >= delay + dt or total >= tick + straight:
        allowed = f"a delay of {duration(delay)}" if delay else "no delay"
        raise RunError(
            f"{figures}, but the design allows for {allowed}; "
            f"design again with {delay_option(total, dt)}"
        )


def delay_option(seconds: float, dt: float) -> str:
    return f"--delay {1000 * dt * math.ceil(seconds / dt):g}"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _usual(measure: Callable[[], float]) -> float:
    """The second quickest of a few, so that neither slow replies nor one freak decide a start."""
    began, times = perf_counter(), [measure() for _ in range(_FEWEST_TRIES)]
    while len(times) < _MOST_TRIES and perf_counter() - began < _ENOUGH_SECONDS:
        times.append(measure())
    return sorted(times)[1]


def _echo_time(node: Node, peers: Peers, role: str, numbers: Iterator[int]) -> float:
    sent_at: dict[int | None, float] = {}
    began = now = perf_counter()
    while peers.last_echo not in sent_at:
        if now - began >= _ECHO_PATIENCE * len(sent_at):
            sent_at[number := next(numbers)] = perf_counter()
            peers.send_echo(role, number)
        if now - began > node.settings.timeout:
            raise RunError(f"no echo came back by way of the {role} in {node.settings.timeout:g} s")
        peers.receive(BLOCK)
        node.do_chores(now := perf_counter())
    return now - sent_at[peers.last_echo]
