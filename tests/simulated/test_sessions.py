"""Both ends of a UDP or serial link, with no nodes around them, on an in-memory channel."""

import random
import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import pytest

import lqglink
from lqglink_common.packets import Layout, Resync, Sync
from lqglink_common.protocol.datagram_client import DatagramClient
from lqglink_common.protocol.datagram_server import DatagramServer
from lqglink_common.protocol.frames import Deframer, frame_for_line
from lqglink_common.protocol.link import Bye, Echo, Endpoint, Joined, LinkSettings
from lqglink_common.protocol.messages import ROLES
from lqglink_common.records.recorder import Recorder
from lqglink_common.serial_timing import DEFAULT_BAUD
from lqglink_common.transport.base import NodeContext
from lqglink_common.transport.keys import Security, generate_keys
from lqglink_common.transport.memory import Channel, MemoryTransport
from lqglink_common.transport.registry import TRANSPORTS

IDENTITY = {"design": "0123456789abcdef", "seed": 7, "coder": "gaussian", "tables": "ab" * 8}
BAUDS = {"udp": 0, "serial": DEFAULT_BAUD}
every_link = pytest.mark.parametrize(
    ("kind", "keys"), [(kind, keys) for kind in BAUDS for keys in ("keys", None)]
)


class End(MemoryTransport):
    """It keeps the frames that it has sent, and the messages that its link has passed up."""

    def __init__(self, pair, role, keys, has_device=False, **changes):
        self._pair, self.sent, self.heard, listens = pair, [], [], role == "controller"
        security, recorder = Security(keys and Path(keys)), Recorder(role)
        context = NodeContext(role, security, 0, recorder, ExitStack(), None)
        super().__init__(context, pair.channel, [], listens)
        secret, nonces = security.link_secret(role), pair.random.randbytes
        settings = LinkSettings(IDENTITY | changes, pair.layout, has_device, secret, nonces)
        kind = DatagramServer if listens else DatagramClient
        self.link = kind(Endpoint(role, self, recorder, 30), settings)

    def send(self, message, to=None):
        self.sent.append(message)
        return super().send(message, to)

    def say(self, message):
        return self.link.send(message, self._pair.now)

    def hear(self, frame):
        return self.link.receive((frame, None, len(frame)), self._pair.now)

    def turn(self):
        self.link.tend(now := self._pair.now)
        while arrival := self.receive():
            if (message := self.link.receive(arrival, now)) is not None:
                self.heard.append(message)
                self._pair.react(self, message)

    @property
    def packets(self):
        return [message for message in self.heard if isinstance(message, bytes)]


class Pair:
    """It does what the nodes do: ask for a sync on joining, answer that, and send packets."""

    def __init__(self, kind="udp", keys="keys", seed=0, header_bytes=1, **faults):
        if keys and not Path(keys).exists():
            generate_keys(Path(keys), ROLES)
        self.keys, self.layout = keys, Layout(1, 0, 0, header_bytes)
        self.now, self.number, self.is_synced, self.rivals = 0.0, 0, False, []
        self.random, medium = random.Random(seed), (TRANSPORTS[kind], BAUDS[kind])
        self.channel = Channel("link", lambda: self.now, *medium, seed=seed, **faults)
        self.sensor, self.controller = (End(self, role, keys) for role in ("sensor", "controller"))

    def restart(self, role, **changes):
        getattr(self, role).tap.close()
        setattr(self, role, End(self, role, changes.pop("keys", self.keys), **changes))
        self.is_synced = self.is_synced and role != "sensor"

    def react(self, end, message):
        if isinstance(message, Joined) and end is self.controller:
            end.say(Resync(0))
        elif isinstance(message, Joined | Resync) and end is self.sensor:
            self.is_synced = isinstance(message, Resync) and end.say(Sync(self.number))

    def packet(self, number):
        size = self.layout.header_bytes
        return (number % (128 << 8 * size - 8)).to_bytes(size) + bytes([number % 251])

    def run(self, seconds, sends=True):
        for _ in range(round(100 * seconds)):
            if self.is_synced and sends:
                self.sensor.say(self.packet(self.number))
                self.number += 1
            self.now += 0.01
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
    pair = Pair(kind, keys).run(3)
    on_the_wire = frame_for_line if kind == "serial" else bytes
    assert {len(on_the_wire(frame)) for frame in pair.sensor.sent[-200:]} == {most}
    assert pair.sensor.say(Echo(200))
    assert len(on_the_wire(pair.sensor.sent[-1])) == most
    assert pair.run(0.01).controller.heard[-2] == Echo(200)


@every_link
@pytest.mark.parametrize("seed", range(4))
def test_loss_repeats_and_reordering_give_each_packet_once_at_most(kind, keys, seed):
    pair = Pair(kind, keys, loss=0.3, duplication=0.3, seed=seed, header_bytes=1 + seed % 2).run(15)
    packets = pair.controller.packets
    assert len({packet.number for packet in packets}) == len(packets) > 800
    assert all(packet == pair.packet(packet.number) for packet in packets)
    assert [type(message) for message in pair.sensor.heard] == [Joined, Resync]
    assert sum(isinstance(message, Joined | Sync) for message in pair.controller.heard) == 2


@every_link
@pytest.mark.parametrize("role", ["sensor", "controller"])
def test_either_end_may_restart(kind, keys, role):
    pair = Pair(kind, keys, loss=0.1).run(2)
    for _ in range(3):
        pair.restart(role)
        pair.run(2.5).channel.loss = 0
        assert pair.packets_in(1) == 100
        pair.channel.loss = 0.1


def test_a_silent_sensor_finds_a_restarted_controller_and_knows_a_dead_one():
    pair = Pair().run(1)
    assert pair.run(30, sends=False).sensor.link.is_answered(pair.now)
    pair.channel.is_cut = True
    assert not pair.run(11, sends=False).sensor.link.is_answered(pair.now)
    pair.restart("controller")
    pair.channel.is_cut = False
    assert pair.run(1, sends=False).packets_in(1) == 100


@every_link
def test_packets_wait_for_a_sync_that_was_lost(kind, keys):
    pair = Pair(kind, keys).run(1)
    pair.channel.is_cut = True
    pair.sensor.say(Sync(pair.number))
    pair.channel.is_cut, before = False, len(pair.controller.heard)
    assert pair.run(1).controller.heard[before] == Sync(pair.number - 100)
    assert len(pair.controller.heard) > before + 95


def test_a_loop_that_waits_gets_a_packet_that_could_not_leave():
    pair = Pair().run(1)
    link, before = pair.sensor.link, pair.sensor.link.traffic()["sent_payload"]
    link.loop_waits = pair.sensor.tap.is_unplugged = True
    assert pair.sensor.say(Sync(500))
    assert pair.sensor.say(pair.packet(500))
    pair.sensor.tap.is_unplugged = False
    for _ in range(3):
        link.retransmit(pair.now)
        pair.run(0.2, sends=False)
    assert pair.controller.heard[-2:] == [Sync(500), pair.packet(500)]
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
    pair = Pair()
    pair.restart("sensor", **changes)
    with pytest.raises(lqglink.InputError, match=named):
        pair.run(1)
    pair.controller.turn()
    assert named.split(":")[0][-8:] in pair.controller.link.silence_message()
    assert not pair.controller.heard


@pytest.mark.parametrize("keys", ["other", None])
def test_wrong_keys_are_named_and_get_nothing_through(keys):
    pair = Pair()
    generate_keys(Path("other"), ROLES)
    pair.restart("sensor", keys=keys)
    for end in (pair.run(2).sensor, pair.controller):
        assert not end.heard
        assert "check --keys at both ends" in end.link.silence_message()


@pytest.mark.parametrize("sends", [True, False])
def test_a_second_sensor_is_turned_away(sends):
    pair = Pair(loss=0.1).run(2)
    pair.rivals.append(End(pair, "sensor", "keys"))
    assert not pair.run(20, sends).rivals[0].heard
    assert "another sensor holds the link" in pair.rivals[0].link.silence_message()
    pair.channel.loss = 0
    assert pair.packets_in(1) == 100


@pytest.mark.parametrize("kind", BAUDS)
@pytest.mark.parametrize("sends", [True, False])
def test_nothing_replayed_reflected_or_forged_is_heard_or_ends_the_session(kind, sends):
    pair, said = Pair(kind), []
    for role in ("sensor", "controller", "sensor"):
        for end in (pair.run(3).sensor, pair.controller):
            end.say(Bye(True))
        said += pair.run(0.1).sensor.sent + pair.controller.sent
        pair.restart(role)
    pair.run(3)
    before = [len(end.heard) for end in (pair.sensor, pair.controller)], pair.number
    for _ in range(300):
        pool = said + pair.sensor.sent + pair.controller.sent
        setup = [frame for frame in pool[: len(said) + 30] + pool[-300:] if frame[0] >= 0x80]
        for frame in pair.random.sample(pool, 3) + pair.random.sample(setup, 3):
            forged = bytearray(frame)
            forged[pair.random.randrange(len(frame))] ^= 1 << pair.random.randrange(8)
            for end in (pair.sensor, pair.controller):
                assert end.hear(frame) is end.hear(bytes(forged)) is None
        pair.run(0.01, sends)
    assert pair.sensor.heard[before[0][0] :] == []
    expected = [pair.packet(number) for number in range(before[1], pair.number)]
    assert pair.controller.heard[before[0][1] :] == expected
    assert pair.packets_in(1) == 100


def test_without_keys_the_crc_catches_every_damaged_byte():
    pair = Pair("serial", None).run(0.5)
    for _ in range(12):
        pair.run(0.11).channel.is_cut = True
        line = frame_for_line(pair.run(0.01).sensor.sent[-1])
        for place in range(len(line)):
            for byte in set(range(256)) - {line[place]}:
                damaged = line[:place] + bytes([byte]) + line[place + 1 :]
                for frame, _, _ in Deframer(100).feed(damaged + b"\1\0" + damaged + b"\0"):
                    assert pair.controller.hear(frame) is None
        assert pair.controller.hear(pair.sensor.sent[-1]) == pair.packet(pair.number - 1)
        pair.channel.is_cut = False


@every_link
def test_damaged_cut_repeated_and_random_frames_cost_no_memory(kind, keys):
    pair, deframer, chance = Pair(kind, keys).run(1), Deframer(100), random.Random(2)
    said = pair.sensor.sent[:8] + pair.controller.sent

    def abuse(rounds):
        for _ in range(rounds):
            frame = chance.choice(said)
            cut, noise = chance.randrange(len(frame)), chance.randbytes(chance.randrange(150))
            frame = chance.choice(
                [frame, frame[:cut], frame[:cut] + noise[:1] + frame[cut:], noise]
            )
            for each in [frame, *(a[0] for a in deframer.feed(frame_for_line(frame)[cut:]))]:
                assert pair.controller.hear(each) is pair.sensor.hear(each) is None
            for end in (pair.sensor, pair.controller):
                end.sent.clear()
                end.tap.inbox.clear()
            pair.channel.history.clear()

    abuse(100)
    tracemalloc.start()
    abuse(1000)
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 10_000
    assert pair.packets_in(1) == 100
