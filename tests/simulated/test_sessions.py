"""Both ends of a UDP or serial link, joined in memory, on a clock that the test turns."""

import random
import tracemalloc
from collections import deque
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqglink
from lqglink_common.errors import ProtocolError
from lqglink_common.packets import Layout, Resync, Sync
from lqglink_common.protocol import frames
from lqglink_common.protocol.datagram import DatagramClient, DatagramServer
from lqglink_common.protocol.frames import Deframer, frame_for_line
from lqglink_common.protocol.link import Arrival, Bye, Echo, Joined, Terms
from lqglink_common.protocol.messages import ROLES
from lqglink_common.records.recorder import Recorder
from lqglink_common.transport.addresses import UdpAddress
from lqglink_common.transport.base import NodeContext, Transport
from lqglink_common.transport.keys import Security, generate_keys
from lqglink_common.transport.serial_line import SerialAddress

IDENTITY = {"design": "0123456789abcdef", "seed": 7, "coder": "gaussian", "tables": "ab" * 8}
ADDRESSES = {"udp": UdpAddress("127.0.0.1", 1), "serial": SerialAddress("port", 9600)}
every_link = pytest.mark.parametrize(
    ("kind", "keys"), [(kind, keys) for kind in ADDRESSES for keys in ("keys", None)]
)


class End(Transport):
    pollable, is_unplugged = -1, False

    def __init__(self, bench, role, keys, has_device=False, **changes):
        self.address, self.inbox, self.sent, self.heard = bench.address, deque(), [], []
        self._bench, self.recorder = bench, Recorder(role)
        security = Security(keys and Path(keys))
        context = NodeContext(role, security, 30, 0, self.recorder, ExitStack(), bool, None)
        terms = Terms(IDENTITY | changes, bench.layout, has_device)
        kind = DatagramClient if role == "sensor" else DatagramServer
        self.link = kind(context, self, terms, lambda: bench.now)

    def put(self, frame, destination=None):
        if self.is_unplugged:
            return 0
        self.sent.append(frame)
        bench = self._bench
        target = destination or bench.sensor if self is bench.controller else bench.controller
        bench.carry(Arrival(frame, len(frame), self), target)
        return len(frame)

    def get(self):
        return self.inbox.popleft() if self.inbox else None

    def hear(self, frame):
        self.inbox.append(Arrival(frame, len(frame)))
        return self.link.receive()

    def turn(self):
        self.link.tend(self._bench.now)
        while self.inbox:
            if (message := self.link.receive()) is not None:
                self.heard.append(message)
                self._bench.react(self, message)

    @property
    def packets(self):
        return [message for message in self.heard if isinstance(message, bytes)]


class Bench:
    """It does what the nodes do: ask for a sync on joining, answer that, and send packets."""

    def __init__(self, kind="udp", keys="keys", loss=0.0, disorder=0.0, seed=0, header_bytes=1):
        if keys and not Path(keys).exists():
            generate_keys(Path(keys), ROLES)
        self.address, self.keys, self.layout = ADDRESSES[kind], keys, Layout(1, 0, 0, header_bytes)
        self.now, self.number, self.is_synced, self.rivals = 0.0, 0, False, []
        self.loss, self.disorder, self.random, self._late = loss, disorder, random.Random(seed), []
        self.restart("sensor")
        self.restart("controller")

    def restart(self, role, **changes):
        setattr(self, role, End(self, role, changes.pop("keys", self.keys), **changes))
        self.is_synced = self.is_synced and role != "sensor"

    def carry(self, arrival, target):
        while self.random.random() < self.disorder:
            self._late.append((self.now + self.random.uniform(0, 0.2), arrival, target))
        if self.random.random() >= self.loss:
            target.inbox.append(arrival)

    def react(self, end, message):
        if isinstance(message, Joined) and end is self.controller:
            end.link.send(Resync(0))
        elif isinstance(message, Joined | Resync) and end is self.sensor:
            self.is_synced = isinstance(message, Resync) and end.link.send(Sync(self.number))

    def packet(self, number):
        size = self.layout.header_bytes
        return (number % (128 << 8 * size - 8)).to_bytes(size) + bytes([number % 251])

    def run(self, seconds, sends=True):
        for _ in range(round(100 * seconds)):
            self.now += 0.01
            if self.is_synced and sends:
                self.sensor.link.send(self.packet(self.number))
                self.number += 1
            due, self._late = [[e for e in self._late if (e[0] <= self.now) == b] for b in (1, 0)]
            for _, arrival, target in due:
                target.inbox.append(arrival)
            for end in (self.controller, self.sensor, *self.rivals):
                end.turn()
        return self

    def packets_in(self, seconds):
        before = len(self.controller.packets)
        return len(self.run(seconds).controller.packets) - before


@pytest.mark.parametrize(
    ("kind", "keys", "most"), [("serial", "keys", 8), ("serial", None, 6), ("udp", "keys", 10)]
)
def test_what_a_one_byte_codeword_takes(kind, keys, most):
    bench = Bench(kind, keys).run(3)
    on_the_wire = frame_for_line if kind == "serial" else bytes
    assert {len(on_the_wire(frame)) for frame in bench.sensor.sent[-200:]} == {most}
    assert bench.sensor.link.send(Echo(200))
    assert len(on_the_wire(bench.sensor.sent[-1])) == most
    assert bench.run(0.01).controller.heard[-2] == Echo(200)


@every_link
@pytest.mark.parametrize("seed", range(6))
def test_loss_repeats_and_reordering_give_each_packet_once_at_most(kind, keys, seed):
    bench = Bench(kind, keys, loss=0.3, disorder=0.3, seed=seed, header_bytes=1 + seed % 2).run(15)
    packets = bench.controller.packets
    assert len({packet.number for packet in packets}) == len(packets) > 800
    assert all(packet == bench.packet(packet.number) for packet in packets)
    assert [type(message) for message in bench.sensor.heard] == [Joined, Resync]
    assert sum(isinstance(message, Joined | Sync) for message in bench.controller.heard) == 2


@every_link
@pytest.mark.parametrize("role", ["sensor", "controller"])
def test_either_end_may_restart(kind, keys, role):
    bench = Bench(kind, keys, loss=0.1).run(2)
    for _ in range(3):
        bench.restart(role)
        assert bench.run(2.5).packets_in(1) > 75


def test_a_silent_sensor_finds_a_restarted_controller_and_knows_a_dead_one():
    bench = Bench().run(1)
    assert bench.run(30, sends=False).sensor.link.is_answered
    bench.loss = 1
    assert not bench.run(11, sends=False).sensor.link.is_answered
    bench.restart("controller")
    bench.loss = 0
    assert bench.run(1, sends=False).packets_in(1) == 100


@every_link
def test_packets_wait_for_a_sync_that_was_lost(kind, keys):
    bench = Bench(kind, keys).run(1)
    bench.loss = 1
    bench.sensor.link.send(Sync(bench.number))
    bench.loss, before = 0, len(bench.controller.heard)
    assert bench.run(1).controller.heard[before] == Sync(bench.number - 100)
    assert len(bench.controller.heard) > before + 95


def test_a_loop_that_waits_gets_a_packet_that_could_not_leave():
    bench = Bench().run(1)
    link, before = bench.sensor.link, bench.sensor.link.traffic()["sent_payload"]
    link.loop_waits = bench.sensor.is_unplugged = True
    assert link.send(Sync(500))
    assert link.send(bench.packet(500))
    bench.sensor.is_unplugged = False
    for _ in range(3):
        link.send_again()
        bench.run(0.2, sends=False)
    assert bench.controller.heard[-2:] == [Sync(500), bench.packet(500)]
    assert link.traffic()["sent_payload"] == before + 2


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 8}, "mismatch in the seed: the sensor has 8 and the controller has 7"),
        ({"design": "f" * 16}, "mismatch in the design"),
        ({"coder": "markov"}, "the sensor has 'markov' and the controller has 'gaussian'"),
        ({"tables": "c" * 16}, "mismatch in the coder tables"),
        ({"has_device": True}, "the sensor has a --driver, and the controller looks for a plant"),
    ],
)
def test_a_mismatch_is_refused_by_name_at_both_ends(changes, named):
    bench = Bench()
    bench.restart("sensor", **changes)
    with pytest.raises(lqglink.InputError, match=named):
        bench.run(1)
    bench.controller.turn()
    assert named.split(":")[0][-8:] in bench.controller.link.silence_message()
    assert not bench.controller.heard


@pytest.mark.parametrize("keys", ["other", None])
def test_wrong_keys_are_named_and_get_nothing_through(keys):
    bench = Bench()
    generate_keys(Path("other"), ROLES)
    bench.restart("sensor", keys=keys)
    for end in (bench.run(2).sensor, bench.controller):
        assert not end.heard
        assert "check --keys at both ends" in end.link.silence_message()


@pytest.mark.parametrize("sends", [True, False])
def test_a_second_sensor_is_turned_away(sends):
    bench = Bench(loss=0.1).run(2)
    bench.rivals.append(End(bench, "sensor", "keys"))
    assert not bench.run(20, sends).rivals[0].heard
    assert "another sensor holds the link" in bench.rivals[0].link.silence_message()
    assert bench.packets_in(1) > 75


@pytest.mark.parametrize("kind", ADDRESSES)
@pytest.mark.parametrize("sends", [True, False])
def test_nothing_replayed_reflected_or_forged_is_heard_or_ends_the_session(kind, sends):
    bench, said = Bench(kind), []
    for role in ("sensor", "controller", "sensor"):
        for end in (bench.run(3).sensor, bench.controller):
            end.link.send(Bye(True))
        said += bench.run(0.1).sensor.sent + bench.controller.sent
        bench.restart(role)
    bench.run(3)
    before = [len(end.heard) for end in (bench.sensor, bench.controller)], bench.number
    for _ in range(600):
        pool = said + bench.sensor.sent + bench.controller.sent
        setup = [frame for frame in pool[: len(said) + 30] + pool[-300:] if frame[0] >= 0x80]
        for frame in bench.random.sample(pool, 3) + bench.random.sample(setup, 3):
            forged = bytearray(frame)
            forged[bench.random.randrange(len(frame))] ^= 1 << bench.random.randrange(8)
            for end in (bench.sensor, bench.controller):
                end.inbox += [Arrival(each, 1) for each in (frame, bytes(forged))]
        bench.run(0.01, sends)
    assert bench.sensor.heard[before[0][0] :] == []
    expected = [bench.packet(number) for number in range(before[1], bench.number)]
    assert bench.controller.heard[before[0][1] :] == expected
    assert bench.packets_in(1) == 100


def test_without_keys_the_crc_catches_every_damaged_byte():
    bench = Bench("serial", None).run(0.5)
    for _ in range(12):
        bench.run(0.11).loss = 1
        line = frame_for_line(bench.run(0.01).sensor.sent[-1])
        for place in range(len(line)):
            for byte in set(range(256)) - {line[place]}:
                damaged = line[:place] + bytes([byte]) + line[place + 1 :]
                for arrival in Deframer(100).feed(damaged + b"\1\0" + damaged + b"\0"):
                    assert bench.controller.hear(arrival.frame) is None
        assert bench.controller.hear(bench.sensor.sent[-1]) == bench.packet(bench.number - 1)
        bench.loss = 0


@every_link
def test_damaged_cut_repeated_and_random_frames_cost_no_memory(kind, keys):
    bench, deframer, chance = Bench(kind, keys).run(1), Deframer(100), random.Random(2)
    said = bench.sensor.sent[:8] + bench.controller.sent

    def abuse(rounds):
        for _ in range(rounds):
            frame = chance.choice(said)
            cut, noise = chance.randrange(len(frame)), chance.randbytes(chance.randrange(150))
            frame = chance.choice(
                [frame, frame[:cut], frame[:cut] + noise[:1] + frame[cut:], noise]
            )
            for each in [frame, *(a.frame for a in deframer.feed(frame_for_line(frame)[cut:]))]:
                assert bench.controller.hear(each) is bench.sensor.hear(each) is None
            for end in (bench.sensor, bench.controller):
                end.sent.clear()
                end.inbox.clear()

    abuse(100)
    tracemalloc.start()
    abuse(2000)
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 20_000
    assert bench.packets_in(1) == 100


@given(st.binary(max_size=700), st.lists(st.binary(min_size=1, max_size=300)), st.integers(1, 50))
def test_a_serial_reader_finds_the_next_frame_after_noise(noise, sent, step):
    stream, deframer = noise + b"\0" + b"".join(map(frame_for_line, sent)), Deframer(300)
    found = [a for at in range(0, len(stream), step) for a in deframer.feed(stream[at : at + step])]
    assert [arrival.frame for arrival in found[len(found) - len(sent) :]] == sent
    assert not sent or sum(arrival.size for arrival in found) == len(stream)


def test_endless_noise_is_not_kept():
    deframer = Deframer(100)
    tracemalloc.start()
    assert not any(list(deframer.feed(b"\xff" * 1000)) for _ in range(2000))
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 5000
    assert list(deframer.feed(b"\0")) == [Arrival(b"", 2_000_001)]


@given(
    st.sampled_from([b"", b"\x80\x01", b"\x93"]), st.sampled_from([0, 5, 6, 14, 33, 43]), st.data()
)
def test_a_hello_or_note_is_read_back_or_refused(start, size, data):
    body = start + data.draw(st.binary(min_size=size, max_size=size))
    for pack, unpack in (
        (frames.pack_hello, frames.unpack_hello),
        (frames.pack_control, frames.unpack_control),
    ):
        try:
            message = unpack(body)
        except ProtocolError:
            continue
        assert unpack(pack(message)) == message
