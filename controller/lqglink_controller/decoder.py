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
from lqglink_common.design import Design, longest_age
from lqglink_common.disturbances import resets_on_sync
from lqglink_common.dither import draw_dither
from lqglink_common.estimator import (
    LONGEST_COAST,
    Estimator,
    add_consensus_term,
    control_and_predict,
    correct,
    feedback,
    new_estimator,
    propagate,
    reset_to_equilibrium,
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
from lqglink_common.reference_tracking import Schedule

UNKNOWN = -1  # in place of the expected number

# Why a packet was not decoded. They are below zero, so that they can stand for a number or a fate.
MALFORMED, DUPLICATE, OUT_OF_SYNC = -1, -2, -3
REJECTIONS = {MALFORMED: "malformed", DUPLICATE: "duplicate", OUT_OF_SYNC: "out_of_sync"}

# A packet can overtake the plant's message for its sample, but not by more samples than this.
_MOST_OVERTAKEN = 8

_NOT_DUE, _USED, _MISSING = PacketFate.NOT_DUE, PacketFate.USED, PacketFate.MISSING
_LATE, _TOO_LATE = PacketFate.LATE, PacketFate.TOO_LATE

# The places in a decoder's `progress`. A NumPy record would be slow to pass into a kernel.
NEXT_SAMPLE = 0  # to act on
MEASURED = 1  # the newest sample whose packet was used
LOST = 2  # the newest whose packet is known to be lost
EXPECTED = 3  # the next packet's number
SYNCED = 4  # the first number since the last sync


class Decoder(NamedTuple):
    estimator: Estimator
    layout: Layout
    seed: int
    delay: int
    learns: bool  # so that a codeword can be read only after all before it
    two_way: bool  # so that it can ask the sensor to resynchronise
    max_early: int  # samples
    most_late: int
    max_missed_packets: int
    longest_packet: int  # bytes
    progress: Ints
    numbers: Ints  # a ring of the packets that were used, or wait to be
    innovations: Floats  # theirs
    decoded: Floats  # the innovations in the packet at hand
    carry: Floats
    correction: Floats


def new_decoder(
    design: Design, seed: int, coder: Coder, schedule: Schedule, two_way: bool, most_late: int
) -> Decoder:
    layout, delay = layout_of(design), design.delay_samples
    slots = 1 << (2 * WINDOW + delay // design.stride - 1).bit_length()
    return Decoder(
        estimator=new_estimator(design, coder, schedule),
        layout=layout,
        seed=seed,
        delay=delay,
        learns=coder.keeps_state,
        two_way=two_way,
        max_early=delay + (_MOST_OVERTAKEN if two_way else WINDOW // 2 * design.stride),
        most_late=most_late,
        max_missed_packets=max_missed_packets(design),
        longest_packet=longest_packet(layout, len(coder.buffer)),
        progress=np.array([0, -1, -1, UNKNOWN if two_way else 0, 0]),
        numbers=np.full(slots, -1),
        innovations=np.zeros((slots, design.rank)),
        decoded=np.zeros((layout.repeats + 1, design.rank)),
        carry=feedback(design, design.carry),
        correction=np.zeros(design.K.shape[1]),
    )


def max_missed_packets(design: Design) -> int:
    """The packets in a row that may go missing before the ends must sync.

    Where a sync resets the estimators, it is needed once the watchdog would apply a safe input.
    """
    if not (resets_on_sync(design) and design.model.dt):
        return WINDOW
    samples = longest_age(design) - design.delay_samples - design.heartbeat
    return min(WINDOW, max(2, math.floor(samples / design.stride)))


@portable
def receive(
    decoder: Decoder, coder_model: Any, packet: Bytes, size: int, present: int
) -> tuple[int, int, int, int]:
    """A packet's fate or rejection, its sample, its bits, and its redundant bits.

    `present` is the sample that the loop has reached, which may be past the controller's own.
    """
    number = admit(decoder, packet, size, present)
    if number < 0:
        return number, 0, 0, 0
    estimator, body, count = decoder.estimator, packet[decoder.layout.header_bytes : size], 1
    if decoder.layout.repeats:
        own, bits, count = _read_with_redundancy(decoder, coder_model, body, number)
    else:
        own = bits = read_codeword(
            coder_model, estimator.symbols, estimator.dither, body, 8 * len(body)
        )
    return take(decoder, number, bits, count), number * decoder.layout.interval, bits, bits - own


@kernel
def admit(decoder: Decoder, packet: Bytes, size: int, present: int) -> int:
    """The packet's number, with its dither drawn, or why it cannot be decoded."""
    progress, interval = decoder.progress, decoder.layout.interval
    has_size = decoder.layout.header_bytes <= size <= decoder.longest_packet
    if not (interval and has_size and is_packet(packet)):
        return MALFORMED
    _notice_time(decoder, present)
    if progress[EXPECTED] == UNKNOWN:
        return OUT_OF_SYNC
    # After a long silence, the count of samples says which packet a header stands for.
    near = max(progress[EXPECTED], first_packet_from(interval, present) - WINDOW // 2)
    number = read_header(decoder.layout, packet, near)
    if number < progress[EXPECTED]:
        if decoder.learns or not _is_new(decoder, number):
            return DUPLICATE
    elif decoder.learns and number > progress[EXPECTED]:
        return _lose_sync(decoder, OUT_OF_SYNC)
    if number * interval > present + decoder.max_early:
        can_resync = decoder.two_way or decoder.learns
        return _lose_sync(decoder, OUT_OF_SYNC) if can_resync else OUT_OF_SYNC
    draw_dither(decoder.estimator.dither, decoder.seed, number * interval)
    return number


@kernel
def take(decoder: Decoder, number: int, bits: int, count: int) -> int:
    """Use the `count` codewords that were just decoded, and return the packet's fate."""
    if bits == INVALID:
        return _lose_sync(decoder, MALFORMED) if decoder.learns else MALFORMED
    layout = decoder.layout
    decoder.progress[EXPECTED] = max(decoder.progress[EXPECTED], number + 1)
    if not layout.repeats:
        subtract_dither(decoder.estimator, decoder.decoded[0])
    fate, most_late = _TOO_LATE, decoder.most_late
    for back in range(count):
        if back == 0 or _is_new(decoder, number - back):
            used = _use(decoder, number - back, decoder.decoded[back], most_late)
            fate = used if back == 0 else fate
        if fate == _TOO_LATE:
            break
        most_late = max(decoder.most_late, layout.repeats * layout.interval)
    return fate


@kernel
def act(decoder: Decoder, sample: int) -> tuple[int, int]:
    """Leave the input for `sample` in the estimator, passing over any samples before it.

    Returns the fate of its packet, and the age that its newest measurement has when it is due.
    """
    progress, fate = decoder.progress, _NOT_DUE
    passed = progress[NEXT_SAMPLE]
    last_coasted = passed + LONGEST_COAST
    left_out = max(0, sample - last_coasted)
    while passed <= sample:
        fate = _act_once(decoder, passed, min(passed + left_out, sample) + decoder.delay)
        passed = sample if last_coasted <= passed + 1 < sample else passed + 1
    progress[NEXT_SAMPLE] = sample + 1
    _notice_time(decoder, sample + 1)
    return fate, sample + decoder.delay - progress[MEASURED]


@portable
def notice_loss(decoder: Decoder, number: int) -> None:
    """This packet is known to be lost, and not merely late."""
    progress = decoder.progress
    progress[LOST] = number * decoder.layout.interval
    if UNKNOWN != progress[EXPECTED] <= number:
        progress[EXPECTED] = UNKNOWN if decoder.learns else number + 1


def synchronise(decoder: Decoder, number: int) -> None:
    """Both coders have been reset, and the next packet has this number."""
    decoder.progress[EXPECTED] = decoder.progress[SYNCED] = number


def restart(decoder: Decoder, dc_gain: Floats) -> None:
    """Forget all that was received, and start again from the set-point's equilibrium."""
    reset_to_equilibrium(decoder.estimator, dc_gain)
    decoder.numbers.fill(-1)


@portable
def _read_with_redundancy(
    decoder: Decoder, coder_model: Any, body: Bytes, number: int
) -> tuple[int, int, int]:
    """The bits of the first codeword, those of all or INVALID, and how many there are."""
    estimator, stop, position, own = decoder.estimator, position_of_last_one(body), 0, 0
    for back in range(min(len(decoder.decoded), number + 1)):
        if back:
            draw_dither(estimator.dither, decoder.seed, (number - back) * decoder.layout.interval)
        position = read_codeword_at(
            coder_model, estimator.symbols, estimator.dither, body, position
        )
        if not 0 < position <= stop:
            break
        subtract_dither(estimator, decoder.decoded[back])
        own = own or position
        if position == stop:
            return own, position, back + 1
    return INVALID, INVALID, 0


@portable
def _is_new(decoder: Decoder, number: int) -> bool:
    oldest = max(decoder.progress[SYNCED], decoder.progress[EXPECTED] - WINDOW - decoder.delay)
    return number >= oldest and decoder.numbers[_slot(decoder, number)] < number


@portable
def _use(decoder: Decoder, number: int, innovation: Floats, most_late: int) -> int:
    """Keep it until it is due, or use it now if it is late. One too late is as good as lost."""
    progress, slot = decoder.progress, _slot(decoder, number)
    sample = number * decoder.layout.interval
    age = progress[NEXT_SAMPLE] - sample
    if age > most_late:
        return _TOO_LATE
    decoder.numbers[slot] = number
    if age <= 0:
        copy(innovation, decoder.innovations[slot])
        return _USED
    _use_late_packet(decoder.estimator, decoder.carry, innovation, decoder.correction, age)
    progress[MEASURED] = max(progress[MEASURED], sample)
    return _LATE


@portable
def _use_late_packet(
    estimator: Estimator, carry: Floats, innovation: Floats, correction: Floats, age: int
) -> None:
    """Use a packet from `age` samples ago. Its correction is carried forward by A + αBK."""
    for state in range(len(correction)):
        correction[state] = 0.0
    add_consensus_term(estimator, -1.0, innovation)
    correct(estimator, innovation, correction)
    for _ in range(age):
        propagate(estimator, carry, correction)
    for state in range(len(correction)):
        estimator.estimate[state] += correction[state]


@portable
def _act_once(decoder: Decoder, sample: int, due: int) -> int:
    fate, slot = _NOT_DUE, 0
    if is_due(decoder.layout.interval, sample):
        number = first_packet_from(decoder.layout.interval, sample)
        slot = _slot(decoder, number)
        if decoder.numbers[slot] == number:
            fate, decoder.progress[MEASURED] = _USED, sample
        elif not decoder.layout.heartbeat or decoder.progress[LOST] == sample:
            fate = _MISSING  # The input is then a prediction from the last estimate.
    _control(decoder.estimator, decoder.innovations[slot], fate == _USED, due)
    return fate


@portable
def _control(estimator: Estimator, innovation: Floats, received: bool, due: int) -> None:
    """Leave the input for the sample `due` in the estimator, and predict the next one."""
    if received:
        add_consensus_term(estimator, -1.0, innovation)
        correct(estimator, innovation, estimator.estimate)
    control_and_predict(estimator, due)


@portable
def _notice_time(decoder: Decoder, present: int) -> None:
    """After too long a silence, a link that queues may bring a header that has come round."""
    layout, expected = decoder.layout, decoder.progress[EXPECTED]
    last_chance = (expected + decoder.max_missed_packets) * layout.interval
    if 0 < last_chance <= present - layout.heartbeat and (decoder.two_way or decoder.learns):
        decoder.progress[EXPECTED] = UNKNOWN


@portable
def _slot(decoder: Decoder, number: int) -> int:
    return number & (len(decoder.numbers) - 1)


@portable
def _lose_sync(decoder: Decoder, rejection: int) -> int:
    decoder.progress[EXPECTED] = UNKNOWN
    return rejection
