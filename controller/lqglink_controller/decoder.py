"""The controller's kernels: from packets to an input.

`receive` decodes a packet, and `act` makes one sample's input, with or without its packet. A packet
is decoded only when its number, and with it the dither and the model, is certain. A sample here is
always a measurement's. The input that `act` makes for it is due the design's delay later.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lqglink_common.arrays import Bytes, Floats, Ints, copy
from lqglink_common.coders.base import Coder
from lqglink_common.coders.prefix_codes import INVALID, position_of_last_one
from lqglink_common.coders.registry import read_codeword, read_codeword_at
from lqglink_common.compiled import kernel, portable
from lqglink_common.design import Design
from lqglink_common.disturbances import restarts
from lqglink_common.dither import draw_dither
from lqglink_common.estimator import (
    LONGEST_COAST,
    LinkFilter,
    control_and_predict,
    correct,
    feedback,
    new_filter,
    propagate,
    remind,
    restart_at_rest,
    subtract_dither,
)
from lqglink_common.packets import (
    WINDOW,
    Layout,
    PacketFate,
    first_packet_from,
    is_due,
    is_packet,
    layout_of,
    longest_packet,
    read_header,
)
from lqglink_common.protocol.watchdog import Watchdog
from lqglink_common.reference_tracking import Schedule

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
        ("lost", np.int64),  # the newest whose packet is known to be lost
        ("expected", np.int64),  # the next packet's number
        ("synced", np.int64),  # the first number since the last sync
    ]
)


class Receiving(NamedTuple):
    link: LinkFilter
    layout: Layout
    seed: int
    delay: int
    learns: bool  # so that a codeword can be read only after all before it
    two_way: bool  # so that a doubt can be put to the sensor
    most_early: int  # samples
    most_late: int
    most_unheard: int  # packets
    longest_packet: int  # bytes
    now: np.void  # a record of _PROGRESS
    numbers: Ints  # a ring of the packets that were used, or wait to be
    innovations: Floats  # theirs
    decoded: Floats  # the innovations in the packet at hand
    carry: Floats
    correction: Floats


def most_unheard(design: Design) -> int:
    """The packets in a row that may go missing before the ends must sync. Where that restarts the
    filters, it is needed as soon as the watchdog would have applied a safe input."""
    if not (restarts(design) and design.model.dt):
        return WINDOW
    samples = Watchdog(design, None, "auto").longest_age - design.delay_samples - design.heartbeat
    return min(WINDOW, max(2, math.floor(samples / design.stride)))


def new_receiving(
    design: Design, seed: int, coder: Coder, schedule: Schedule, two_way: bool, most_late: int
) -> Receiving:
    layout, delay = layout_of(design), design.delay_samples
    slots = 1 << (2 * WINDOW + delay // design.stride - 1).bit_length()
    return Receiving(
        link=new_filter(design, coder, schedule),
        layout=layout,
        seed=seed,
        delay=delay,
        learns=coder.keeps_state,
        two_way=two_way,
        most_early=delay + (_MOST_OVERTAKEN if two_way else WINDOW // 2 * design.stride),
        most_late=most_late,
        most_unheard=most_unheard(design),
        longest_packet=longest_packet(layout, len(coder.buffer)),
        now=np.array([(0, -1, -1, UNKNOWN if two_way else 0, 0)], _PROGRESS)[0],
        numbers=np.full(slots, -1),
        innovations=np.zeros((slots, design.rank)),
        decoded=np.zeros((layout.repeats + 1, design.rank)),
        carry=feedback(design, design.carry),
        correction=np.zeros(design.K.shape[1]),
    )


@portable
def receive(
    end: Receiving, coder_model: Any, packet: Bytes, size: int, present: int
) -> tuple[int, int, int, int]:
    """A packet's fate or rejection, its sample, its codewords' bits, and the repeats' share.

    `present` is the sample that the loop has reached, which may be past the controller's own.
    """
    number = admit(end, packet, size, present)
    if number < 0:
        return number, 0, 0, 0
    link, body, count = end.link, packet[end.layout.header_bytes : size], 1
    if end.layout.repeats:
        own, bits, count = _read_with_repeats(end, coder_model, body, number)
    else:
        own = bits = read_codeword(coder_model, link.symbols, link.dither, body, 8 * len(body))
    return take(end, number, bits, count), number * end.layout.interval, bits, bits - own


@kernel
def admit(end: Receiving, packet: Bytes, size: int, present: int) -> int:
    """The packet's number, with its dither drawn, or why it cannot be decoded."""
    now, interval = end.now, end.layout.interval
    if not (
        interval and end.layout.header_bytes <= size <= end.longest_packet and is_packet(packet)
    ):
        return MALFORMED
    _notice_time(end, present)
    if now["expected"] == UNKNOWN:
        return OUT_OF_SYNC
    # After a long silence, the count of samples says which packet a header stands for.
    near = max(now["expected"], first_packet_from(interval, present) - WINDOW // 2)
    number = read_header(end.layout, packet, near)
    if number < now["expected"]:
        if end.learns or not _is_new(end, number):
            return DUPLICATE
    elif end.learns and number > now["expected"]:
        return _lose_sync(end, OUT_OF_SYNC)
    if number * interval > present + end.most_early:
        return _lose_sync(end, OUT_OF_SYNC) if end.two_way or end.learns else OUT_OF_SYNC
    draw_dither(end.link.dither, end.seed, number * interval)
    return number


@kernel
def take(end: Receiving, number: int, bits: int, count: int) -> int:
    """Use the `count` codewords that were just decoded, and return the packet's fate."""
    if bits == INVALID:
        return _lose_sync(end, MALFORMED) if end.learns else MALFORMED
    layout = end.layout
    end.now["expected"] = max(end.now["expected"], number + 1)
    if not layout.repeats:
        subtract_dither(end.link, end.decoded[0])
    fate, most_late = _TOO_LATE, end.most_late
    for back in range(count):
        if back == 0 or _is_new(end, number - back):
            used = _use(end, number - back, end.decoded[back], most_late)
            fate = used if back == 0 else fate
        if fate == _TOO_LATE:
            break
        most_late = max(end.most_late, layout.repeats * layout.interval)
    return fate


@kernel
def act(end: Receiving, sample: int) -> tuple[int, int]:
    """Leave the input for `sample` in the filter, passing over any samples before it.

    Returns the fate of its packet, and the age that its newest measurement has when it is due.
    """
    now, fate = end.now, _NOT_DUE
    passed = now["sample"]
    last_coasted = passed + LONGEST_COAST
    left_out = max(0, sample - last_coasted)
    while passed <= sample:
        fate = _act_once(end, passed, min(passed + left_out, sample) + end.delay)
        passed = sample if last_coasted <= passed + 1 < sample else passed + 1
    now["sample"] = sample + 1
    _notice_time(end, sample + 1)
    return fate, sample + end.delay - now["measured"]


@portable
def notice_loss(end: Receiving, number: int) -> None:
    """This packet is known to be lost, and not merely late."""
    now = end.now
    now["lost"] = number * end.layout.interval
    if UNKNOWN != now["expected"] <= number:
        now["expected"] = UNKNOWN if end.learns else number + 1


def synchronise(end: Receiving, number: int) -> None:
    """Both coders have been reset, and the next packet has this number."""
    end.now["expected"] = end.now["synced"] = number


def restart(end: Receiving, settling: Floats) -> None:
    """Forget all that was received."""
    restart_at_rest(end.link, settling)
    end.numbers.fill(-1)


@portable
def _read_with_repeats(
    end: Receiving, coder_model: Any, body: Bytes, number: int
) -> tuple[int, int, int]:
    """The bits of the first codeword, those of all or INVALID, and how many there are."""
    link, stop, position, own = end.link, position_of_last_one(body), 0, 0
    for back in range(min(len(end.decoded), number + 1)):
        if back:
            draw_dither(link.dither, end.seed, (number - back) * end.layout.interval)
        position = read_codeword_at(coder_model, link.symbols, link.dither, body, position)
        if not 0 < position <= stop:
            break
        subtract_dither(link, end.decoded[back])
        own = own or position
        if position == stop:
            return own, position, back + 1
    return INVALID, INVALID, 0


@kernel
def _is_new(end: Receiving, number: int) -> bool:
    is_remembered = number >= max(end.now["synced"], end.now["expected"] - WINDOW - end.delay)
    return is_remembered and end.numbers[_slot(end, number)] < number


@kernel
def _use(end: Receiving, number: int, innovation: Floats, most_late: int) -> int:
    """Keep it until it is due, or use it now if it is late. One too late is as good as lost."""
    now, slot, sample = end.now, _slot(end, number), number * end.layout.interval
    age = now["sample"] - sample
    if age > most_late:
        return _TOO_LATE
    end.numbers[slot] = number
    if age <= 0:
        copy(innovation, end.innovations[slot])
        return _USED
    catch_up(end.link, end.carry, innovation, end.correction, age)
    now["measured"] = max(now["measured"], sample)
    return _LATE


@kernel
def _act_once(end: Receiving, sample: int, due: int) -> int:
    fate, slot = _NOT_DUE, 0
    if is_due(end.layout.interval, sample):
        number = first_packet_from(end.layout.interval, sample)
        slot = _slot(end, number)
        if end.numbers[slot] == number:
            fate, end.now["measured"] = _USED, sample
        elif not end.layout.heartbeat or end.now["lost"] == sample:
            fate = _MISSING
    control(end.link, end.innovations[slot], fate == _USED, due)
    return fate


@kernel
def _notice_time(end: Receiving, present: int) -> None:
    """After too long a silence, a link that queues may bring a header that has come round."""
    layout, expected = end.layout, end.now["expected"]
    is_long = 0 < (expected + end.most_unheard) * layout.interval <= present - layout.heartbeat
    if is_long and (end.two_way or end.learns):
        end.now["expected"] = UNKNOWN


@kernel
def _slot(end: Receiving, number: int) -> int:
    return number & (len(end.numbers) - 1)


@kernel
def _lose_sync(end: Receiving, rejection: int) -> int:
    end.now["expected"] = UNKNOWN
    return rejection


@kernel
def control(link: LinkFilter, innovation: Floats, received: bool, due: int) -> None:
    """Leave the input for the sample `due` in `link`, and predict the next one."""
    if received:
        remind(link, -1.0, innovation)
        correct(link, innovation, link.estimate)
    control_and_predict(link, due)


@kernel
def catch_up(
    link: LinkFilter, carry: Floats, innovation: Floats, correction: Floats, age: int
) -> None:
    """Use a packet from `age` samples ago. Its correction is carried forward by A + αBK."""
    for state in range(len(correction)):
        correction[state] = 0.0
    remind(link, -1.0, innovation)
    correct(link, innovation, correction)
    for _ in range(age):
        propagate(link, carry, correction)
    for state in range(len(correction)):
        link.estimate[state] += correction[state]
