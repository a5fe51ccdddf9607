"""The sensor's rules of the link: which measurements become packets, and how."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.base import Coder
from lqglink_common.coders.bits import append_bits, write_bits
from lqglink_common.coders.registry import write_codeword
from lqglink_common.compiled import kernel, portable
from lqglink_common.design import Design
from lqglink_common.kalman import LinkFilter, new_filter, restart_at_rest
from lqglink_common.packets import (
    WINDOW,
    Layout,
    first_packet_from,
    is_due,
    layout_of,
    longest_packet,
    write_header,
)
from lqglink_common.set_points import Schedule
from lqglink_sensor.encoder import Encoder, new_encoder, sense
from lqglink_sensor.observer import Observer, new_observer

# In place of a packet's size:
NOTHING_DUE = 0
NOT_FINITE = -1

UNANNOUNCED = -1  # in place of the number that the controller expects

_KEPT = np.dtype([("number", np.int64), ("bits", np.int64)])


class Sending(NamedTuple):
    encoder: Encoder
    link: LinkFilter
    observer: Observer
    layout: Layout
    packet: Bytes
    next_heartbeat: Ints  # one sample number
    kept: NDArray[np.void]  # records of _KEPT, for the codewords that may be repeated
    codewords: Bytes  # a row for each of them


def new_sending(design: Design, seed: int, coder: Coder, schedule: Schedule) -> Sending:
    layout = layout_of(design)
    return Sending(
        encoder=new_encoder(design, seed),
        link=new_filter(design, coder, schedule),
        observer=new_observer(design.model, design.sensor_gain),
        layout=layout,
        packet=np.zeros(longest_packet(layout, len(coder.buffer)), np.uint8),
        next_heartbeat=np.zeros(1, np.int64),
        kept=np.full(layout.repeats + 1, -layout.repeats - 1, _KEPT),
        codewords=np.zeros((layout.repeats + 1, len(coder.buffer)), np.uint8),
    )


def restart(end: Sending, settling: Floats) -> None:
    """Forget all that was sent."""
    restart_at_rest(end.link, settling)
    end.encoder.under_way.fill(0.0)
    end.observer.state[end.observer.own_states :] = 0.0
    end.kept["number"] = -len(end.kept)


@portable
def needs_sync(number: int, announced: int, learns: bool) -> bool:
    """Whether the header alone would leave a controller that expects `announced` unsure."""
    return announced == UNANNOUNCED or not 0 <= number - announced < (1 if learns else WINDOW // 2)


@portable
def is_fresh(sample: int, newest: int, delay: int) -> bool:
    """In real time, news that is too old for the delay is kept out of both ends' filters."""
    return sample >= newest - delay


@portable
def send(
    end: Sending, coder_model: Any, measurement: Floats, sample: int, may_send: bool
) -> tuple[int, int, int, float]:
    """One sample. Returns what `write_packet` does, and the innovation's size."""
    outcome, innovation = measure(end, measurement, sample, may_send)
    if outcome <= NOTHING_DUE:
        return outcome, 0, 0, innovation
    size, bits, repeated = write_packet(end, coder_model, sample)
    return size, bits, repeated, innovation


@kernel
def measure(end: Sending, measurement: Floats, sample: int, may_send: bool) -> tuple[int, float]:
    """1 if the measurement was quantized, else why not; and the innovation's size."""
    for value in measurement:
        if not math.isfinite(value):
            return NOT_FINITE, math.nan
    due, needs_news = (
        may_send and is_due(end.layout.interval, sample),
        sample < end.next_heartbeat[0],
    )
    sent, innovation = sense(
        end.encoder, end.link, end.observer, measurement, sample, due, needs_news
    )
    if sent:
        end.next_heartbeat[0] = sample + end.layout.heartbeat
    return int(sent), innovation


@portable
def write_packet(end: Sending, coder_model: Any, sample: int) -> tuple[int, int, int]:
    """Write what was last quantized. Returns its size, its codewords' bits, and the repeats'."""
    layout, link = end.layout, end.link
    number, body = first_packet_from(layout.interval, sample), end.packet[layout.header_bytes :]
    write_header(layout, end.packet, number)
    own = bits = length = write_codeword(coder_model, link.symbols, link.dither, body)
    if layout.repeats:
        bits = _append_repeats(end, body, number, own)
        length = write_bits(body, bits, 1, 1)
    return layout.header_bytes + ((length + 7) >> 3), bits, bits - own


@kernel
def _append_repeats(end: Sending, body: Bytes, number: int, bits: int) -> int:
    """They go back as far as the numbers run without a gap."""
    slot = number % len(end.kept)
    end.kept[slot]["number"], end.kept[slot]["bits"] = number, bits
    append_bits(end.codewords[slot], 0, body, bits)
    for earlier in range(number - 1, number - len(end.kept), -1):
        slot = earlier % len(end.kept)
        if end.kept[slot]["number"] != earlier:
            break
        bits = append_bits(body, bits, end.codewords[slot], end.kept[slot]["bits"])
    return bits
