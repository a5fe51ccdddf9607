"""The two ends of the measured link, joined in memory."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqglink_common.coders.base import CoderSettings
from lqglink_controller.receiver import Receiver, Rejected
from lqglink_sensor.sender import Sender
from support import CODERS


class Link:
    def __init__(self, design, coder="gaussian"):
        design = replace(design, coder=CoderSettings(coder))
        self.sender, self.receiver = Sender(design, 3), Receiver(design, 3)
        self.random, self.sample, self.truth = np.random.default_rng(0), -1, {}
        self.resynchronise()

    def resynchronise(self):
        self.receiver.synchronise(self.sender.synchronise(self.sample + 1))

    def send(self):
        self.sample += 1
        self.sender.measure(self.sample, self.random.normal(0, 0.1, 4).tolist(), True)
        self.truth[self.sample] = self.sender.coder.symbols.tolist()
        return self.sender.packet()[0]

    def deliver(self, frame):
        """The sample that the frame was rightly decoded as, or why it was not decoded."""
        try:
            sample, _ = self.receiver.decode(frame, self.sample)
        except Rejected as rejection:
            return str(rejection)
        assert self.receiver.coder.symbols.tolist() == self.truth[sample]
        return sample


@pytest.mark.parametrize("coder", CODERS)
@given(st.lists(st.sampled_from([0, 0, 0, 1, 2, 62, 63, 64, 127, 128, 129, 256]), max_size=8))
def test_no_outage_leads_to_a_wrong_decoding(design, coder, outages):
    link = Link(design, coder)
    for lost in outages:
        for _ in range(lost):
            link.send()
        outcome = link.deliver(link.send())
        certain = lost < (64 if coder == "gaussian" else 1)
        assert outcome == (link.sample if certain else "out_of_sync")
        if not certain:
            link.resynchronise()


@pytest.mark.parametrize("coder", CODERS)
def test_duplicates_are_dropped_and_do_no_harm(design, coder):
    link, frames = Link(design, coder), []
    for sample in range(200):
        frames.append(link.send())
        assert link.deliver(frames[-1]) == sample
        assert {link.deliver(frame) for frame in frames[-60::7]} == {"duplicate"}


def test_a_late_packet_ends_with_the_same_input_as_a_timely_one(design):
    timely, late = Link(design), Link(design)
    timely.deliver(timely.send())
    inputs = [timely.receiver.act(sample, sample == 0) for sample in range(4)]
    frame = late.send()
    assert [late.receiver.act(sample, False) for sample in range(3)] == [[0.0]] * 3
    assert late.receiver.use_late(late.deliver(frame))
    assert late.receiver.act(3, False) == pytest.approx(inputs[3])
    assert inputs[3] != [0.0]


@pytest.mark.parametrize("coder", CODERS)
@given(st.lists(st.binary(min_size=1, max_size=60), max_size=10))
def test_the_link_recovers_from_any_bytes(design, coder, frames):
    link = Link(design, coder)
    for frame in frames:
        try:
            assert link.receiver.decode(frame, 0)[0] <= 8
        except Rejected:
            continue
    link.resynchronise()
    assert link.deliver(link.send()) == 0
