"""The messages of the plant's links, whatever bytes come."""

import math

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqglink import ProtocolError
from lqglink_common.protocol import messages

any_msgpack = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-(2**63), 2**64 - 1)
    | st.sampled_from(["", "hello", "é\0"]),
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
