"""The serial driver, against a board that resets and garbles, on a port and a clock of our own."""

import errno
import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqglink
from bootloaders import Mega
from lqglink_common import serial_port
from lqglink_common.devices import serial_driver
from lqglink_common.devices.hang_alarm import Hung
from lqglink_common.devices.serial_driver import SerialDriver, pack_frame, take_frame
from simulated_time import Loop
from support import refusal

READING = (0.25, 0.0)
REPLY_SECONDS = 0.002
USUAL_WAIT = 1.5 * REPLY_SECONDS + 0.001


class Board:
    """It stands in for pyserial's port too. `behaviour` gives what to send for each reply."""

    def __init__(self, loop):
        self.loop, self.behaviour, self.reply_seconds = loop, lambda reply: reply, REPLY_SECONDS
        self.deaf_until = self.away_until = -math.inf
        self.alarm_at = math.inf  # when the safety layer breaks into a call
        self.is_open, self.in_waiting, self.mega = False, 0, None
        self.requests, self.frames, self._replies = [], [], []  # times, all but requests, a queue

    def open(self, *_, **__):
        self._check()
        self.is_open = True
        if self.mega:
            self.mega.reset(self.loop.now)
        return self

    def close(self):
        self.is_open = False

    def write(self, content):
        self._check()
        if self.mega and not self.mega.passes_on(self.loop.now):
            return
        kind, sequence, values = take_frame(bytearray(content))
        if kind != b"R":
            self.frames.append((kind, values))
            return
        self.requests.append(self.loop.now)
        reply = self.behaviour(pack_frame(b"M", sequence, READING))
        if self.loop.now >= self.deaf_until:
            self._replies.append((self.loop.now + self.reply_seconds, reply))

    def read(self, _size):
        self._check()
        due = self._replies[0][0] if self._replies else math.inf
        self.loop.sleep(min(max(0, due - self.loop.now), 0.001))
        return self._replies.pop(0)[1] if due <= self.loop.now + 1e-12 else b""

    def _check(self):
        if self.loop.now >= self.alarm_at:
            raise Hung
        if self.loop.now < self.away_until:
            raise OSError(errno.EIO if self.is_open else errno.ENOENT, "gone")


@pytest.fixture
def loop(design_file):
    return Loop(lqglink.load_design(design_file("spring")))


@pytest.fixture
def board(loop, monkeypatch):
    board = Board(loop)
    monkeypatch.setattr(serial_port, "serial", SimpleNamespace(Serial=board.open))
    monkeypatch.setattr(serial_driver, "time", SimpleNamespace(sleep=loop.sleep))
    monkeypatch.setattr(serial_driver, "perf_counter", lambda: loop.now)
    return board


@pytest.fixture
def driver(board):
    """One that has learnt how long a reply takes, at time 0."""
    driver = SerialDriver("tty")
    assert [driver.read() for _ in range(5)] == [READING] * 5
    board.loop.now, board.requests = 0.0, []
    return driver


def test_a_reply_with_no_values_is_no_reading_and_no_error(board, driver):
    board.behaviour = lambda reply: pack_frame(b"M", take_frame(bytearray(reply))[1])
    assert (driver.read(), driver.line_errors) == (None, 0)


def test_a_board_that_resets_on_opening_is_asked_patiently_and_has_made_no_error(board):
    driver = SerialDriver("tty")
    board.deaf_until = board.loop.now + 2
    assert driver.read() == READING
    assert np.diff(board.requests) == pytest.approx([0.101] * 20, abs=0.0011)
    assert driver.line_errors == 0


def test_a_mega_leaves_its_bootloader_after_each_opening(board):
    board.mega, board.alarm_at = Mega(), 20
    driver = SerialDriver("tty")
    assert (driver.read(), board.loop.now) == (READING, pytest.approx(1.2 + REPLY_SECONDS))
    board.away_until = 2
    driver.apply(np.array([1.5]))
    assert (board.frames, board.loop.now) == ([(b"U", (1.5,))], pytest.approx(3.2, abs=0.021))
    assert driver.read() == READING


def test_the_safe_input_does_not_wait_for_a_board_to_boot(board, driver):
    board.away_until, board.alarm_at = 0.6, 0.5
    with pytest.raises(Hung):
        driver.read()
    board.alarm_at = math.inf
    driver.apply(np.zeros(1))
    assert (board.frames, board.loop.now) == ([(b"U", (0,))], pytest.approx(0.6, abs=0.021))


def test_a_board_that_resets_later_is_asked_at_waits_that_double_up_to_the_timeout(board, driver):
    board.deaf_until = 0.3
    assert driver.read() == READING
    waits = np.array([0.004, 0.008, 0.016, 0.032, 0.064, 0.1, 0.1])
    assert np.diff(board.requests) == pytest.approx(waits + 0.0015, abs=0.00051)
    assert driver.line_errors == len(waits)


@pytest.mark.parametrize("place", range(16))
def test_a_damaged_reply_is_counted_and_asked_for_again_at_once(board, driver, place):
    def damage(reply):
        return reply[:place] + bytes([reply[place] ^ 0x10]) + reply[place + 1 :]

    board.behaviour = lambda reply: damage(reply) if len(board.requests) == 1 else reply
    assert driver.read() == READING
    assert board.requests == pytest.approx([0, USUAL_WAIT + 0.0015], abs=0.00051)
    assert driver.line_errors == 1


def test_a_reply_that_was_merely_slow_is_used_and_is_no_error(board, driver):
    board.reply_seconds = 0.008
    assert (driver.read(), board.loop.now) == (READING, pytest.approx(0.008))
    assert (len(board.requests), driver.line_errors) == (2, 1)
    board.reply_seconds = REPLY_SECONDS
    assert driver.read() == READING
    assert driver.line_errors == len(board.requests) - 3


def test_a_pseudo_terminal_may_go_away_and_is_used_again_at_once(board, driver, monkeypatch):
    monkeypatch.setattr(serial_driver, "is_pseudo_terminal", lambda _: True)
    board.away_until = 0.19
    driver.apply(np.array([1.5]))
    assert (board.loop.now, driver.line_errors) == (pytest.approx(0.2), 1)

    def leave_once(reply):
        board.away_until = 0.39
        return reply * (len(board.requests) > 1)

    board.behaviour = leave_once
    assert driver.read() == READING
    assert (board.requests, driver.line_errors) == (pytest.approx([0.2, 0.4]), 2)
    driver.stop()
    assert (board.frames, board.is_open) == ([(b"U", (1.5,)), (b"S", ())], False)


def test_a_board_that_falls_silent_or_has_gone_is_named(board, driver):
    board.deaf_until, board.alarm_at = math.inf, 0.5
    with pytest.raises(Hung, match=r"the device on tty has not answered for 0\.5 s"):
        driver.read()
    board.away_until, board.alarm_at = math.inf, 1.0
    with pytest.raises(Hung, match="the port tty has gone, or takes nothing"):
        driver.apply(np.zeros(1))


@pytest.mark.parametrize("timeout", ["0", "inf", "nan"])
def test_a_timeout_that_cannot_be_kept_is_refused(timeout):
    assert "must be above 0 seconds" in refusal(SerialDriver, "tty", timeout=timeout)


@pytest.mark.parametrize(("resets_at", "seconds", "skipped"), [(1, 2.0, 0), (50, 0.3, 32)])
def test_a_loop_in_real_time_outlives_a_reset(loop, board, resets_at, seconds, skipped):
    def behaviour(reply):
        if len(board.requests) == resets_at:
            board.deaf_until = loop.now + seconds
        return reply

    board.behaviour, driver, loop.now = behaviour, SerialDriver("tty"), 0.0
    loop.start_all(driver=driver, realtime=True, steps=150, watchdog=1)
    assert set(loop.finish().values()) == {0}
    result = loop.report()
    assert (result.steps, result.skipped_samples) == (150, skipped)
    assert result.counts.get("plant", {}).get("line_errors", 0) == (7 if skipped else 0)


@given(st.binary(max_size=20), st.lists(st.floats(width=32, allow_nan=False), max_size=5))
def test_a_serial_frame_is_found_after_noise_and_byte_by_byte(noise, values):
    frame = pack_frame(b"M", 9, values)
    corrupted = frame[:3] + b"\x08" + frame[4:]
    received, found = bytearray(), []
    for byte in noise + corrupted + frame[:5] + frame:
        received.append(byte)
        found += filter(None, [take_frame(received)])
    assert found == [(b"M", 9, tuple(values))]
