"""What UDP and serial links carry besides packets: hellos, notes and echoes.

The first byte tells them apart. A packet's is below 0x80.
"""

import struct
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from lqglink_common.errors import ProtocolError
from lqglink_common.wire.packets import MAX_SAMPLE

VERSION = 1
NONCE_BYTES = 8
NO_NONCE = bytes(NONCE_BYTES)
RUN_BYTES = 10
MOST_NOTES = 2**32 - 1  # in one direction of a session

_HELLO = struct.Struct(f">BB{NONCE_BYTES}s{NONCE_BYTES}s4sc4sQ")
_NOTE = struct.Struct(">BIB")


class Kind(IntEnum):
    HELLO = 0x80
    BUSY = 0x81  # a hello that turns the sensor away
    ECHO = 0x82
    # Notes:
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


class Note(NamedTuple):
    kind: int
    counter: int
    epoch: int  # that of the last sync, as the sender knows it
    value: int


def is_data(frame: bytes) -> bool:
    return frame[0] < Kind.HELLO


def is_note(frame: bytes) -> bool:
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


def pack_note(note: Note) -> bytes:
    return _NOTE.pack(*note[:-1]) + note.value.to_bytes((note.value.bit_length() + 7) // 8)


def unpack_note(body: bytes) -> Note:
    if len(body) < _NOTE.size or (value := int.from_bytes(body[_NOTE.size :])) > MAX_SAMPLE:
        raise ProtocolError("not a note")
    return Note._make((*_NOTE.unpack_from(body), value))


def pack_run(name: str | None) -> bytes:
    """A name from `new_run_id`, two digits to a byte."""
    return b"" if name is None else bytes.fromhex(name.replace("-", "")).ljust(RUN_BYTES, b"\0")


def unpack_run(run: bytes) -> str:
    digits = run.hex()
    return f"{digits[:8]}-{digits[8:14]}-{digits[14:]}" if any(run) else ""
