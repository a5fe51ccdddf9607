"""The msgpack messages: maps for set-up, and [sample, values] on the plant's two links."""

import math
import re
from typing import Any

import msgpack

from lqglink_common.coders.base import Coder
from lqglink_common.design import Design
from lqglink_common.design_file import fingerprint
from lqglink_common.errors import ProtocolError, printable
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.reference_tracking import Schedule, digest

ROLES = ("plant", "sensor", "controller")
PROTOCOL_VERSION = 1
MAX_MESSAGE_BYTES = 16_384

Message = dict[str, Any]

# The first bytes of a msgpack map, which tell a set-up message from data.
SETUP_MARKERS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_BAD_MSGPACK = ValueError, TypeError, OverflowError
_IDENTITY = {
    "protocol": "protocol version",
    "design": "design",
    "coder": "coder",
    "tables": "coder tables (check the cutoffs, precision, form and table bytes)",
    "seed": "seed",
    "set_point": "set-point (give every node the same --set-point; - counts as none)",
}


def identity(
    design: Design, seed: int, coder: Coder | None = None, set_point: Schedule = ()
) -> Message:
    """What a node must have in common with its peer. The plant has no coder."""
    fields = {"protocol": PROTOCOL_VERSION, "design": fingerprint(design), "seed": seed}
    if design.model.track:
        fields["set_point"] = digest(set_point)
    return (
        fields if coder is None else fields | {"coder": coder.name, "tables": coder.fingerprint()}
    )


def timekeeping(design: Design) -> Message:
    """What a plant must know of, and say again in its welcome, to keep such a design's time."""
    fields = {"delay": design.delay_samples, "events": design.heartbeat > 0}
    return {key: value for key, value in fields.items() if value}


def mismatch(own_role: str, own: Message, hello: Message) -> str | None:
    for key, name in _IDENTITY.items():
        if key in own and hello.get(key) != own[key]:
            return (
                f"mismatch in the {name}: the {own_role} has {own[key]!r} and the "
                f"{hello['role']} has {hello.get(key)!r:.40}"
            )
    if "device" in own and own["device"] != (hello.get("device") is True):
        roles = [own_role, hello["role"]][:: 1 if own["device"] else -1]
        return (
            f"mismatch in the set-up: the {roles[0]} has a --driver, and the {roles[1]} looks for "
            "a plant node; give a driver to both or to neither"
        )
    return None


def pack_setup(kind: str, **fields: Any) -> bytes:
    return msgpack.packb({"type": kind, **fields})


def unpack_setup(frame: bytes) -> Message:
    try:
        message = msgpack.unpackb(frame)
    except _BAD_MSGPACK as error:
        raise ProtocolError(f"not msgpack: {error}") from None
    if not isinstance(message, dict) or not isinstance(message.get("type"), str):
        raise ProtocolError("a set-up message must be a map with a type")
    return message


def sample_number(value: Any) -> int:
    if type(value) is not int or not 0 <= value <= MAX_SAMPLE:
        raise ProtocolError("not a sample number")
    return value


def run_id(value: Any) -> str:
    """It becomes part of a file's name, so it is kept to harmless characters."""
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", value):
        raise ProtocolError("not a run's name")
    return value


def plain_text(value: Any) -> str:
    """A peer's words, made fit to print and record."""
    return printable(str(value)[:400])


def unpack_values(
    frame: bytes, count: int, may_be_missing: bool = False
) -> tuple[int, list[float], int | None]:
    """The sample, the values, and the age that may follow an input. Missing values become NaN."""
    try:
        sample, values, *rest = msgpack.unpackb(frame)
        valid = type(values) is list and len(values) == count and math.isfinite(sum(values))
        if values is None and may_be_missing:
            values, valid = [math.nan] * count, True
    except _BAD_MSGPACK:
        valid = False
    if not valid or len(rest) > 1:
        raise ProtocolError(f"expected a sample number and {count} finite numbers")
    return sample_number(sample), values, sample_number(rest[0]) if rest else None
