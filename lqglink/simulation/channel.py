"""The channel model of a simulation: packet loss, latency, and inputs that wait until due."""

import math
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Bytes, Floats, Ints, copy
from lqglink_common.compiled import kernel
from lqglink_common.design import Design
from lqglink_common.dither import is_dropped, is_in_outage
from lqglink_common.errors import InputError
from lqglink_common.loss_model import LossModel
from lqglink_common.packets import PACKET_PATIENCE, WINDOW

# In place of a packet's size:
NO_PACKET = 0
LOST = -1


class Channel(NamedTuple):
    seed: int
    drop: float
    memory: float
    outage: Ints  # for `is_in_outage`
    late: int  # samples
    sent: Ints  # one number: the packets so far
    sizes: Ints  # a ring of what was sent in the last samples
    packets: Bytes  # likewise
    inputs: Floats  # a ring of those that are not yet due


def samples_late(design: Design, latency_ms: float | None) -> int:
    """By how many samples this latency would make a packet late, in real time."""
    if not latency_ms:
        return 0
    if design.model.dt is None:
        raise InputError("a latency in milliseconds needs dt, the sample time (--dt)")
    samples = math.ceil(latency_ms / 1000 / design.model.dt - PACKET_PATIENCE)
    return max(0, samples - design.delay_samples)


def new_channel(
    design: Design, seed: int, loss: LossModel, late: int, longest_packet: int
) -> Channel:
    late = min(late, WINDOW)  # Any later, and it is just as useless, but its header is in doubt.
    return Channel(
        seed=seed,
        drop=loss.share,
        memory=loss.memory,
        outage=np.full(2, -1),
        late=late,
        sent=np.zeros(1, np.int64),
        sizes=np.full(late + 1, NO_PACKET),
        packets=np.zeros((late + 1, longest_packet), np.uint8),
        inputs=np.zeros((design.delay_samples + 1, design.model.inputs)),
    )


@kernel
def pass_packet(channel: Channel, packet: Bytes, size: int, sample: int) -> int:
    """Take what was sent in this sample. Leave what arrives in `packet`, and return its size."""
    if size != NO_PACKET and channel.memory > 0:
        is_lost = is_in_outage(channel.seed, channel.drop, channel.memory, channel.outage, sample)
        size = LOST if is_lost else size
    elif size != NO_PACKET and channel.drop > 0:
        size = LOST if is_dropped(channel.seed, channel.drop, channel.sent[0]) else size
        channel.sent[0] += 1
    if channel.late:
        newest, oldest = sample % len(channel.sizes), (sample + 1) % len(channel.sizes)
        channel.sizes[newest], sent, size = size, size, channel.sizes[oldest]
        for place in range(max(sent, size)):
            channel.packets[newest, place], packet[place] = (
                packet[place],
                channel.packets[oldest, place],
            )
    return size


@kernel
def pass_input(channel: Channel, made: Floats, due: Floats, sample: int) -> None:
    ring = len(channel.inputs)
    if ring == 1:
        copy(made, due)
    else:
        copy(made, channel.inputs[sample % ring])
        copy(channel.inputs[(sample + 1) % ring], due)
