"""The plant's data messages from compiled code, in just the form that msgpack gives floats."""

import math

import numpy as np

from lqglink_common.arrays import Bytes, Floats
from lqglink_common.compiled import kernel
from lqglink_common.wire.packets import MAX_SAMPLE

NO_AGE = NO_SAMPLE = -1

_FIXARRAY, _ARRAY_16, _UINT_8, _FLOAT_64 = 0x90, 0xDC, 0xCC, 0xCB  # msgpack's markers


@kernel
def write_values(buffer: Bytes, sample: int, values: Floats, age: int) -> int:
    """Write [sample, values] or [sample, values, age], and return the size."""
    size = _write_head(buffer, 2 if age == NO_AGE else 3, sample, len(values))
    for bits in values.view(np.int64):
        buffer[size] = _FLOAT_64
        size = _write_big_endian(buffer, size + 1, bits, 8)
    return size if age == NO_AGE else _write_whole(buffer, size, age)


@kernel
def read_values(frame: Bytes, values: Floats, scratch: Bytes) -> int:
    """The sample, if `write_values` makes this frame of one and some finite values."""
    sample = _read_whole(frame[1:])
    if not 0 <= sample <= MAX_SAMPLE:
        return NO_SAMPLE
    start, bits = _write_head(scratch, 2, sample, len(values)), values.view(np.int64)
    if len(frame) != start + 9 * len(values) or not same_bytes(frame[:start], scratch[:start]):
        return NO_SAMPLE
    for index in range(len(values)):
        place = start + 9 * index
        for byte in frame[place + 1 : place + 9]:
            bits[index] = (bits[index] << 8) | byte
        if frame[place] != _FLOAT_64 or not math.isfinite(values[index]):
            return NO_SAMPLE
    return sample


@kernel
def same_bytes(left: Bytes, right: Bytes) -> bool:
    place = 0
    while place < min(len(left), len(right)) and left[place] == right[place]:
        place += 1
    return place == len(left) == len(right)


@kernel
def _write_head(buffer: Bytes, parts: int, sample: int, count: int) -> int:
    buffer[0] = _FIXARRAY + parts
    size = _write_whole(buffer, 1, sample)
    if count < 16:
        return _write_big_endian(buffer, size, _FIXARRAY + count, 1)
    buffer[size] = _ARRAY_16
    return _write_big_endian(buffer, size + 1, count, 2)


@kernel
def _read_whole(frame: Bytes) -> int:
    if len(frame) == 0:
        return NO_SAMPLE
    value, kind = int(frame[0]), int(frame[0]) - _UINT_8
    if 0 <= kind < 4:
        value = 0
        for byte in frame[1 : 1 + (1 << kind)]:
            value = (value << 8) | byte
    return value


@kernel
def _write_whole(buffer: Bytes, start: int, value: int) -> int:
    if value < 128:
        return _write_big_endian(buffer, start, value, 1)
    kind = (value >= 2**8) + (value >= 2**16) + (value >= 2**32)
    buffer[start] = _UINT_8 + kind
    return _write_big_endian(buffer, start + 1, value, 1 << kind)


@kernel
def _write_big_endian(buffer: Bytes, start: int, value: int, size: int) -> int:
    for place in range(size):
        buffer[start + place] = (value >> (8 * (size - 1 - place))) & 0xFF
    return start + size
