"""The serial driver on a real pseudo-terminal. Its timing is in tests/simulated."""

import os
import select
import tty
from pathlib import Path

import pytest

from lqglink_common.devices.serial_driver import pack_frame, take_frame
from support import LQGLINK, PATIENCE


def serve(requests):
    """Be a board on the port `tty`, for so many readings or until a stop. Returns the last kind."""
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    Path("tty").symlink_to(os.ttyname(theirs))
    received, answered, kind = bytearray(), set(), None
    while kind != b"S" and len(answered) <= requests:
        if frame := take_frame(received):
            kind, sequence, _ = frame
            if kind == b"R":
                answered.add(sequence)
                os.write(ours, pack_frame(b"M", sequence, [0.0, 0.0]))
        else:
            assert select.select([ours], [], [], PATIENCE)[0]
            received += os.read(ours, 4096)
    Path("tty").unlink()
    os.close(ours), os.close(theirs)
    return kind


@pytest.mark.slow
def test_a_port_may_appear_late_and_go_away_while_its_board_resets(spawn, design_file):
    options = "--driver serial --driver-option port=tty --steps 100 --json"
    options += f" --watchdog {PATIENCE} --timeout {PATIENCE}"
    run = spawn([*LQGLINK, "run", design_file("spring"), *options.split()])
    run.wait_for("no serial port tty")
    assert (serve(50), serve(100)) == (b"R", b"S")
    result = run.finish()
    assert result["steps"] == 100
    assert result["counts"]["plant"]["line_errors"] > 0
