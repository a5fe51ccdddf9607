"""What ZeroMQ's own protocol, ZMTP 3, adds to the bytes that we give it."""

from typing import TypeVar

from lqglink_common.arrays import Ints

Size = TypeVar("Size", int, Ints)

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
