"""The frames of UDP and serial links: their bodies, their checksum, and COBS on a line.

A frame's first byte tells a packet, which is below 0x80, from a hello, an echo or a control frame.
"""

import hmac
import struct
import zlib
from binascii import crc_hqx
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from hashlib import blake2s
from typing import Any, NamedTuple

from cobs import cobs

from lqglink_common.errors import ProtocolError
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.protocol.link import Arrival
from lqglink_common.protocol.set_point_messages import SET_POINT_KINDS

VERSION = 1
SENSOR, CONTROLLER = 0, 1
DELIMITER = b"\0"  # of the frames on a line
NONCE_BYTES = 8
NO_NONCE = bytes(NONCE_BYTES)
RUN_BYTES = 10
MOST_CONTROL_FRAMES = 2**32 - 1  # in one direction of a session

LONG_PAUSE = 2.0  # seconds
_HELLO = struct.Struct(f">BB{NONCE_BYTES}s{NONCE_BYTES}s4sc4sQ")
_CONTROL = struct.Struct(">BIB")
_COVERED = struct.Struct(">BBQ")  # by a checksum, before the body: the sender, epoch and number


class Kind(IntEnum):
    HELLO = 0x80
    BUSY = 0x81  # a hello that turns the sensor away
    ECHO = 0x82
    INVITE = 0x83  # what a hello without the sensor's nonce says, in a frame as short as a packet
    # Control frames:
    ALIVE = 0x90
    PROBE = 0x91
    RESYNC = 0x92
    SYNC = 0x93
    BYE = 0x94


class Hello(NamedTuple):
    kind: int
    nonce: bytes
    their_nonce: bytes
    design: bytes
    coder: bytes
    tables: bytes
    seed: int
    run: bytes  # empty where a plant keeps the time, and zeros while the run has no name


class ControlFrame(NamedTuple):
    kind: int
    counter: int
    epoch: int  # that of the last sync, as the sender knows it
    value: int
    content: bytes = b""  # in place of a value, where it carries a set-point


def is_data(frame: bytes) -> bool:
    return frame[0] < 0x80


def is_control(frame: bytes) -> bool:
    return frame[0] >= Kind.ALIVE


def looks_like_hello(frame: bytes) -> bool:
    return frame[0] in (Kind.HELLO, Kind.BUSY) and len(frame) > _HELLO.size


def short_terms(identity: Mapping[str, Any]) -> tuple[bytes, bytes, bytes]:
    """A hello's `design`, `coder` and `tables`. A set-point takes the second half of the last."""
    design, tables = (bytes.fromhex(identity[key][:8]) for key in ("design", "tables"))
    if "set_point" in identity:
        tables = tables[:2] + bytes.fromhex(identity["set_point"][:4])
    return design, identity["coder"][:1].encode(), tables


def pack_hello(hello: Hello) -> bytes:
    return _HELLO.pack(hello.kind, VERSION, *hello[1:-1]) + hello.run


def unpack_hello(body: bytes) -> Hello:
    if len(body) - _HELLO.size not in (0, RUN_BYTES):
        raise ProtocolError("not a hello")
    kind, version, *fields = _HELLO.unpack_from(body)
    if kind not in (Kind.HELLO, Kind.BUSY) or version != VERSION:
        raise ProtocolError("not a hello of this version")
    return Hello._make((kind, *fields, body[_HELLO.size :]))


def pack_control(control: ControlFrame) -> bytes:
    value = control.value.to_bytes((control.value.bit_length() + 7) // 8)
    return _CONTROL.pack(*control[:3]) + value + control.content


def unpack_control(body: bytes) -> ControlFrame:
    if len(body) >= _CONTROL.size and body[0] in SET_POINT_KINDS:
        return ControlFrame._make((*_CONTROL.unpack_from(body), 0, body[_CONTROL.size :]))
    if len(body) < _CONTROL.size or (value := int.from_bytes(body[_CONTROL.size :])) > MAX_SAMPLE:
        raise ProtocolError("not a control frame")
    return ControlFrame._make((*_CONTROL.unpack_from(body), value, b""))


def pack_run(name: str | None) -> bytes:
    """A name from `new_run_id`, two digits to a byte."""
    return b"" if name is None else bytes.fromhex(name.replace("-", "")).ljust(RUN_BYTES, b"\0")


def unpack_run(run: bytes) -> str:
    digits = run.hex()
    return f"{digits[:8]}-{digits[8:14]}-{digits[14:]}" if any(run) else ""


@dataclass(frozen=True, repr=False)
class Checksum:
    """What ends each frame: a MAC with keys, and else a CRC.

    It covers more than the frame carries: who sent it, and for a packet its epoch and whole number.
    So a packet needs no counter of its own, and still cannot be replayed.
    """

    size: int  # bytes; a CRC has 2 or 4
    key: bytes | None = None
    nonces: bytes = b""  # Without a key, they still tell one session from another.

    def for_session(self, sensor_nonce: bytes, controller_nonce: bytes) -> "Checksum":
        nonces = sensor_nonce + controller_nonce
        if self.key is None:
            return replace(self, nonces=nonces)
        return replace(self, key=blake2s(b"session" + nonces, key=self.key).digest())

    def append(self, body: bytes, sender: int, epoch: int = 0, number: int = 0) -> bytes:
        covered = _COVERED.pack(sender, epoch, number) + body
        if self.key is not None:
            return body + blake2s(covered, key=self.key).digest()[: self.size]
        covered = self.nonces + covered
        # Inverted, or a frame would still pass with zeros after it.
        crc = crc_hqx(covered, 0xFFFF) ^ 0xFFFF if self.size == 2 else zlib.crc32(covered)
        return body + crc.to_bytes(self.size)

    def verify(self, frame: bytes, sender: int, epoch: int = 0, number: int = 0) -> bytes | None:
        """The body, if the checksum is right."""
        body = frame[: -self.size]
        is_right = hmac.compare_digest(self.append(body, sender, epoch, number), frame)
        return body if body and is_right else None


def link_secret(shared: bytes, sensor_public: bytes, controller_public: bytes) -> bytes:
    """From the X25519 secret that the two ends' key pairs share."""
    return blake2s(b"lqglink" + sensor_public + controller_public, key=shared).digest()


def frame_for_line(frame: bytes) -> bytes:
    return cobs.encode(frame) + DELIMITER


class Framer:
    """A frame begins with a zero too, where noise or part of a frame may have gone before it."""

    def __init__(self) -> None:
        self._lead, self._has_written, self._idle_since = DELIMITER, False, 0.0

    def write(self, frame: bytes, write: Callable[[bytes], int]) -> int:
        """The bytes that `write` took."""
        line = self._lead + frame_for_line(frame)
        written, self._has_written = write(line), True
        self._lead = b"" if written == len(line) else DELIMITER
        return written

    def tend(self, now: float) -> None:
        if self._has_written:
            self._has_written, self._idle_since = False, now
        elif now - self._idle_since > LONG_PAUSE:
            self._lead = DELIMITER


class Deframer:
    """Finds frames in a stream, whatever noise comes between them."""

    def __init__(self, longest_frame: int) -> None:
        self._longest = cobs.max_encoded_length(longest_frame)
        self._begun, self._size = b"", 0

    def feed(self, received: bytes) -> Iterator[Arrival]:
        *ended, rest = received.split(DELIMITER)
        for piece in ended:
            encoded, self._size = self._begun + piece, self._size + len(piece) + 1
            self._begun, frame = b"", b""
            if encoded:
                with suppress(cobs.DecodeError):
                    frame = cobs.decode(encoded) if len(encoded) <= self._longest else b""
                size, self._size = self._size, 0
                yield frame, None, size
        self._begun = (self._begun + rest)[: self._longest + 1]
        self._size += len(rest)
