"""Serial ports and sockets on real descriptors, with a clock that the test turns."""

import ast
import os
import select
import socket
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import serial

from bootloaders import Mega
from hosts import context_in
from lqglink_common import serial_port
from lqglink_common.devices import serial_driver
from lqglink_common.protocol.frames import frame_for_line
from lqglink_common.transport.registry import parse_link_address, transport_named
from lqglink_common.transport.serial_line import SerialTransport
from support import PATIENCE, refusal, wait_until
from wires import Cable

HOLD = "; print('holding', file=__import__('sys').stderr); __import__('time').sleep(600)"


@pytest.fixture
def context():
    with ExitStack() as stack:
        yield context_in(stack)


@pytest.fixture
def cable():
    with Cable() as cable:
        yield cable


def opened(context, text, listens=False):
    address = parse_link_address(text)
    return transport_named(address.scheme)(context, address, ["controller"], listens)


def holder(spawn, code):
    return spawn([sys.executable, "-I", "-c", code + HOLD]).wait_for("holding").popen.pid


def arrival_at(transport):
    assert select.select([transport.pollable], [], [], PATIENCE)[0]
    return transport.receive()


def seconds_to_reach_the_sketch(line, began):
    """Of a link that tries to send at each of the runner's turns."""
    mega = Mega()
    mega.reset(began)
    for now in began + np.arange(0, 10, 0.02):
        line.tend(now)
        if line.send(b"hello") and mega.passes_on(now):
            return now - began
    return None


def test_a_mega_on_the_link_leaves_its_bootloader_after_each_opening(context, cable):
    line = opened(context, cable.near)
    assert line.send(b"before the first turn") == 0
    assert seconds_to_reach_the_sketch(line, 100) == pytest.approx(1.2, abs=0.021)
    cable.unplug("near")
    wait_until(lambda: line.tend(110) or line.trouble, "the port to go")
    cable.plug("near")
    wait_until(lambda: line.tend(120) or not line.trouble, "the port to return")
    assert seconds_to_reach_the_sketch(line, 120) == pytest.approx(1.2, abs=0.021)
    assert [text.split()[-1] for text in context.log] == ["gone", "back"]


def test_a_frame_ends_the_wait_unless_it_may_be_from_before_the_reset(context, cable):
    line = opened(context, cable.near)
    line.tend(100)
    for now, may_send in ((100.1, False), (100.3, True)):
        line.tend(now)
        cable.write_to("near", frame_for_line(b"hello"))
        assert arrival_at(line)[0] == b"hello"
        assert bool(line.send(b"answer")) == may_send


def test_the_line_that_run_makes_needs_no_wait(context):
    with SerialTransport.local_ends(9600, False) as ends:
        line = SerialTransport(context, ends["sensor"], ["controller"], False)
        assert line.send(b"hello")
        line.tend(0)
        assert not context.log  # The process that makes it has it open, and does not read it.


def test_a_program_that_has_locked_a_serial_port_is_named(context, cable, spawn):
    pid = holder(spawn, "import serial; port = serial.Serial('near', exclusive=True)")
    for cause in (
        refusal(opened, context, cable.near),
        refusal(serial_driver.SerialDriver, "near"),
    ):
        assert "another program (python" in cause
        assert cause.endswith(f"process {pid}) holds it")


def test_a_program_that_has_the_port_open_is_named(context, cable, spawn, monkeypatch, caplog):
    pid = holder(spawn, "import os; os.open('near', os.O_RDONLY | os.O_NOCTTY)")
    monkeypatch.setattr(serial_driver, "BOOT_SECONDS", 0)
    serial_driver.SerialDriver("near").stop()
    line = opened(context, cable.near)
    line.tend(0)
    assert context.log == [line.trouble]
    for text in (line.trouble, caplog.text):
        assert f"process {pid}) has " in text
        assert "may take some of its bytes" in text


def test_bytes_that_another_program_takes_are_not_a_port_that_has_gone(context, cable, monkeypatch):
    def select_and_lose_the_race(readable, *rest):
        ready = select.select(readable, *rest)
        if readable[0] in ready[0] and not lost:
            lost.append(os.read(readable[0], 100))
        return ready

    lost, racing = [], SimpleNamespace(select=select_and_lose_the_race, error=OSError)
    monkeypatch.setattr(serial.serialposix, "select", racing)
    line = opened(context, cable.near)
    cable.write_to("near", b"x")
    wait_until(lambda: line.tend(0) or line.trouble, "the loss to be noticed")
    assert "another program has" in line.trouble
    assert context.log == [line.trouble]
    cable.write_to("near", frame_for_line(b"hello"))
    assert arrival_at(line)[0] == b"hello"


def test_an_adapter_is_asked_for_low_latency(cable, monkeypatch):
    asked = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda _, on: asked.append(on))
    serial_port.open_port("near", 9600, 0, 0).close()
    assert asked == [True]


@pytest.mark.parametrize(("scheme", "kind"), [("udp", "DGRAM"), ("tcp", "STREAM")])
def test_a_program_that_has_bound_the_port_is_named(context, spawn, scheme, kind):
    code = f"import socket; s = socket.socket(type=socket.SOCK_{kind}); s.bind(('127.0.0.1', 0))"
    code += "; s.listen()" * (scheme == "tcp") + "; print(s.getsockname(), file=open('at', 'w'))"
    pid, port = holder(spawn, code), ast.literal_eval(Path("at").read_text())[1]
    cause = refusal(opened, context, f"{scheme}://127.0.0.1:{port}", True)
    assert f"process {pid}) holds that port" in cause


class NameServer:
    """It knows the name `field`, and answers only while `is_up` is set."""

    def __init__(self, monkeypatch):
        self.hosts, self.questions, self.is_up = ["127.0.0.1"], 0, threading.Event()
        self._look_up = socket.getaddrinfo
        self.is_up.set()
        monkeypatch.setattr(socket, "getaddrinfo", self._answer)

    def _answer(self, name, *arguments, **options):
        if name != "field":
            return self._look_up(name, *arguments, **options)
        self.questions += 1
        assert self.is_up.wait(PATIENCE)
        if not self.hosts:
            raise socket.gaierror
        return [each for host in self.hosts for each in self._look_up(host, *arguments, **options)]


def tend_until_answered(client, now):
    threads = set(threading.enumerate())
    client.tend(now)
    for thread in set(threading.enumerate()) - threads:
        thread.join()
    client.tend(now)


def test_a_udp_name_is_looked_up_again_while_its_server_is_quiet(context, monkeypatch):
    names, first = NameServer(monkeypatch), opened(context, "udp://127.0.0.1:0", True)
    port = first.address.port
    client = opened(context, f"udp://field:{port}")
    for now in range(0, 40, 4):
        client.send(b"packet")
        first.send(b"alive", arrival_at(first)[1])
        arrival_at(client)
        client.tend(now)
    assert names.questions == 1

    for now, names.hosts in ((42, []), (48, ["127.0.0.2", "127.0.0.1"]), (54, ["::1"])):
        tend_until_answered(client, now)
    assert (names.questions, client.address.host) == (4, "127.0.0.1")
    assert "another kind of address" in context.log.pop()

    second, names.hosts = opened(context, f"udp://127.0.0.2:{port}", True), ["127.0.0.2"]
    names.is_up.clear()
    for now in range(60, 90):  # A look-up that hangs holds nothing up, and is the only one.
        client.tend(now)
    names.is_up.set()
    wait_until(lambda: client.tend(90) or context.log, "the answer")
    client.send(b"hello")
    assert (arrival_at(second)[0], names.questions) == (b"hello", 5)
    assert context.log == ["field has moved to 127.0.0.2"]
