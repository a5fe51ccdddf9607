"""The serial driver, against a device on a pseudo-terminal that resets and garbles."""

import os
import select
import threading
import time
import tty
from pathlib import Path

import pytest

from lqglink_common.devices import serial_driver
from support import LQGLINK, cli, cli_json


class Board(threading.Thread):
    """`behaviour` gets the number of a request and its reply, and gives what to send."""

    def __init__(self, behaviour):
        super().__init__(daemon=True)
        self.behaviour, self.requests = behaviour, 0
        self.plug_in()
        self.start()

    def plug_in(self):
        self.ours, self.theirs = os.openpty()
        tty.setraw(self.theirs)
        Path("tty").symlink_to(os.ttyname(self.theirs))

    def unplug(self):
        Path("tty").unlink()
        os.close(self.ours)
        os.close(self.theirs)

    def reset(self, seconds):
        """Deaf for this long."""
        time.sleep(seconds)
        while select.select([self.ours], [], [], 0)[0]:
            os.read(self.ours, 4096)

    def run(self):
        received = bytearray()
        while True:
            received += os.read(self.ours, 4096)
            while frame := serial_driver.take_frame(received):
                if frame[0] == b"S":
                    return
                if frame[0] == b"R":
                    self.requests += 1
                    reply = serial_driver.pack_frame(b"M", frame[1], [0.01, 0.0])
                    reply = self.behaviour(self, self.requests, reply)
                    os.write(self.ours, reply)


@pytest.fixture
def command(design_file):
    return f"run {design_file('spring')} --driver serial --driver-option port=tty"


@pytest.mark.parametrize(("request_number", "seconds"), [(1, 2.0), (50, 0.3)])
@pytest.mark.slow
def test_a_board_may_reset(command, request_number, seconds):
    Board(lambda board, n, reply: board.reset(seconds) or b"" if n == request_number else reply)
    ran = cli_json(f"{command} --realtime --steps 150 --watchdog 1")
    assert ran["steps"] == 150
    assert (ran["skipped_samples"] >= 25) == (request_number > 1)


@pytest.mark.slow
def test_a_board_may_take_its_port_away_while_it_resets(command):
    def behaviour(board, number, reply):
        if number != 50:
            return reply
        board.unplug()
        time.sleep(0.2)
        board.plug_in()
        return b""

    Board(behaviour)
    assert cli_json(f"{command} --steps 100 --watchdog 2")["counts"]["plant"]["line_errors"] > 0


def test_a_port_may_appear_late(spawn, command):
    run = spawn([*LQGLINK, *command.split(), "--steps", 50]).wait_for("no serial port tty")
    Board(lambda _board, _number, reply: reply)
    run.finish()


def test_a_damaged_reply_is_counted_and_asked_for_again_at_once(command):
    def behaviour(_board, number, reply):
        place = number // 20 % len(reply)
        damaged = reply[:place] + bytes([reply[place] ^ 0x10]) + reply[place + 1 :]
        return reply if number % 20 else damaged

    # Were the driver to wait out its time-out, the watchdog would end the run.
    board = Board(behaviour)
    ran = cli_json(f"{command} --driver-option timeout=5 --watchdog 2 --steps 400")
    # A request that was repeated for mere slowness counts until its second reply is seen.
    assert ran["counts"]["plant"]["line_errors"] == pytest.approx(board.requests // 20, abs=3)


@pytest.mark.slow
def test_a_board_that_falls_silent_is_named(command):
    Board(lambda _board, number, reply: reply * (number < 50))
    assert "the device on tty has not answered for 0." in cli(command, status=1).stderr
