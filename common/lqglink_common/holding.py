"""What any node does that holds a device: take it, watch its calls, and let it go safely."""

from collections.abc import Callable
from time import perf_counter

from lqglink_common.devices.device import Device
from lqglink_common.devices.driver import Driver
from lqglink_common.devices.hangs import HangAlarm
from lqglink_common.errors import Tripped
from lqglink_common.node import Node
from lqglink_common.protocol.round_trip import usual

_MOST_READS = 7


def await_driver(node: Node, open_driver: Callable[[], Driver]) -> Driver:
    with node.breakable():
        return node.context.persist(open_driver)


def watch_for_hangs(node: Node, device: Device) -> None:
    def on_stuck(cause: str) -> None:
        device.shut_down_beside()
        node.abandon(Tripped(f"{cause}, and cannot be interrupted"))

    alarm = HangAlarm(on_stuck, node.context.stop_requested, node.on_close)
    # A little short of the peers' time-out, so that a silent device is the cause named.
    device.watch_calls(alarm, 0.9 * node.settings.timeout)


def time_reads(node: Node, device: Device) -> float:
    def read() -> float:
        device.start()
        node.do_chores(perf_counter())
        return device.read_seconds

    return usual(read, _MOST_READS)


def let_go(node: Node, device: Device, error: str | None) -> str | None:
    """Returns the error that the run ends with."""
    trouble = device.shut_down()
    for name, count in device.counts().items():
        node.recorder.count(name, count)
    return "; ".join(filter(None, (error, trouble))) or None
