"""A sensor and a controller with real drivers, and no plant node. Timing is in tests/simulated."""

import sys
from pathlib import Path

import numpy as np
import pytest
from cobs import cobs

import lqglink
from link_pairs import RADIO
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.protocol.frames import is_data
from support import EXAMPLES, LQGLINK, PATIENCE, cli, free_address
from wires import Cable, Radio

SAFE = 2.5
DEVICES = """
import time
import lqglink

class Device(lqglink.Driver):
    def __init__(self, hangs=""):
        self.hangs, self.calls = hangs, 0

    def count(self):
        self.calls += 1
        if self.hangs and self.calls == 20:
            time.sleep(1000)

class Probe(Device):
    def read(self):
        self.count()
        return [0.01]

class Actuator(Device):
    def apply(self, u):
        self.count()
        print(u[0], file=open("calls", "a"), flush=True)

    def stop(self):
        print("stop", file=open("calls", "a"), flush=True)
"""


@pytest.fixture
def start(spawn, tolerant_design):
    Path("devices.py").write_text(DEVICES)

    def start(role, address, options, design=tolerant_design):
        link = "--controller" if role == "sensor" else "--bind"
        words = f"--json --out out --timeout {PATIENCE} {link} {address} {options}"
        return spawn([*LQGLINK, role, design, *words.split()])

    return start


def report():
    recorded = RecordedRun(["out"])
    return recorded.result(recorded.tally())


@pytest.mark.realtime
@pytest.mark.slow
def test_the_stand_in_rig_is_held_over_a_serial_line(spawn, start, tolerant_design):
    rig = spawn([sys.executable, EXAMPLES / "stand_in_rig.py", tolerant_design, "probe", "motor"])
    serial = f"--watchdog {PATIENCE} --driver serial --driver-option port="
    with Cable() as cable:
        controller = start("controller", cable.far, f"{serial}motor")
        sensor = start("sensor", cable.near, f"{serial}probe --steps 100")
        cable.carry_to_the_end_of(sensor, controller)
    alone, _, truth, result = sensor.finish(), controller.finish(), rig.finish(), report()
    assert (result.link, result.error, result.wire_bytes) == ("serial", None, cable.written)
    assert alone["cost"] is None
    assert "it is not known whether the state was held" in alone["verdict"]
    columns = lqglink.read_columns("out")
    read, applied = (columns[name].astype(np.float32) for name in ("x0", "u0"))
    assert set() < set(read[np.isfinite(read)]) <= {np.float32(x) for _, x in truth["readings"]}
    assert set() < set(applied[np.isfinite(applied)]) <= {np.float32(u) for _, u in truth["inputs"]}


@pytest.mark.realtime
@pytest.mark.slow
def test_two_nodes_join_on_a_half_duplex_radio_that_echoes_and_then_lose_no_packet(start):
    problem = lqglink.Problem(0.9, 1, 1, 1, 1, dt=1)
    lqglink.save_design(lqglink.solve(problem, excess=80, delay_ms=1000), "radio.json")
    with Radio(**RADIO, echoes=True) as radio:
        ends = {"controller": (radio.far, "Actuator"), "sensor": (radio.near, "Probe --steps 12")}
        nodes = [
            start(role, address, f"--watchdog {PATIENCE} --driver devices:{rest}", "radio.json")
            for role, (address, rest) in ends.items()
        ]
        radio.carry_to_the_end_of(*nodes)
    for node in nodes:
        node.finish()
    sent = [each for each in radio.channel.history if each.sender.role == "near"]
    packets = [each for each in sent if is_data(cobs.decode(each.content.strip(b"\0")))]
    first, last = packets[0].start, packets[-1].start
    assert first - sent[0].start < 30
    meanwhile = [each for each in radio.channel.history if first <= each.start < last]
    assert any(each.sender.role == "far" for each in meanwhile)
    assert not any(each.is_lost for each in meanwhile)
    assert (len(packets), report().lost_packets) == (10, 0)


@pytest.mark.parametrize(("failing", "call"), [("sensor", "read"), ("controller", "apply")])
@pytest.mark.slow
def test_a_call_that_hangs_at_one_end_ends_both(start, failing, call):
    address, running = f"udp://{free_address()}", {}
    for role, driver in (("sensor", "Probe"), ("controller", f"Actuator --safe-input {SAFE}")):
        watchdog = "0.5 --driver-option hangs=yes" if role == failing else PATIENCE
        running[role] = start(role, address, f"--driver devices:{driver} --watchdog {watchdog}")
    for role, node in running.items():
        node.finish(1)
        own, others = f"the driver's {call} has not returned", f"the {failing} stopped on a fault"
        assert (own if role == failing else others) in node.stderr
    assert Path("calls").read_text().split()[-2:] == [str(SAFE), "stop"]
    assert report().verdict.startswith("The run failed")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("sensor --driver linear", "an emulated plant needs `lqglink plant`"),
        ("sensor --driver devices:Actuator", "has no read method"),
        ("controller --driver serial --plant 127.0.0.1:1", "not both"),
        ("controller --input-max 1", "--input-max needs --driver"),
    ],
)
def test_options_that_do_not_fit(design_file, arguments, named):
    Path("devices.py").write_text(DEVICES)
    role, *options = arguments.split()
    link = "--controller" if role == "sensor" else "--bind"
    assert named in cli([role, design_file(), *options, link, free_address()], 2).stderr
