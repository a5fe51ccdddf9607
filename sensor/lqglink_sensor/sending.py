"""The sensor's rules of the link: which measurements become packets, and how."""

import math
from typing import Any, NamedTuple

import numpy as np

from lqglink_common.arrays import Bytes, Floats
from lqglink_common.coders.base import Coder
from lqglink_common.coders.registry import write_codeword
from lqglink_common.compiled import kernel, portable
from lqglink_common.design import Design
from lqglink_common.kalman import LinkFilter, new_filter
from lqglink_common.wire.packets import (
    HEADER_BYTES,
    first_packet_from,
    header_of,
    is_due,
    packet_bytes,
)
from lqglink_sensor.encoder import Encoder, Observer, new_encoder, new_observer, sense

# In place of a packet's size:
NOTHING_DUE = 0
NOT_FINITE = -1


class Sending(NamedTuple):
    encoder: Encoder
    link: LinkFilter
    observer: Observer | None
    interval: int
    packet: Bytes


def new_sending(design: Design, seed: int, coder: Coder) -> Sending:
    return Sending(
        encoder=new_encoder(design, seed),
        link=new_filter(design, coder),
        observer=new_observer(design),
        interval=design.packet_interval,
        packet=np.zeros(HEADER_BYTES + len(coder.buffer), np.uint8),
    )


@kernel
def measure(end: Sending, measurement: Floats, sample: int, may_send: bool) -> tuple[int, float]:
    """1 if the measurement was quantized, else why not; and the innovation's size."""
    for value in measurement:
        if not math.isfinite(value):
            return NOT_FINITE, math.nan
    due = may_send and is_due(end.interval, sample)
    return int(due), sense(end.encoder, end.link, end.observer, measurement, sample, due)


@portable
def write_packet(end: Sending, coder_model: Any, sample: int) -> tuple[int, int]:
    """Write what was last quantized. Returns the packet's size, and the bits in its codeword."""
    end.packet[0] = header_of(first_packet_from(end.interval, sample))
    link = end.link
    bits = write_codeword(coder_model, link.symbols, link.dither, end.packet[HEADER_BYTES:])
    return packet_bytes(bits), bits


@portable
def send(
    end: Sending, coder_model: Any, measurement: Floats, sample: int, may_send: bool
) -> tuple[int, int, float]:
    """One sample. Returns the packet's size, its codeword's bits and the innovation's size."""
    outcome, innovation = measure(end, measurement, sample, may_send)
    if outcome <= NOTHING_DUE:
        return outcome, 0, innovation
    size, bits = write_packet(end, coder_model, sample)
    return size, bits, innovation
