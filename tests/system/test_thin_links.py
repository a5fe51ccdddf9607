"""Three nodes over UDP and over a serial line."""

import os
import time
from pathlib import Path

import numpy as np
import pytest

import lqglink
from lqglink.launch.supervisor import local_run
from lqglink_common.node import NodeSettings
from lqglink_common.protocol import round_trip
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys
from lqglink_common.transport.registry import parse_link_address
from lqglink_plant.node import PlantSettings
from support import SAME, charts_of, cli, cli_json, page_of, refusal, wait_until
from wires import Cable, Route

UDP_AND_IP = 28


def start_over(nodes, near, far, plant, ends=""):
    options = {"controller": f"--bind {far} {ends}", "sensor": f"--controller {near} {ends}"}
    return nodes.start_all(plant, **options)


def as_simulated(nodes, steps, **options):
    for node in nodes.running.values():
        node.finish()
    result = nodes.report()
    expected = lqglink.simulate(lqglink.load_design(nodes.design), steps, **options)
    assert [getattr(result, key) for key in SAME] == pytest.approx(
        [getattr(expected, k) for k in SAME]
    )
    return result


@pytest.mark.parametrize(("link", "keys", "each"), [("udp", "", 34), ("serial", "--keys keys", 8)])
def test_run_gives_the_simulated_bits_over_any_link(design_file, link, keys, each):
    generate_keys(Path("keys"), ROLES)
    result = cli_json(f"run {design_file(cost=23)} --steps 1500 --link {link} {keys} --out out")
    expected = lqglink.simulate(lqglink.load_design(design_file(cost=23)), 1500).as_dict()
    assert [result[key] for key in SAME] == pytest.approx([expected[key] for key in SAME])
    assert (result["link"], result["authenticated"], result["encrypted"]) == (
        link,
        bool(keys),
        False,
    )
    parts = {name: part["bytes"] for name, part in result["traffic"].items()}
    assert sum(parts.values()) == result["wire_bytes"]
    aside = sum(parts.get(name, 0) for name in ("setup", "keepalive", "resent", "resync"))
    assert result["wire_bytes"] - aside == pytest.approx(1500 * each, abs=5)
    frames = lqglink.read_columns("out")["frame_bytes"].sum()
    assert frames + parts.get("udp_ip", 0) == result["wire_bytes"] - aside
    assert result["ip_bytes"] == (result["wire_bytes"] if link == "udp" else None)
    assert "tag or CRC" in page_of("out")


@pytest.mark.parametrize(
    ("design", "ends", "options"),
    [
        ({"interval": "events"}, "", {}),
        ({}, "--coder adaptive", {"coder": "adaptive", "drop": 0.05}),
    ],
    ids=["events", "a coder that learns"],
)
@pytest.mark.slow
def test_lockstep_neither_stalls_nor_misreads_on_a_bad_route(
    nodes, design_file, design, ends, options
):
    generate_keys(Path("keys"), ROLES)
    nodes.design, nodes.common = design_file("spring", **design), "--keys keys"
    far, steps = f"udp://{nodes.link_address}", 2000 if design else 200
    with Route(far, loss=0.2, disorder=0.2) as route:
        nodes.start("plant", f"--steps {steps}")
        nodes.start("sensor", f"--controller {route.address} {ends}")
        nodes.start("controller", f"--bind {far} {ends} --drop {options.get('drop', 0)}")
        result = as_simulated(nodes, steps, **options)
    assert result.traffic["resent"]["bytes"] > 0
    assert result.wire_bytes == sum(len(f) + UDP_AND_IP for way in route.seen.values() for f in way)


@pytest.mark.parametrize("keys", ["", "--keys keys"])
@pytest.mark.slow
def test_on_a_noisy_line_no_wrong_symbol_is_used(nodes, keys):
    generate_keys(Path("keys"), ROLES)
    nodes.common = keys
    with Cable(damage=0.001) as cable:
        start_over(nodes, cable.near, cable.far, "--steps 2500")
        result = as_simulated(nodes, 2500)
    assert result.wire_bytes == sum(map(len, cable.written.values()))
    assert 8 < 0.7 * cable.damaged < result.counts["controller"]["bad_frames"] <= 2 * cable.damaged


@pytest.mark.slow
def test_on_a_serial_line_either_end_may_be_replugged_or_restarted(nodes):
    def goes_on():
        nodes.advance(30, "controller")
        since = len(lqglink.read_columns("out")["sample"])
        wait_until(lambda: lqglink.read_columns("out")["packet_used"][since:].sum() > 50, "packets")

    with Cable() as cable:
        _, sensor, controller = start_over(nodes, cable.near, cable.far, "--realtime")
        goes_on()
        for end, node in (("near", sensor), ("far", controller)):
            cable.unplug(end)
            node.wait_for("has gone")
            time.sleep(1)
            cable.plug(end)
            node.wait_for("is back")
            goes_on()
        for role, address in (
            ("sensor", f"--controller {cable.near}"),
            ("controller", f"--bind {cable.far}"),
        ):
            nodes.running[role].kill()
            nodes.start(role, address).wait_for("rejoined")
            goes_on()
        nodes.interrupt()


@pytest.mark.slow
def test_lockstep_outruns_a_slow_lines_pace_and_outlives_a_replug(nodes, design_file):
    nodes.design = design_file(baud=2400)
    with Cable(2400) as cable:
        _, sensor, _ = start_over(nodes, cable.near, cable.far, "--steps 12000")
        nodes.advance(100)
        for _ in range(3):
            cable.unplug("near")
            time.sleep(0.3)
            cable.plug("near")
            time.sleep(0.3)
        assert as_simulated(nodes, 12000).link == "serial"
    assert "has gone" in sensor.stderr


@pytest.mark.slow
def test_no_frame_queues_even_when_codewords_are_long(nodes, design_file):
    generate_keys(Path("keys"), ROLES)
    nodes.design, nodes.common = design_file(baud=2400), "--keys keys"
    with Cable(2400, paced=True) as cable:
        start_over(nodes, cable.near, cable.far, "--realtime --noise-scale 10")
        nodes.advance(20)
        cable.longest_queue = 0
        nodes.advance(500)
        queued, result = cable.longest_queue, nodes.interrupt()
    assert queued < 0.03  # less than a frame; with no skipping it would grow past 0.2 s
    assert result.counts["sensor"]["skipped_for_a_busy_line"] > 5
    assert any("too long for their interval at 2400 baud" in text for text in result.notices)
    assert result.error is None


@pytest.mark.slow
def test_a_design_for_a_line_runs_on_one_in_real_time(design_file):
    generate_keys(Path("keys"), ROLES)
    result = cli_json(f"run {design_file(baud=2400)} --realtime --steps 500 --keys keys --out out")
    assert (result["link"], result["baud"], result["interval"]) == ("serial", 2400, 4)
    assert result["round_trip_ms"] >= 8 * 10 / 2.4
    assert result["lost_packets"] < 25
    assert 150 < result["wire_bytes_per_second"] < 215
    assert len(charts_of(page_of("out"))) == 7


def test_a_line_that_is_too_slow_for_the_design_is_named(nodes):
    with Cable(2400, paced=True) as cable:
        _, sensor, _ = start_over(nodes, cable.near, cable.far, "--realtime")
        sensor.finish(1)
    assert "a frame takes 25 ms at 2400 baud" in sensor.stderr
    assert "design again with --baud 2400" in sensor.stderr


def test_a_port_that_takes_nothing_does_not_hold_the_sensor_up(nodes):
    ours, theirs = os.openpty()
    os.set_blocking(theirs, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(theirs, bytes(1000))
    sensor = nodes.start("sensor", f"--controller serial://{os.ttyname(theirs)} --timeout 1")
    sensor.finish(1)
    assert "did not answer within 1 s" in sensor.stderr
    os.close(ours), os.close(theirs)


def test_a_wrong_seed_is_refused_by_name(nodes):
    address = f"udp://{nodes.link_address}"
    controller = nodes.start("controller", f"--bind {address}")
    sensor = nodes.start("sensor", f"--controller {address} --seed 3")
    sensor.finish(2)
    assert "mismatch in the seed: the sensor has 3 and the controller has 0" in sensor.stderr
    controller.wait_for("refused a peer: mismatch in the seed")


@pytest.mark.parametrize(
    ("options", "status", "named"),
    [
        ("--bind udp://192.0.2.9:5601", 2, "--insecure"),
        ("--bind serial://design.json", 2, "cannot use design.json as a serial port"),
        ("--bind serial://absent --timeout 0.3", 1, "there is no serial port absent"),
    ],
)
def test_a_link_that_cannot_be_used(nodes, options, status, named):
    Path("design.json").touch()
    controller = nodes.start("controller", options)
    controller.finish(status)
    assert named in controller.stderr


def test_addresses():
    forms = {
        "host": "tcp://host:5601",
        "udp://[::1]": "udp://[::1]:5601",
        "udp://*:7": "udp://0.0.0.0:7",
        "serial:///dev/ttyS0": "serial:///dev/ttyS0?baud=2400",
        "serial://COM3?baud=9600": "serial://COM3?baud=9600",
    }
    assert {text: str(parse_link_address(text, 2400)) for text in forms} == forms
    for text in (
        "ws://a:1",
        "/dev/ttyS0",
        "udp://",
        "udp://a:99999",
        "serial://",
        "serial://a?b=1",
    ):
        assert "; write " in refusal(parse_link_address, text)
    assert "baud must be" in refusal(parse_link_address, "serial://a?baud=0")
    assert "did you mean 'udp'" in cli("run pendulum --link upd", 2).stderr


@pytest.mark.parametrize(
    ("baud", "interval", "least", "most"),
    [(9600, 1, 25.12, 25.5), (4800, 2, 29.15, 29.5), (2400, 4, 39.71, 40.5), (1200, 7, 64.66, 65)],
)
def test_the_least_cost_on_a_line(pendulum, baud, interval, least, most):
    design = lqglink.solve(pendulum, baud=baud)
    assert (design.interval, design.delay_samples, design.baud) == (interval, interval, baud)
    assert design.least_cost == pytest.approx(least, abs=0.01)
    assert design.least_cost < design.target_cost <= most
    result = lqglink.simulate(design, 200_000, out="out")
    assert result.excess_cost == pytest.approx(design.target_cost - design.min_cost, rel=0.04)
    seconds = (lqglink.read_columns("out")["payload_bytes"] + 6) * 10 / baud
    assert np.mean(seconds > interval * design.model.dt) < 0.001
    assert not result.notices


def test_a_frame_that_takes_a_sliver_of_a_sample_is_no_delay(pendulum):
    design = lqglink.solve(pendulum, baud=1_000_000)
    assert (design.delay_samples, design.least_cost) == (0, pytest.approx(design.min_cost))
    delayed = lqglink.solve(pendulum, baud=1_000_000, delay_ms=20)
    assert (delayed.delay_samples, delayed.delay_beyond_the_line) == (2, 0.02)
    assert "gaussian" in refusal(lqglink.simulate, design, coder="adaptive")


def test_an_echo_that_is_slow_does_not_hold_up_the_next(monkeypatch):
    now, line = [0.0], [(0.45, None)]  # a sync is still on its way

    def listen():
        now[0] += 0.01
        return [None, *(number for due, number in line if due <= now[0])][-1]

    monkeypatch.setattr(round_trip, "perf_counter", lambda: now[0])
    timer = round_trip.EchoTimer(listen, 30)
    seconds = timer.round_trip(
        lambda n: line.append((max(line[-1][0], now[0]) + 0.27, n)), "sensor"
    )
    assert seconds == pytest.approx(0.27, abs=0.02)


@pytest.mark.slow
def test_a_line_on_top_of_delay_and_loss(pendulum):
    design = lqglink.solve(pendulum, baud=9600, delay_ms=15, loss=0.1)
    assert (design.interval, design.delay_samples, design.loss) == (1, 3, 0.1)
    assert design.repeats > 0
    result = lqglink.simulate(design, out="out")
    assert 0.9 < result.excess_cost / (design.target_cost - design.min_cost) < 1.05
    assert np.mean(lqglink.read_columns("out")["payload_bytes"] > 3) < 0.002
    lqglink.save_design(design, "line.json")
    again = cli_json("design line.json --loss 0")
    assert (again["baud"], again["delay_samples"], again["loss"]) == (9600, 3, 0)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"baud": 9600, "cost": 30}, "give one target"),
        ({"baud": 0}, "baud must be a whole number"),
        ({"baud": 5}, "the delay would pass the limit"),
        ({"baud": 300, "loss": 0.5}, "no design can control this plant at 300 baud"),
        ({"baud": 9600, "interval": "events"}, "give --cost"),
        ({"baud": 9600, "coder": "adaptive"}, "gaussian"),
    ],
)
def test_a_line_that_will_not_do(pendulum, options, named):
    assert named in refusal(lqglink.solve, pendulum, **options)


@pytest.mark.parametrize(("dt", "latency_ms"), [(0.01, 90), (0.05, 100)])
def test_run_adds_the_latency_that_the_line_does_not_spend(dt, latency_ms):
    design = lqglink.solve(lqglink.Problem(0.9, 1, 1, 1, 1, dt=dt), excess=300, delay_ms=100)
    planned = local_run(NodeSettings(design), PlantSettings(realtime=True), "serial", None, None)
    assert planned.latency_ms == latency_ms
