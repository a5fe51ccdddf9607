"""What is done for Windows, against stand-ins for its interfaces. Nothing here has run on it."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import serial

from lqglink_common import processes, serial_port
from lqglink_common.errors import InputError, NotYet


@pytest.fixture
def _windows(monkeypatch):
    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="win32"))


@pytest.mark.usefixtures("_windows")
def test_a_child_is_kept_from_the_consoles_ctrl_c(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    assert processes.own_process_group() == {"creationflags": 0x200}


@pytest.mark.usefixtures("_windows")
def test_fine_timers_are_asked_for_and_given_back(monkeypatch):
    periods = []
    winmm = SimpleNamespace(timeBeginPeriod=periods.append, timeEndPeriod=periods.remove)
    monkeypatch.setattr(processes, "ctypes", SimpleNamespace(WinDLL={"winmm": winmm}.get))
    with processes.fine_timers():
        assert periods == [1]
    assert not periods


def test_a_read_of_standard_input_leaves_descriptor_0_free():
    code = (
        "import os, sys; from lqglink_common.processes import move_stdin_aside; "
        "move_stdin_aside(); print(os.read(0, 9), sys.stdin.read())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], input=b"job") == b"b'' job\n"


@pytest.mark.parametrize(
    ("cause", "kind", "text"),
    [
        ("FileNotFoundError(2, 'Das System kann', None, 2)", NotYet, "no serial port COM3"),
        ("PermissionError(13, 'Access is denied.', None, 5)", InputError, "program holds it"),
        ("OSError(22, 'The semaphore timeout', None, 121)", InputError, "The semaphore timeout"),
    ],
)
def test_a_com_port_that_does_not_open_is_told_by_pyserials_text(monkeypatch, cause, kind, text):
    def fail(*_, **__):
        raise serial.SerialException(f"could not open port 'COM3': {cause}")

    monkeypatch.setattr(serial, "Serial", fail)
    with pytest.raises(kind, match=text):
        serial_port.open_port("COM3", 9600, 0, 0)
