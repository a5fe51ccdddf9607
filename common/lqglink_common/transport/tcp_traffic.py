"""Counting what crosses a TCP connection besides the packets themselves."""

import socket
import struct
import sys
from collections import Counter
from contextlib import suppress

from lqglink_common.arrays import Size
from lqglink_common.transport.addresses import HostAddress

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

# What ZeroMQ's own protocol, ZMTP 3, adds:
_GREETING = 64
_METADATA = 35  # Socket-Type and an empty Identity, the same for DEALER and ROUTER
_CURVE_BOX = 33  # command name, nonce, authenticator and flags


class TcpMeter:
    """The kernel's totals for both directions of a client's connections."""

    def __init__(self, address: HostAddress) -> None:
        self._address = address
        self._totals: Counter[str] = Counter()
        self._connection: socket.socket | None = None
        self._last_reading: Counter[str] = Counter()

    def totals(self) -> dict[str, int]:
        """They are there on Linux only."""
        with suppress(OSError, struct.error):
            if self._connection is not None:
                self._read_kernel(self._connection)
        return dict(self._totals)

    def close(self) -> None:
        self.totals()
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    def follow(self, descriptor: int) -> None:
        """Keep a duplicate of ZeroMQ's TCP socket, whose counters then outlive ZeroMQ's use."""
        self.close()
        if sys.platform != "linux":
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
