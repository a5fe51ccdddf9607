"""The two-machine set-up, in two network namespaces joined by a veth pair.

Partitions and restarts in real time are in tests/simulated.
"""

import os
import re
import shutil
import signal
import struct
import subprocess
import sys
from pathlib import Path

import pytest

import lqglink
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys
from manual import blocks_of, shell_environment
from support import PATIENCE, ROOT, require_namespaces, require_tool, wait_until

pytestmark = pytest.mark.slow

FIELD, REMOTE, REBOOTED = (f"lqglink-test-{name}-{os.getpid()}" for name in ("a", "b", "c"))
ETHERNET_HEADER = 14
PATIENT = f"--watchdog {PATIENCE}"
RIG = ROOT / "examples" / "stand_in_rig.py"


def ip(arguments):
    subprocess.run(["ip", *arguments.split()], check=True)


def on(host):
    return ["ip", "netns", "exec", host]


def connect(host, number):
    ip(f"-n {host} link set lo up")
    ip(f"-n {host} link set wire up")
    ip(f"-n {host} address add 192.0.2.{number}/24 dev wire")


@pytest.fixture
def hosts():
    require_namespaces()
    try:
        ip(f"netns add {FIELD}")
        ip(f"netns add {REMOTE}")
        ip(f"-n {FIELD} link add wire type veth peer name wire netns {REMOTE}")
        for number, host in enumerate((FIELD, REMOTE), start=1):
            connect(host, number)
        yield
    finally:
        for host in (FIELD, REMOTE, REBOOTED):
            subprocess.run(["ip", "netns", "delete", host], capture_output=True)


@pytest.fixture
def apart(hosts, nodes):
    generate_keys(Path("keys"), ROLES)
    nodes.prefix = {"plant": on(FIELD), "sensor": on(FIELD), "controller": on(REMOTE)}
    nodes.plant_address, nodes.link_address = "192.0.2.1:5600", "192.0.2.2:5601"
    nodes.common = "--keys keys"
    return nodes


def capture_of(spawn, protocol):
    require_tool("tcpdump")
    options = f"-i wire -s 64 -B 16384 --immediate-mode -U -Z root -w capture {protocol} port 5601"
    return spawn([*on(FIELD), "tcpdump", *options.split()]).wait_for("listening on")


def as_simulated(nodes, steps):
    for process in nodes.running.values():
        process.finish()
    result, expected = nodes.report(), lqglink.simulate(lqglink.load_design(nodes.design), steps)
    assert (result.total_bits, result.cost) == (expected.total_bits, expected.cost)
    return result


def captured_ip_bytes():
    content, place, total = Path("capture").read_bytes(), 24, 0
    while place + 16 <= len(content):
        _, _, stored, on_the_wire = struct.unpack_from("=4I", content, place)
        place, total = place + 16 + stored, total + on_the_wire - ETHERNET_HEADER
    return total


def test_lockstep_gives_the_simulated_bits_and_the_captured_bytes(apart, spawn):
    capture_of(spawn, "tcp")
    apart.start("controller").wait_for("is ready")
    apart.start("plant", f"--steps 3000 {PATIENT}")
    apart.start("sensor")
    result = as_simulated(apart, 3000)
    wait_until(lambda: captured_ip_bytes() > 0.97 * result.ip_bytes, "the capture")
    assert result.ip_bytes == pytest.approx(captured_ip_bytes(), rel=0.03)
    assert {part["basis"] for part in result.traffic.values()} == {"measured"}


def test_link_local_addresses_serve_for_tcp_and_for_udp(apart):
    for number, host in enumerate((FIELD, REMOTE), start=1):
        ip(f"-n {host} address add fe80::{number}/64 dev wire nodad")
    apart.plant_address, apart.link_address = "[fe80::1%wire]:5600", "udp://[fe80::2%wire]:5601"
    apart.start_all(f"--steps 50 {PATIENT}")
    assert as_simulated(apart, 50).steps == 50


def lose(percent, protocol):
    """On arrival, so that a capture still shows what was sent."""
    require_tool("nft")
    for host, port in ((FIELD, "sport"), (REMOTE, "dport")):
        rule = f"{protocol} {port} 5601 numgen random mod 100 < {percent} drop"
        rules = f"table ip t {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}"
        subprocess.run([*on(host), "nft", rules], check=True)


def test_over_a_lossy_network_udp_stands_and_its_bytes_are_the_captured(apart, spawn):
    lose(5, "udp")
    capture_of(spawn, "udp")
    apart.link_address = "udp://192.0.2.2:5601"
    apart.start_all(f"--steps 300 {PATIENT}")
    result = as_simulated(apart, 300)
    assert (result.error, result.link) == (None, "udp")
    assert result.traffic["resent"]["bytes"] > 0
    wait_until(lambda: captured_ip_bytes() >= result.wire_bytes, "the capture")
    assert result.wire_bytes == captured_ip_bytes()
    assert result.plant_link_bytes["controller"] > result.wire_bytes
    assert any("The plant's links carried" in notice for notice in result.notices)


def test_when_tcp_resends_udp_is_named(apart):
    lose(10, "tcp")
    _, sensor, _ = apart.start_all(PATIENT)
    sensor.wait_for("TCP has had to resend")
    apart.advance(100, "sensor")
    assert any("TCP had to resend" in t and "use udp" in t for t in apart.interrupt().notices)


def test_beyond_loopback_only_listed_keys_or_insecure_will_do(apart):
    apart.common = ""
    for node in apart.start_all():
        node.finish(2)
        assert "--insecure" in node.stderr
    apart.start("plant", "--insecure").wait_for("is ready")
    generate_keys(Path("other"), ["sensor"])
    for role in ("plant", "controller"):
        Path(f"other/{role}.public").write_bytes(Path(f"keys/{role}.public").read_bytes())
    apart.start("controller", "--keys keys").wait_for("is ready")
    stranger = apart.start("sensor", "--keys other")
    stranger.finish(2)
    assert "the keys do not match" in stranger.stderr


def test_a_controller_whose_machine_lost_power_rejoins(apart):
    """The kernel must drop the dead connections, or the peer slot would stay taken."""
    _, sensor, controller = apart.start_all(PATIENT)
    apart.advance(50)
    rival = apart.start("controller", "--bind 192.0.2.2:5699")
    rival.wait_for("another controller holds the link").kill()
    # The machine goes with all that it knew of its connections, and tells nobody.
    ip(f"-n {REMOTE} link set wire down")
    controller.kill()
    ip(f"netns add {REBOOTED}")
    ip(f"-n {REMOTE} link set wire netns {REBOOTED}")
    apart.prefix["controller"] = on(REBOOTED)
    ip(f"-n {REBOOTED} link set lo up")
    controller = apart.start("controller").wait_for("Cannot assign requested address; trying")
    sensor.wait_for("lost the connection to the controller")
    sockets = [*on(FIELD), "ss", "-Htn", "state", "established", "dst", "192.0.2.2"]
    wait_until(lambda: not subprocess.check_output(sockets), "the dead connections to close")
    connect(REBOOTED, 2)
    controller.wait_for("rejoined")
    assert "holds the link" not in controller.stderr
    apart.advance(100, "controller")
    apart.interrupt()
    assert lqglink.read_columns("out")["packet_used"][-50:-1].all()


@pytest.mark.realtime
def test_the_manuals_commands_for_two_machines(hosts, spawn, tolerant_design):
    """Each machine has a folder of its own, and `scp` is a copy between the two.

    The nodes get another design than the one that is made, since a pendulum outlives no stall.
    """
    Path("bin").mkdir()
    Path("bin/scp").write_text('#!/bin/bash\nset -- "${@/#remote:/../remote/}"\ncp -r "$@"\n')
    Path("bin/scp").chmod(0o755)
    environment = shell_environment(Path("bin").absolute())
    running, rig = [], None
    for block in blocks_of(ROOT / "docs" / "two-machines.md"):
        if block.tag in ("field", "remote"):
            Path(block.tag).mkdir(exist_ok=True)
            command = [*on(FIELD if block.tag == "field" else REMOTE), "bash", "-ec"]
            is_node = re.match("lqglink (plant|sensor|controller)", block.text)
            for process in () if is_node else running:
                process.finish()
            if is_node and rig is None:
                assert (
                    Path("remote/design.json").read_text() == Path("field/design.json").read_text()
                )
                for machine in ("field", "remote"):
                    shutil.copy(tolerant_design, f"{machine}/design.json")
                rig = spawn([sys.executable, RIG, "field/design.json", "remote/tty", "field/tty"])
            text = "exec " * bool(is_node) + block.text.replace("/dev/ttyACM0", "tty")
            running.append(spawn([*command, text], cwd=block.tag, env=environment))
            if not is_node:
                running[-1].finish()
    for process in running:
        process.finish()
    assert rig.finish()["seconds"] > 2
    (merged,) = [process.stdout for process in running if "report.html" in process.stdout]
    assert "in real time" in merged
    assert "is missing" not in merged
    assert "Plant's links" in running[-1].stdout


def test_the_rehearsal_script(design_file):
    require_namespaces()
    require_tool("nft")
    lossy = {"LINK": "udp", "LOSS_PERCENT": "5"}
    options = f"--steps 100 {PATIENT}".split()
    command = [ROOT / "deploy" / "two-hosts.sh", design_file(), "out", *options]
    with subprocess.Popen(command, env=shell_environment() | lossy) as script:
        try:
            assert script.wait(PATIENCE) == 0
        finally:
            script.send_signal(signal.SIGTERM)
    assert Path("out/report.html").exists()
    assert lqglink.read_columns("out/field", "out/remote")["packet_used"].sum() == 100
    assert f"-{script.pid}" not in subprocess.check_output(["ip", "netns"], text=True)


def test_the_service_units_verify():
    require_tool("systemd-analyze")
    units = sorted((ROOT / "deploy").glob("*.service"))
    checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), checked.returncode) == (4, 0)
    assert "lqglink" not in checked.stderr


@pytest.mark.realtime
@pytest.mark.parametrize("with_plant", [False, True])
def test_the_units_commands_run_with_the_example_settings(
    hosts, spawn, tolerant_design, with_plant
):
    generate_keys(Path("keys"), ROLES)
    lines = (ROOT / "deploy" / "lqglink.conf").read_text().splitlines()
    settings = dict(line.split("=", 1) for line in lines if re.match(r"\w+=", line))
    settings |= {"DESIGN": str(tolerant_design), "KEYS": "keys"}
    settings["PLANT_OPTIONS"] += f" --steps 50 {PATIENT}"
    settings["SENSOR_OPTIONS"] += f" --driver-option port=probe --steps 50 {PATIENT}"
    settings["ACTUATOR_OPTIONS"] += f" --driver-option port=motor {PATIENT}"
    places, running = {"sensor": REMOTE, "actuator": FIELD}, []
    if with_plant:
        settings |= {"PLANT": "192.0.2.1:5600", "SENSOR_OPTIONS": ""}
        places = {"sensor": REMOTE, "controller": FIELD, "plant": FIELD}
    else:
        running.append(spawn([sys.executable, RIG, settings["DESIGN"], "probe", "motor"]))
    for name, host in places.items():
        unit = (ROOT / "deploy" / f"lqglink-{name}.service").read_text().replace("\\\n", "")
        command = "exec " + re.search("ExecStart=(.*)", unit)[1]
        running.append(spawn([*on(host), "sh", "-c", command], env=shell_environment() | settings))
    for process in running:
        process.finish()
    recorded = RecordedRun(["runs"])
    skipped = recorded.tally().counts["sensor"]["skipped_samples"]  # The last ones leave no row.
    assert 50 - skipped <= len(lqglink.read_columns("runs")["sample"]) <= 50
