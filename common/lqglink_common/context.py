"""What a socket needs to know of the node that owns it."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from time import perf_counter
from typing import TypeVar

import zmq

from lqglink_common.errors import NotYet, RunError
from lqglink_common.records.recorder import Recorder
from lqglink_common.transport.addresses import Address
from lqglink_common.transport.keys import Security
from lqglink_common.transport.zeromq import LONGEST_WAIT, Context, Socket

log = logging.getLogger("lqglink")

Found = TypeVar("Found")

_RETRY_PERIOD = 0.1
# A machine that loses power leaves a connection that looks alive. It is closed once data or a
# keep-alive has gone unacknowledged for this long, so that its seat is free when the peer is back.
_UNACKNOWLEDGED_SECONDS = 5
_LONGEST_KEEPALIVE = 32_767  # seconds, Linux's limit
# ZeroMQ cuts the connection for a larger frame. Up to here we count and drop it ourselves.
_LARGEST_FRAME = 2**20


@dataclass(frozen=True)
class NodeContext:
    role: str
    security: Security
    timeout: float
    quiet_seconds: float  # how long a healthy connection may carry nothing
    recorder: Recorder
    on_close: ExitStack
    stop_requested: Callable[[], bool]
    zmq_context: Context = field(default_factory=zmq.Context)

    def persist(self, attempt: Callable[[], Found]) -> Found:
        """Try again for as long as the time-out allows, while `attempt` raises NotYet."""
        give_up = None
        while not self.stop_requested():
            try:
                return attempt()
            except NotYet as lack:
                if give_up is None:
                    give_up = perf_counter() + self.timeout
                    log.warning("%s; trying again for %g s", lack, self.timeout)
                elif perf_counter() > give_up:
                    raise RunError(f"{lack}, after trying for {self.timeout:g} s") from None
            time.sleep(_RETRY_PERIOD)
        raise KeyboardInterrupt

    def locate(self, address: Address) -> Address:
        """Look its name up, and refuse it if it is not safe to use."""
        found = self.persist(address.resolved)
        self.security.permit(found)
        return found

    def new_socket(self, kind: int, address: Address) -> Socket:
        socket = self.zmq_context.socket(kind)
        socket.linger = 500
        socket.rcvtimeo = round(1000 * LONGEST_WAIT)
        socket.sndhwm = 4096
        socket.rcvhwm = 256
        socket.maxmsgsize = _LARGEST_FRAME
        socket.ipv6 = address.is_ipv6
        socket.tcp_maxrt = socket.connect_timeout = 1000 * _UNACKNOWLEDGED_SECONDS
        # Only after a silence that the design does not explain, since each one costs bytes.
        socket.tcp_keepalive = socket.tcp_keepalive_intvl = 1
        socket.tcp_keepalive_idle = math.ceil(min(2 + 2 * self.quiet_seconds, _LONGEST_KEEPALIVE))
        socket.tcp_keepalive_cnt = _UNACKNOWLEDGED_SECONDS
        return socket
