"""Counting what crosses a TCP connection besides the packets themselves."""

import socket
import struct
import sys
from collections import Counter
from contextlib import suppress

import zmq

from lqglink_common.arrays import Size
from lqglink_common.transport.addresses import Address

RESENDING = (
    "It holds back all later packets until the lost one is through, often for 200 ms or more, and "
    "in real time the loop is open meanwhile. On a link that loses packets, use udp and --loss."
)

# From Linux's struct tcp_info: state, options, segments resent, bytes received, segments out and
# in, bytes sent and resent, and segments that were resent though they had arrived.
_TCP_INFO = struct.Struct("=B4xB94xI24xQII56xQQI")
_CLOSED_BY_PEER = 8  # In this state the peer's FIN has been counted as a byte received.
_HAS_TIMESTAMPS = 1
_SYN_OPTION_BYTES = 8  # on top of the timestamp, in each of a connection's first two segments


class TrafficMeter:
    """Totals for both directions, as the connecting end sees them."""

    def __init__(self, address: Address, encrypted: bool) -> None:
        self._address, self._encrypted = address, encrypted
        self._totals: Counter[str] = Counter(setup_bytes=0, resync_bytes=0)
        self._connection: socket.socket | None = None
        self._last_reading: Counter[str] = Counter()
        self._synchronised = False

    def count_message(self, kind: str, size: int) -> None:
        """Echoes, byes and all up to the first sync are set-up. The rest is resynchronisation."""
        self._count(size + framing_bytes(size, self._encrypted), kind in ("echo", "bye"))
        self._totals["messages"] += 1
        self._synchronised = self._synchronised or kind == "sync"

    def on_event(self, event: int, descriptor: int) -> None:
        if event == zmq.EVENT_CONNECTED:
            self._follow(descriptor)
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._count(handshake_bytes(self._encrypted))
            self._totals["connections"] += 1
        elif event == zmq.EVENT_DISCONNECTED:
            self.close()

    def totals(self) -> dict[str, int]:
        """The keys that begin with tcp_ come from the kernel, and are there on Linux only."""
        with suppress(OSError, struct.error):
            if self._connection is not None:
                self._read_kernel(self._connection)
        return dict(self._totals)

    def ip_bytes(self) -> int:
        """All that the kernel has counted, which is 0 where it does not tell."""
        totals = Counter(self.totals())
        return sum(totals[f"tcp_{part}_bytes"] for part in ("stream", "resent", "header"))

    def close(self) -> None:
        self.totals()
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    def _count(self, size: int, is_setup: bool = False) -> None:
        self._totals["resync_bytes" if self._synchronised and not is_setup else "setup_bytes"] += (
            size
        )

    def _follow(self, descriptor: int) -> None:
        """Keep a duplicate of ZeroMQ's TCP socket, whose counters then outlive ZeroMQ's use."""
        self.close()
        if sys.platform != "linux" or self._address.port < 0:
            return
        family = socket.AF_INET6 if self._address.is_ipv6 else socket.AF_INET
        with suppress(OSError):
            self._connection = socket.fromfd(descriptor, family, socket.SOCK_STREAM)
            self._last_reading = Counter()
            # ZeroMQ may have closed that descriptor since, and the number gone to another.
            if self._connection.getpeername()[1] == self._address.port:
                self._totals["tcp_header_bytes"] += 2 * _SYN_OPTION_BYTES
                return
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    def _read_kernel(self, connection: socket.socket) -> None:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        state, options, again, received, *rest = _TCP_INFO.unpack(info)
        segments_out, segments_in, sent, resent, needless = rest
        reading = Counter(
            tcp_stream_bytes=sent - resent + received - (state == _CLOSED_BY_PEER),
            tcp_resent_bytes=resent,
            tcp_lost_segments=again - needless,
            tcp_segments=segments_out + segments_in,
        )
        change = {key: reading[key] - self._last_reading[key] for key in reading}
        change["tcp_segments"] %= 2**32  # The kernel's segment counters wrap.
        header = (60 if self._address.is_ipv6 else 40) + (12 if options & _HAS_TIMESTAMPS else 0)
        self._totals.update(change, tcp_header_bytes=header * change["tcp_segments"])
        self._last_reading = reading


_GREETING = 64
_METADATA = 35  # Socket-Type and an empty Identity, the same for DEALER and ROUTER
_CURVE_BOX = 33  # command name, nonce, authenticator and flags


def framing_bytes(payload: Size, encrypted: bool) -> Size:
    """One flag byte, then a length of one byte or, past 255, of eight."""
    box = _CURVE_BOX if encrypted else 0
    return box + 2 + 7 * (payload + box > 255)


def handshake_bytes(encrypted: bool) -> int:
    """Both directions of a new connection, up to the first message."""
    hello, welcome, initiate, curve_ready, ready = 200, 168, 257, 30, 6
    if encrypted:
        commands = [hello, welcome, initiate + _METADATA, curve_ready + _METADATA]
    else:
        commands = [ready + _METADATA] * 2
    return 2 * _GREETING + sum(size + framing_bytes(size, False) for size in commands)
