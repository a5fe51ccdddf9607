"""The controller's rules of the link: which packets are used, when, and what a gap means.

A packet is decoded only when its number, and with it the dither and the model, is certain.
"""

from typing import Any, NamedTuple

import numpy as np

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.base import Coder
from lqglink_common.coders.bits import INVALID
from lqglink_common.coders.registry import read_codeword
from lqglink_common.compiled import kernel, portable
from lqglink_common.design import Design
from lqglink_common.dither import draw_dither
from lqglink_common.kalman import LONGEST_COAST, LinkFilter, new_filter, subtract_dither
from lqglink_common.records.format import PacketFate
from lqglink_common.wire.packets import (
    COUNTER_PERIOD,
    HEADER_BYTES,
    WINDOW,
    header_of,
    is_due,
    number_of,
)
from lqglink_controller.control_law import catch_up, control

OLDEST_USABLE = 32  # samples
UNKNOWN = -1  # in place of the expected number

# Why a packet was not decoded. They are below zero, so that they can stand for a number or a fate.
MALFORMED, DUPLICATE, OUT_OF_SYNC = -1, -2, -3
REJECTIONS = {MALFORMED: "malformed", DUPLICATE: "duplicate", OUT_OF_SYNC: "out_of_sync"}

# A packet can overtake the plant's word of its sample, but not by more samples than this.
_MOST_OVERTAKEN = 8

_NOT_DUE, _USED, _MISSING = PacketFate.NOT_DUE, PacketFate.USED, PacketFate.MISSING
_LATE, _TOO_LATE = PacketFate.LATE, PacketFate.TOO_LATE

_PROGRESS = np.dtype(
    [
        ("sample", np.int64),  # the next to act on
        ("measured", np.int64),  # the newest whose packet was used
        ("expected", np.int64),  # the next packet's number
        ("synced", np.int64),  # the first number since the last sync
    ]
)


class Receiving(NamedTuple):
    link: LinkFilter
    seed: int
    interval: int
    learns: bool  # so that a codeword can be read only after all before it
    two_way: bool  # so that a doubt can be put to the sensor
    most_early: int  # samples
    longest_packet: int  # bytes
    now: np.void  # a record of _PROGRESS
    numbers: Ints  # by header: the last packet that was decoded with it
    innovations: Floats  # likewise
    correction: Floats


def new_receiving(design: Design, seed: int, coder: Coder, two_way: bool) -> Receiving:
    return Receiving(
        link=new_filter(design, coder),
        seed=seed,
        interval=design.packet_interval,
        learns=coder.keeps_state,
        two_way=two_way,
        most_early=_MOST_OVERTAKEN if two_way else WINDOW // 2 * design.interval,
        longest_packet=HEADER_BYTES + len(coder.buffer),
        now=np.array([(0, -1, UNKNOWN if two_way else 0, 0)], _PROGRESS)[0],
        numbers=np.full(COUNTER_PERIOD, -1),
        innovations=np.zeros((COUNTER_PERIOD, design.rank)),
        correction=np.zeros(design.model.states),
    )


@portable
def receive(
    end: Receiving, coder_model: Any, packet: Bytes, size: int, present: int
) -> tuple[int, int, int]:
    """A packet's fate or rejection, its sample, and its codeword's bits.

    `present` is the sample that the loop has reached, which may be past the controller's own.
    """
    number = admit(end, packet, size, present)
    if number < 0:
        return number, 0, 0
    link, at_hand = end.link, 8 * (size - HEADER_BYTES)
    bits = read_codeword(coder_model, link.symbols, link.dither, packet[HEADER_BYTES:], at_hand)
    return take(end, number, bits), number * end.interval, bits


@kernel
def admit(end: Receiving, packet: Bytes, size: int, present: int) -> int:
    """The packet's number, with its dither drawn, or why it cannot be decoded."""
    if (
        not HEADER_BYTES <= size <= end.longest_packet
        or packet[0] >= COUNTER_PERIOD
        or not end.interval
    ):
        return MALFORMED
    _notice_time(end, present)
    now = end.now
    if now["expected"] == UNKNOWN:
        return OUT_OF_SYNC
    number = number_of(packet[0], now["expected"])
    if number < now["expected"]:
        overtaken = number >= now["synced"] and end.numbers[packet[0]] != number
        if end.learns or not overtaken:
            return DUPLICATE
    elif end.learns and number > now["expected"]:
        return _lose_sync(end, OUT_OF_SYNC)
    if number * end.interval > present + end.most_early:
        return _lose_sync(end, OUT_OF_SYNC) if end.two_way or end.learns else OUT_OF_SYNC
    draw_dither(end.link.dither, end.seed, number * end.interval)
    return number


@kernel
def take(end: Receiving, number: int, bits: int) -> int:
    """Keep what was just decoded until it is due, or use it now if it is late."""
    if bits == INVALID:
        return _lose_sync(end, MALFORMED) if end.learns else MALFORMED
    now, slot, sample = end.now, header_of(number), number * end.interval
    now["expected"] = max(now["expected"], number + 1)
    end.numbers[slot] = number
    subtract_dither(end.link, end.innovations[slot])
    age = now["sample"] - sample
    if age <= 0:
        return _USED
    if age > OLDEST_USABLE:
        return _TOO_LATE
    catch_up(end.link, end.innovations[slot], end.correction, age)
    now["measured"] = max(now["measured"], sample)
    return _LATE


@kernel
def act(end: Receiving, sample: int) -> tuple[int, int]:
    """Leave the input for `sample` in the filter, passing over any samples before it.

    Returns the fate of its packet, and the age of the newest measurement in it.
    """
    now = end.now
    for passed in range(now["sample"], min(sample, now["sample"] + LONGEST_COAST)):
        _act_once(end, passed)
    fate = _act_once(end, sample)
    now["sample"] = sample + 1
    _notice_time(end, sample + 1)
    return fate, sample - now["measured"]


@portable
def notice_loss(end: Receiving) -> None:
    """The expected packet is known to be lost, and not merely late."""
    if end.now["expected"] != UNKNOWN:
        end.now["expected"] = UNKNOWN if end.learns else end.now["expected"] + 1


def synchronise(end: Receiving, number: int) -> None:
    """Both coders have been reset, and the next packet has this number."""
    end.now["expected"] = end.now["synced"] = number


@kernel
def _act_once(end: Receiving, sample: int) -> int:
    fate, slot = _NOT_DUE, 0
    if is_due(end.interval, sample):
        number = sample // end.interval
        slot = header_of(number)
        fate = _USED if end.numbers[slot] == number else _MISSING
    control(end.link, end.innovations[slot], fate == _USED)
    if fate == _USED:
        end.now["measured"] = sample
    return fate


@kernel
def _notice_time(end: Receiving, present: int) -> None:
    """After a long enough silence, the header's counter could have come round again."""
    now = end.now
    if not end.interval or now["expected"] == UNKNOWN:
        return
    if end.two_way or end.learns:
        if present >= (now["expected"] + WINDOW) * end.interval:
            now["expected"] = UNKNOWN
    elif present > (now["expected"] + WINDOW // 2) * end.interval:
        # With nobody to ask, the count of samples settles it.
        now["expected"] = present // end.interval - WINDOW // 2


@kernel
def _lose_sync(end: Receiving, rejection: int) -> int:
    end.now["expected"] = UNKNOWN
    return rejection
