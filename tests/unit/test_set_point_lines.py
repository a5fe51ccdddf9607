"""Set-points from standard input, their messages, and the schedule that they make."""

import os
import pty

import pytest

import lqglink
from lqglink.launch.set_point_lines import SetPointLines, StandardInput
from lqglink_common.design_file import load_design
from lqglink_common.errors import ProtocolError
from lqglink_common.protocol.set_point_messages import (
    SetPointKind,
    SetPointMessage,
    from_content,
    from_fields,
)
from lqglink_common.reference_tracking import AS_STARTED, with_changes
from support import SAMPLES, refusal

TRACKING = load_design(SAMPLES / "design-v2-rig.json")


def test_a_pipe_is_read_without_waiting_and_its_end_ends_the_last_line(caplog):
    source, sink = os.pipe()
    lines = SetPointLines(TRACKING, StandardInput(source))
    assert lines() == []
    os.write(sink, b"\xef\xbb\xbf0.1\r\n0.")
    assert (lines(), lines()) == ([(0.1,)], [])
    os.write(sink, b"2\n\xff\n0.3")
    assert lines() == [(0.2,)]
    os.close(sink)
    assert (lines(), lines()) == ([(0.3,)], [])
    os.close(source)
    assert len(caplog.records) == 1
    assert SetPointLines(TRACKING, StandardInput(source))() == []


def test_a_terminal_gives_whole_lines():
    keyboard, terminal = pty.openpty()
    read = StandardInput(terminal)
    os.write(keyboard, b"0.1")
    assert read() == b""
    os.write(keyboard, b"\n")
    assert next(filter(None, iter(read, None))) == b"0.1\n"
    os.close(keyboard)
    os.close(terminal)


def test_of_a_flood_the_newest_lines_are_taken(caplog):
    lines = SetPointLines(TRACKING, lambda: b"0.1\n" * 10_000 + b"0.2\n")
    assert lines() == lines() == [(0.1,)] * 15 + [(0.2,)]
    assert len(caplog.records) == 1


def test_an_announcement_has_its_sample_and_then_floats():
    message = SetPointMessage(SetPointKind.ANNOUNCE, (0.1, -2.0), 300)
    assert message.content().hex() == "0000012c3dcccccdc0000000"
    assert from_content(0x9A, message.content()) == message
    assert from_fields({"step": "announce", "sample": 300, "values": [0.1, -2]}) == message


@pytest.mark.parametrize("content", ["", "0000", "0000012c3dcc", "0000012c7fc00000"])
def test_an_announcement_that_is_cut_short_or_not_finite_is_no_message(content):
    with pytest.raises(ProtocolError):
        from_content(0x9A, bytes.fromhex(content))


@pytest.mark.parametrize(
    "change",
    [{"step": 1}, {"values": None}, {"values": ["1"]}, {"values": [1e39]}, {"sample": 0.5}],
)
def test_a_map_with_a_wrong_field_is_no_message(change):
    with pytest.raises(ProtocolError):
        from_fields({"step": "announce", "sample": 1, "values": [1]} | change)


@pytest.mark.parametrize(
    ("given", "changes", "expected"),
    [
        ([], [(0, AS_STARTED), (5, (0.0,))], []),
        ([], [(5, (1.0,)), (7, (1.0,)), (9, AS_STARTED)], [[5, 1], [9, 0]]),
        ([], [(5, (1.0,)), (9, (2.0,)), (7, (3.0,))], [[5, 1], [7, 3]]),
        ([[2, 1], [8, 2]], [(5, (3.0,))], [[2, 1], [5, 3]]),
        ([[2, 1], [8, 2]], [(4, (3.0,)), (6, AS_STARTED)], [[2, 1], [4, 3], [6, 1], [8, 2]]),
        ([[0, 1], [8, 2]], [(0, AS_STARTED)], [[0, 1], [8, 2]]),
    ],
)
def test_a_change_replaces_all_that_was_to_come(given, changes, expected):
    assert with_changes(given, changes) == expected


def test_only_a_loop_that_runs_as_nodes_takes_standard_input():
    assert "sensor, controller and run" in refusal(lqglink.simulate, TRACKING, set_point="-")
