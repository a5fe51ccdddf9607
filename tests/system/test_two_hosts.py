"""The two-machine set-up, in two network namespaces joined by a veth pair."""

import os
import re
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path

import pytest

import lqglink
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys
from manual import blocks_of, shell_environment
from support import PATIENCE, ROOT, cli, require_namespaces, require_tool

pytestmark = pytest.mark.slow

FIELD, REMOTE, REBOOTED = (f"lqglink-test-{name}-{os.getpid()}" for name in ("a", "b", "c"))
ETHERNET_HEADER = 14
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


def partition(seconds):
    ip(f"-n {REMOTE} link set wire down")
    time.sleep(seconds)
    ip(f"-n {REMOTE} link set wire up")


def captured_ip_bytes(path):
    content, place, total = Path(path).read_bytes(), 24, 0
    while place < len(content):
        _, _, stored, on_the_wire = struct.unpack_from("=4I", content, place)
        place, total = place + 16 + stored, total + on_the_wire - ETHERNET_HEADER
    return total


def test_lockstep_gives_the_simulated_bits_and_the_captured_bytes(apart, spawn, design_file):
    require_tool("tcpdump")
    options = "-i wire -s 64 -B 16384 --immediate-mode -U -Z root -w capture tcp port 5601"
    capture = spawn([*on(FIELD), "tcpdump", *options.split()]).wait_for("listening on")
    apart.design = design_file(cost=23)
    apart.start("controller").wait_for("is ready")
    apart.start("plant", "--steps 3000")
    apart.start("sensor")
    for process in apart.running.values():
        process.finish()
    capture.popen.terminate()
    capture.finish()
    result, expected = apart.report(), lqglink.simulate(lqglink.load_design(apart.design), 3000)
    assert (result.total_bits, result.cost) == (expected.total_bits, expected.cost)
    assert result.ip_bytes == pytest.approx(captured_ip_bytes("capture"), rel=0.03)
    assert {part["basis"] for part in result.traffic.values()} == {"measured"}


def lose(percent, protocol):
    """On arrival, so that a capture still shows what was sent."""
    require_tool("nft")
    for host, port in ((FIELD, "sport"), (REMOTE, "dport")):
        rule = f"{protocol} {port} 5601 numgen random mod 100 < {percent} drop"
        rules = f"table ip t {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}"
        subprocess.run([*on(host), "nft", rules], check=True)


def test_over_a_lossy_network_udp_stands_and_its_bytes_are_the_captured(apart, spawn, design_file):
    require_tool("tcpdump")
    lose(20, "udp")
    options = "-i wire -s 64 -B 16384 --immediate-mode -U -Z root -w capture udp port 5601"
    capture = spawn([*on(FIELD), "tcpdump", *options.split()]).wait_for("listening on")
    apart.design, apart.link_address = design_file(cost=24, loss=0.2), "udp://192.0.2.2:5601"
    for process in apart.start_all("--realtime --steps 1000"):
        process.finish()
    capture.popen.terminate()
    capture.finish()
    result = apart.report()
    assert (result.error, result.link) == (None, "udp")
    assert 0.14 < result.lost_packets / result.packets < 0.3
    assert result.wire_bytes == pytest.approx(captured_ip_bytes("capture"), rel=0.01)
    assert result.plant_link_bytes["controller"] > result.wire_bytes
    assert any("The plant's links carried" in notice for notice in result.notices)


def test_when_tcp_resends_udp_is_named(apart):
    lose(10, "tcp")
    _, sensor, _ = apart.start_all("--realtime")
    sensor.wait_for("TCP has had to resend")
    apart.advance(100, "sensor")
    apart.running["plant"].popen.terminate()
    assert any("TCP had to resend" in text and "use udp" in text for text in apart.report().notices)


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


def test_a_stable_plant_survives_a_partition_and_every_restart(apart):
    apart.start_all("--realtime")
    apart.advance(50)
    partition(5)
    apart.running["plant"].wait_for("control resumes")
    for role in ("sensor", "controller", "plant"):
        apart.advance(50, "sensor")
        apart.running[role].kill()
        apart.start(role, "--realtime" * (role == "plant")).wait_for("rejoined")
    apart.advance(20)
    apart.advance(200)
    result = apart.interrupt()
    assert result.late_inputs >= 500
    assert lqglink.read_columns("out")["packet_used"][-100:].mean() > 0.7
    summary = cli("report out").stdout
    assert re.search(r"Restarts +sensor 1, controller 1, plant 1", summary)
    assert "applied the safe input" in summary
    assert "the watchdog tripped" in Path("out/report.html").read_text()


def test_a_controller_whose_machine_lost_power_rejoins(apart):
    plant, _, controller = apart.start_all("--realtime")
    apart.advance(50)
    rival = apart.start("controller", "--bind 192.0.2.2:5699 --timeout 3")
    rival.finish(1)
    assert "another controller holds the link" in rival.stderr
    # The machine goes with all that it knew of its connections, and tells nobody.
    ip(f"-n {REMOTE} link set wire down")
    controller.kill()
    ip(f"netns add {REBOOTED}")
    ip(f"-n {REMOTE} link set wire netns {REBOOTED}")
    time.sleep(15)
    apart.prefix["controller"] = on(REBOOTED)
    ip(f"-n {REBOOTED} link set lo up")
    controller = apart.start("controller").wait_for("Cannot assign requested address; trying")
    connect(REBOOTED, 2)
    plant.wait_for("control resumes")
    assert "holds the link" not in controller.stderr
    apart.advance(100)
    apart.interrupt()
    assert lqglink.read_columns("out")["packet_used"][-50:].mean() > 0.5


def test_under_a_partition_the_pendulums_watchdog_trips(apart, design_file):
    apart.design = design_file()
    plant, sensor, _ = apart.start_all("--realtime")
    apart.advance(20)
    ip(f"-n {REMOTE} link set wire down")
    for node in (plant, sensor):
        node.finish(1)
        assert "the watchdog tripped: no command came in time from the controller" in node.stderr


def test_the_manuals_commands_for_two_machines(hosts, spawn):
    """Each machine has a folder of its own, and `scp` is a copy between the two."""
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
    command = [ROOT / "deploy" / "two-hosts.sh", design_file(), "out", "--steps", "300"]
    with subprocess.Popen(command, env=shell_environment() | lossy) as script:
        try:
            assert script.wait(PATIENCE) == 0
        finally:
            script.send_signal(signal.SIGTERM)
    assert Path("out/report.html").exists()
    assert lqglink.read_columns("out/field", "out/remote")["packet_used"].sum() == 300
    assert f"-{script.pid}" not in subprocess.check_output(["ip", "netns"], text=True)


def test_the_service_units_verify():
    require_tool("systemd-analyze")
    units = sorted((ROOT / "deploy").glob("*.service"))
    checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), checked.returncode) == (4, 0)
    assert "lqglink" not in checked.stderr


@pytest.mark.parametrize("with_plant", [False, True])
def test_the_units_commands_run_with_the_example_settings(hosts, spawn, design_file, with_plant):
    generate_keys(Path("keys"), ROLES)
    lines = (ROOT / "deploy" / "lqglink.conf").read_text().splitlines()
    settings = dict(line.split("=", 1) for line in lines if re.match(r"\w+=", line))
    settings |= {"DESIGN": str(design_file("spring")), "KEYS": "keys"}
    settings["PLANT_OPTIONS"] += " --steps 50"
    settings["SENSOR_OPTIONS"] += " --driver-option port=probe --steps 50"
    settings["ACTUATOR_OPTIONS"] += " --driver-option port=motor"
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
