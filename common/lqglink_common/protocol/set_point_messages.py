"""The messages that carry a set-point, as a control frame's content and as a msgpack map."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from lqglink_common.errors import ProtocolError
from lqglink_common.reference_tracking import LARGEST, Values

SAMPLE_SPAN = 2**32  # A message has a sample's number modulo this, which spares a board's flash.

_SAMPLE_BYTES, _FLOAT = 4, np.dtype(">f4")


class SetPointKind(IntEnum):
    """Each is also the first byte of its control frame."""

    PROPOSE = 0x98
    REFUSE = 0x99
    ANNOUNCE = 0x9A
    RESTORE = 0x9B
    ACKNOWLEDGE = 0x9C


SET_POINT_KINDS = frozenset(SetPointKind)


@dataclass(frozen=True)
class SetPointMessage:
    kind: SetPointKind
    values: Values
    sample: int = 0  # of an announcement

    def content(self) -> bytes:
        """What a control frame has in place of its value."""
        has_sample = self.kind == SetPointKind.ANNOUNCE
        sample = self.sample.to_bytes(_SAMPLE_BYTES) if has_sample else b""
        return sample + np.array(self.values, _FLOAT).tobytes()

    def fields(self) -> dict[str, Any]:
        sample = {"sample": self.sample} if self.kind == SetPointKind.ANNOUNCE else {}
        return {"step": self.kind.name.lower(), "values": self.values} | sample


def from_content(kind: int, content: bytes) -> SetPointMessage:
    start = _SAMPLE_BYTES * (kind == SetPointKind.ANNOUNCE)
    if len(content) < start or len(content) % _FLOAT.itemsize:
        raise ProtocolError("not a set-point")
    values = checked_values(np.frombuffer(content[start:], _FLOAT).tolist())
    return SetPointMessage(SetPointKind(kind), values, int.from_bytes(content[:start]))


def from_fields(fields: dict[str, Any]) -> SetPointMessage:
    kind = SetPointKind.__members__.get(str(fields.get("step")).upper())
    sample = fields.get("sample", 0)
    if kind is None or type(sample) is not int:
        raise ProtocolError("not a set-point")
    return SetPointMessage(kind, checked_values(fields.get("values")), sample % SAMPLE_SPAN)


def checked_values(values: Any) -> Values:
    """A peer's. The margin is for the largest set-point's rounding."""
    if not isinstance(values, list) or not all(
        type(value) in (int, float) and math.fabs(value) <= 2 * LARGEST for value in values
    ):
        raise ProtocolError("a set-point is a list of finite numbers")
    return as_carried(values)


def as_carried(values: Iterable[float]) -> Values:
    """Rounded to float32, which every board has, and then to the shortest decimal for that.

    So 0.1 stays 0.1 in a record.
    """
    return tuple(float(str(np.float32(value))) + 0.0 for value in values)
