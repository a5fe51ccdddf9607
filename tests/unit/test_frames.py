"""Finding frames on a serial line, and reading them, whatever bytes come."""

import tracemalloc

from hypothesis import given
from hypothesis import strategies as st

from lqglink_common.errors import ProtocolError
from lqglink_common.protocol import frames
from lqglink_common.protocol.frames import Deframer, frame_for_line


@given(st.binary(max_size=700), st.lists(st.binary(min_size=1, max_size=300)), st.integers(1, 50))
def test_a_serial_reader_finds_the_next_frame_after_noise(noise, sent, step):
    stream, deframer = noise + b"\0" + b"".join(map(frame_for_line, sent)), Deframer(300)
    found = [a for at in range(0, len(stream), step) for a in deframer.feed(stream[at : at + step])]
    assert [frame for frame, _, _ in found[len(found) - len(sent) :]] == sent
    assert not sent or sum(size for _, _, size in found) == len(stream)


def test_endless_noise_is_not_kept():
    deframer = Deframer(100)
    tracemalloc.start()
    assert not any(list(deframer.feed(b"\xff" * 1000)) for _ in range(2000))
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 5000
    assert list(deframer.feed(b"\0")) == [(b"", None, 2_000_001)]


@given(
    st.sampled_from([b"", b"\x80\x01", b"\x93"]), st.sampled_from([0, 5, 6, 14, 33, 43]), st.data()
)
def test_a_hello_or_control_frame_is_read_back_or_refused(start, size, data):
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
