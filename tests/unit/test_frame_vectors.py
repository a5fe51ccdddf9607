"""docs/frames.md, followed with nothing of ours, gives its vectors. So do the links."""

import json
import zlib
from hashlib import blake2s, sha256
from pathlib import Path

import numpy as np
import zmq
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from zmq.utils import z85

from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import make_coder
from lqglink_common.packets import Layout
from lqglink_common.protocol.frames import (
    CONTROLLER,
    SENSOR,
    Checksum,
    Hello,
    Kind,
    frame_for_line,
    pack_hello,
)
from lqglink_common.protocol.session import Session
from lqglink_common.serial_timing import checksum_bytes
from lqglink_common.transport.keys import Security
from lqglink_common.transport.registry import TRANSPORTS
from manual import blocks_of
from support import ROOT

SECRETS = {"sensor": b"\1" * 32, "controller": b"\2" * 32}
NONCES = b"\xa1" * 8, b"\xb2" * 8
CASES = [(link, keyed) for link in ("serial", "udp") for keyed in (True, False)]


def documented():
    (block,) = [b for b in blocks_of(ROOT / "docs" / "frames.md") if b.tag == "frames"]
    return json.loads(block.text)


def crc16(content, crc=0xFFFF):
    for bit in "".join(f"{byte:08b}" for byte in content):
        crc = (crc << 1 ^ 0x1021 * (crc >> 15 ^ int(bit))) & 0xFFFF
    return crc ^ 0xFFFF


def by_the_page():
    ours, theirs = map(X25519PrivateKey.from_private_bytes, SECRETS.values())
    publics = b"".join(key.public_key().public_bytes_raw() for key in (ours, theirs))
    secret = blake2s(b"lqglink" + publics, key=ours.exchange(theirs.public_key())).digest()
    session = blake2s(b"session" + b"".join(NONCES), key=secret).digest()
    bodies = {
        "hello": (0, 0, 0, f"8001{b''.join(NONCES).hex()}012345676789abcdef0000000000000001"),
        "resync": (1, 0, 0, "920000000100012c"),
        "sync": (0, 0, 0, "930000000101012c"),
        "packet": (0, 1, 300, "2cd0"),
    }
    vectors = {"link secret": secret.hex(), "session key": session.hex()}
    for link, keyed in CASES:
        vectors[f"{link}, {'keys' if keyed else 'no keys'}"] = found = {}
        for name, (sender, epoch, number, body) in bodies.items():
            covered = bytes([sender, epoch]) + number.to_bytes(8) + bytes.fromhex(body)
            tag = blake2s(covered, key=secret if name == "hello" else session).digest()
            covered = b"".join(NONCES) * (name != "hello") + covered
            checks = {
                "serial": (crc16(covered).to_bytes(2), tag[:4]),
                "udp": (zlib.crc32(covered).to_bytes(4), tag[:8]),
            }
            frame = bytes.fromhex(body) + checks[link][keyed]
            if link == "serial":
                frame = b"".join(bytes([len(run) + 1]) + run for run in frame.split(b"\0")) + b"\0"
            found[name] = frame.hex()
    return vectors


def test_the_page_gives_its_own_vectors():
    assert by_the_page() == documented()


def test_the_links_give_them_too():
    for role, secret in SECRETS.items():
        Path(f"{role}.secret").write_bytes(z85.encode(secret))
        Path(f"{role}.secret").chmod(0o600)
        Path(f"{role}.public").write_bytes(zmq.curve_public(z85.encode(secret)))
    vectors, (secret,) = documented(), {Security(Path()).link_secret(role) for role in SECRETS}
    assert secret.hex() == vectors["link secret"]
    identity = bytes.fromhex("01234567"), b"g", bytes.fromhex("89abcdef"), 1, b""
    for link, keyed in CASES:
        checksum = Checksum(
            checksum_bytes(TRANSPORTS[link].crc_bytes, keyed), secret if keyed else None
        )
        sensor, controller = (
            Session(checksum.for_session(*NONCES), side, Layout(1, 0, 0, 1))
            for side in (SENSOR, CONTROLLER)
        )
        sensor.begin_epoch(300)
        frames = [
            checksum.append(pack_hello(Hello(Kind.HELLO, *NONCES, *identity)), SENSOR),
            controller.control_frame(Kind.RESYNC, 300),
            sensor.control_frame(Kind.SYNC, 300),
            sensor.packet_frame(b"\x2c\xd0"),
        ]
        written = [(frame_for_line(frame) if link == "serial" else frame).hex() for frame in frames]
        assert written == list(vectors[f"{link}, {'keys' if keyed else 'no keys'}"].values())


def test_the_page_defines_the_tables_digest():
    def numbers(*values, kind="<i8"):
        return np.array(values, kind).tobytes()

    def digest(name, sigma, *arrays, **options):
        coder = make_coder(np.array(sigma), CoderSettings(name, **options))
        assert coder.fingerprint() == sha256(b"".join(arrays)).hexdigest()[:16]

    limit, slots, zeros = numbers(2**32 - 1), numbers(*range(12)), bytes(2 * 8)
    digest("envelope", [1, 1], numbers(2))
    digest("adaptive", [1, 1], numbers(3, 2), 12 * zeros, 2 * slots, limit, b"\1", cutoffs=(3, 2))
    digest("markov", [1, 1], numbers(3, 2), 16 * zeros, numbers(0, 4), limit, cutoffs=(3, 2))
    # With one bin and the high parts 0 and 1, the words are 1 and 01, and 00 for the escape.
    tables = numbers(0, 0, 0, 2, 1), numbers(0, 1, 0, 2), numbers(1, 1, 0), bytes([1, 2, 2])
    digest("gaussian", [0.1], *tables, numbers(1, -1, -3, -2, 0, 0, kind="<i4"), table_bytes=4)
