"""The in-memory channel does what it is told to, since every simulated test relies on it."""

import math
from contextlib import ExitStack

import pytest

from lqglink_common.transport.base import NodeContext
from lqglink_common.transport.keys import Security
from lqglink_common.transport.memory import Channel, MemoryTransport
from lqglink_common.transport.registry import TRANSPORTS, parse_link_address
from support import refusal

BAUD = 10_000  # so that a byte takes a millisecond
NUMBERS = [number.to_bytes(2) for number in range(2000)]


class Ends:
    def __init__(self, link="udp", **faults):
        self.now = 0.0
        self.channel = Channel("test", lambda: self.now, TRANSPORTS[link], **faults)
        self.server, self.client = self.open(listens=True), self.open()
        self.client.tend(self.now)

    def open(self, listens=False):
        context = NodeContext("sensor", Security(), 0, None, ExitStack(), None)
        return MemoryTransport(context, self.channel, [], listens)

    def timed(self, end):
        """The millisecond at which each message comes, and the message."""
        found = []
        while end.next_arrival < math.inf:
            self.now = max(self.now, end.next_arrival)
            if arrival := end.receive():
                found.append((round(1000 * self.now, 6), arrival[0]))
        return found

    def carry(self, messages):
        for message in messages:
            self.client.send(message)
        return [message for _, message in self.timed(self.server)]


def test_a_message_takes_the_latency_and_its_answer_goes_to_its_sender_alone():
    ends = Ends(latency=0.25)
    other = ends.open()
    assert ends.client.send(b"ask") == 3
    ends.now = 0.2499
    assert ends.server.receive() is None
    ends.now = 0.25
    message, origin, size = ends.server.receive()
    assert (message, size) == (b"ask", 3)
    ends.server.send(b"answer", origin)
    assert (ends.timed(ends.client), ends.timed(other)) == ([(500, b"answer")], [])


def test_the_seed_decides_what_is_lost():
    first, again, other = (Ends(loss=0.2, seed=seed).carry(NUMBERS) for seed in (1, 1, 2))
    assert first == again == sorted(set(first)) != other
    assert len(first) == pytest.approx(1600, abs=50)


def test_copies_come_late_and_out_of_order():
    ends = Ends(duplication=0.2)
    came = ends.carry(NUMBERS)
    assert came[:2000] == NUMBERS
    assert came[2000:] != sorted(came[2000:])
    assert len(came) == pytest.approx(2000 / 0.8, abs=70)
    assert 0.19 < ends.now <= 0.2


def test_each_damaged_byte_is_counted():
    ends = Ends(damage=0.01)
    (came,) = ends.carry([bytes(20_000)])
    assert 20_000 - came.count(0) == ends.channel.damaged_bytes == pytest.approx(200, abs=40)


def test_a_cut_loses_what_is_sent_and_an_unplugged_end_takes_nothing():
    ends = Ends(is_cut=True)
    assert ends.client.send(b"lost") == 4
    ends.channel.is_cut, ends.client.tap.is_unplugged = False, True
    assert ends.client.send(b"kept back") == 0
    ends.client.tap.is_unplugged, ends.server.tap.is_unplugged = False, True
    assert ends.carry([b"unheard"]) == []
    ends.server.tap.is_unplugged = False
    assert ends.carry([b"heard"]) == [b"heard"]


def test_frames_on_a_line_queue_and_each_direction_has_its_own_wire():
    ends = Ends("serial", baud=BAUD, latency=0.1)
    # COBS adds two bytes, and the very first frame has a zero in front.
    assert [ends.client.send(frame) for frame in (b"first", b"next")] == [8, 6]
    assert ends.client.wire_bytes(4) == 6
    ends.server.send(b"up")
    assert ends.timed(ends.client) == [(105, b"up")]
    assert ends.timed(ends.server) == [(108, b"first"), (114, b"next")]


@pytest.mark.parametrize(("answer_at", "heard"), [(0.0079, 0), (0.0081, 1)])
def test_on_a_half_duplex_line_frames_that_overlap_are_both_lost(answer_at, heard):
    ends = Ends("serial", baud=BAUD, is_half_duplex=True)
    ends.client.send(b"first")
    ends.now = answer_at
    ends.server.send(b"up")
    assert len(ends.timed(ends.server)) == len(ends.timed(ends.client)) == heard


def test_an_end_does_not_collide_with_its_own_queue():
    assert Ends("serial", baud=BAUD, is_half_duplex=True).carry(NUMBERS[:9]) == NUMBERS[:9]


def test_a_connection_neither_loses_nor_reorders_and_a_cut_holds_it_up():
    ends = Ends("tcp", loss=0.5, damage=0.5, duplication=0.5, latency=1)
    ends.client.send(b"slow")
    ends.channel.latency, ends.channel.is_cut = 0, True
    assert ends.carry(NUMBERS[:9]) == []
    ends.channel.is_cut = False
    assert ends.carry([]) == [b"slow", *NUMBERS[:9]]


def test_a_client_connects_again_when_its_server_is_back():
    ends = Ends("tcp")
    client = ends.client
    assert (client.is_connected, client.connections) == (True, 1)
    ends.server.tap.close()
    client.tend(0), client.tend(0)
    assert (client.is_connected, client.send(b"to nobody")) == (False, 0)
    ends.server = ends.open(listens=True)
    client.tend(0)
    assert (client.is_connected, client.connections) == (True, 2)
    assert ends.carry([b"again"]) == [b"again"]


def test_what_a_closed_client_sent_still_comes_but_cannot_be_answered():
    ends = Ends("tcp")
    ends.client.send(b"last")
    ends.client.tap.close()
    message, origin, _ = ends.server.receive()
    assert message == b"last"
    with pytest.raises(ConnectionError):
        ends.server.send(b"answer", origin)


@pytest.mark.parametrize("link", ["tcp", "udp", "serial"])
def test_it_has_the_name_and_the_overhead_of_what_it_imitates(link):
    ours, real = Ends(link).client, TRANSPORTS[link]
    assert ours.name == link
    for key in ("is_reliable", "crc_bytes", "bye_copies"):
        assert getattr(ours, key) == getattr(real, key)


def test_users_are_not_offered_it():
    assert "memory" not in refusal(parse_link_address, "memory://test").partition("; write")[2]
