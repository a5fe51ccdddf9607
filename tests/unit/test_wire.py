import math
import socket
import sys

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqglink import ProtocolError
from lqglink_common.devices.serial_driver import pack_frame, take_frame
from lqglink_common.protocol import messages
from lqglink_common.transport.addresses import HostAddress, parse_address
from lqglink_common.transport.tcp_traffic import TcpMeter
from support import refusal

any_msgpack = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-(2**63), 2**64 - 1)
    | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("type"), inner),
    max_leaves=5,
).map(msgpack.packb)


@given(st.lists(st.binary(max_size=30) | any_msgpack, max_size=20))
def test_any_frame_is_a_message_or_a_protocol_error(frames):
    for frame in frames:
        try:
            if frame[:1] and frame[0] in messages.SETUP_MARKERS:
                assert isinstance(messages.unpack_setup(frame)["type"], str)
            else:
                sample, values, _ = messages.unpack_values(frame, 1)
                assert sample >= 0
                assert math.isfinite(values[0])
        except ProtocolError:
            continue


@pytest.mark.parametrize(
    "message",
    [
        [0, [math.nan]],
        [0, [math.inf]],
        [0, []],
        [0, ["1"]],
        [-1, [0.0]],
        [0.5, [0.0]],
        [0, [msgpack.ExtType(1, b"")]],
        [0, b"\0"],
        [0, [0.0], -1],
        [0, [0.0], 0, 0],
    ],
)
def test_values_that_could_harm_the_loop_are_refused(message):
    with pytest.raises(ProtocolError):
        messages.unpack_values(msgpack.packb(message), 1)


@given(st.binary(max_size=20), st.lists(st.floats(width=32, allow_nan=False), max_size=5))
def test_a_serial_frame_is_found_after_noise_and_byte_by_byte(noise, values):
    frame = pack_frame(b"M", 9, values)
    corrupted = frame[:3] + b"\x08" + frame[4:]
    received, found = bytearray(), []
    for byte in noise + corrupted + frame[:5] + frame:
        received.append(byte)
        found += filter(None, [take_frame(received)])
    assert found == [(b"M", 9, tuple(values))]


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("localhost", "tcp://127.0.0.1:7"),
        ("tcp://127.0.0.1:80", "tcp://127.0.0.1:80"),
        ("*:80", "tcp://0.0.0.0:80"),
        ("[::1]:80", "tcp://[::1]:80"),
    ],
)
def test_addresses(text, address):
    assert str(parse_address(text, 7).resolved()) == address


@pytest.mark.parametrize("text", ["", "ipc:///tmp/x", "127.0.0.1:99999", "127.0.0.1:x", ":80"])
def test_what_is_no_address_is_refused(text):
    assert "HOST:PORT" in refusal(parse_address, text, 7)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's TCP counters")
def test_the_kernels_count_is_the_same_once_the_peer_has_closed():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        meter = TcpMeter(HostAddress(*listener.getsockname()))
        with socket.create_connection(listener.getsockname()) as ours:
            meter.follow(ours.fileno())
            with listener.accept()[0] as theirs:
                ours.sendall(bytes(10))
                theirs.sendall(theirs.recv(10)[:3])
            assert (len(ours.recv(10)), ours.recv(10)) == (3, b"")
            meter.close()
    assert meter.totals()["tcp_stream_bytes"] == 13
