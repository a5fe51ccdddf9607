"""A sensor and a controller with devices of their own, and no plant node."""

import random
import signal
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

import lqglink
from lqglink.results.recorded_run import RecordedRun
from lqglink.studies.noise_fit import fit_noise
from lqglink_common.protocol.clock_recovery import ClockRecovery
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys
from rigs import SAFE, calls
from support import (
    EXAMPLES,
    LQGLINK,
    PATIENCE,
    ROOT,
    charts_of,
    cli,
    free_address,
    give_priority,
    last_recorded_sample,
    page_of,
    wait_until,
)
from wires import Cable, Route

TESTS = ROOT / "tests"


class Pair:
    def __init__(self, spawn, design, near=None, far=None):
        self._spawn, self.design, self.running = spawn, design, {}
        self.far = far or f"udp://{free_address()}"
        self.near = near or self.far
        generate_keys(Path("keys"), ROLES)

    def start(self, role, options="", ppm=0):
        link = f"--controller {self.near}" if role == "sensor" else f"--bind {self.far}"
        driver = "rigs:Probe" if role == "sensor" else f"rigs:Actuator --safe-input {SAFE}"
        words = (
            f"--json --out out --keys keys --timeout {PATIENCE} {link} --driver {driver} {options}"
        )
        command = [sys.executable, ROOT / "benchmarks" / "skewed.py", ppm] if ppm else LQGLINK
        self.running[role] = self._spawn([*command, role, self.design, *words.split()])
        return self.running[role]

    def start_both(self, sensor="", controller=""):
        self.start("controller", controller), self.start("sensor", sensor)
        self.advance(30)
        return self.running["sensor"], self.running["controller"]

    def advance(self, samples):
        goal = last_recorded_sample("out", "controller") + samples
        wait_until(lambda: last_recorded_sample("out", "controller") >= goal, f"sample {goal}")


@pytest.fixture(autouse=True)
def _with_the_rigs(_in_scratch_folder):
    Path("rigs.py").symlink_to(TESTS / "rigs.py")


def report(*places):
    recorded = RecordedRun(places or ["out"])
    return recorded.result(recorded.tally())


@pytest.mark.parametrize(
    ("link", "options", "ppm"),
    [
        ("serial", {"baud": 2400}, 5000),
        ("udp", {"cost": 45, "delay_ms": 50}, -5000),
        ("tcp", {"cost": 30, "interval": "events"}, 0),
    ],
)
@pytest.mark.slow
def test_a_rig_with_its_own_clock_is_balanced(spawn, design_file, link, options, ppm):
    """Ten times the drift of a poor crystal, so that it comes to several samples in a short run."""
    design = design_file(**options)
    rig = spawn([sys.executable, EXAMPLES / "stand_in_rig.py", design, "probe", "motor"])
    wait_until(Path("motor").exists, "the rig")
    give_priority(*(thread.id for thread in psutil.Process(rig.popen.pid).threads()))
    with ExitStack() as stack:
        cable = stack.enter_context(Cable(2400, paced=True))
        ends = (cable.near, cable.far) if link == "serial" else (None, f"{link}://{free_address()}")
        pair = Pair(spawn, design, *ends)
        serial = "--driver serial --driver-option port="
        controller = pair.start("controller", f"{serial}motor --safe-input 0")
        alone = pair.start("sensor", f"{serial}probe --steps 1000", ppm).finish()
        controller.finish()
    truth, result = rig.finish(), report()
    assert (result.link, result.excess_cost, result.error) == (link, None, None)
    # A sensor that is held up at the very end has no rows for the samples that it skips.
    assert 1000 - result.counts.get("sensor", {}).get("skipped_samples", 0) <= result.steps <= 1000
    assert truth["seconds"] > 9
    assert truth["cost"] < 5 * result.target_cost
    assert result.cost == pytest.approx(truth["cost"], rel=0.2)
    assert result.clock_drift_ppm == pytest.approx(ppm, abs=700)
    assert result.late_packets + result.lost_packets < 0.15 * result.packets
    assert any("the true state and the excess cost are unknown" in text for text in result.notices)
    assert alone["cost"] is None
    assert "it is not known whether the state was held" in alone["verdict"]
    if link == "serial":
        assert result.wire_bytes == sum(map(len, cable.written.values()))

    columns = lqglink.read_columns("out")
    assert np.nanmean(columns["cost"]) == pytest.approx(result.cost)
    assert columns["bits"].sum() == result.total_bits
    if link == "udp":  # The link is quick, so each input has waited out the design's delay.
        applied = np.isfinite(columns["controller_clock"] - columns["sensor_clock"])
        assert np.nanmedian(columns["latency"][applied]) < 0.02
        inputs = {np.float32(u): at for at, u in truth["inputs"]}
        readings = np.array(truth["readings"])
        waits = [
            inputs[np.float32(columns["u0"][k + 5])] - readings[readings[:, 1] == x, 0][0]
            for k, x in enumerate(columns["x0"][:900])
            if k > 50 and np.isfinite(x) and columns["input_source"][k + 5] == 0
        ]
        assert np.median(waits) == pytest.approx(0.05, abs=0.004)
    assert len(charts_of(page_of("out"))) == 7
    for role, absent in (("sensor", "u0"), ("controller", "x0")):
        (record,) = Path("out").glob(f"{role}-*")
        assert absent not in lqglink.read_columns(record)
        assert "States and inputs" in charts_of(page_of(record))
        assert report(record).verdict != result.verdict or "under control" not in result.verdict


@pytest.mark.slow
def test_when_the_link_is_cut_the_actuator_goes_safe(spawn, design_file):
    with Cable() as cable:
        pair = Pair(spawn, design_file(cost=30, interval="events"), cable.near, cable.far)
        sensor, controller = pair.start_both("--driver-option states=4 --timeout 1")
        cable.is_cut, cut_at = True, time.perf_counter()
        controller.finish(1)
        sensor.finish(1)
    assert "the watchdog tripped: the controller has had no usable packet" in controller.stderr
    assert "has been quiet" in sensor.stderr
    (made_safe, safe), (_, last) = calls()[-2:]
    assert (calls()[0][1], safe, last) == (SAFE, SAFE, "stop")
    assert made_safe - cut_at < 1.5  # 0.9 s by design, and room for a busy machine


@pytest.mark.parametrize("link", ["udp", "tcp"])
@pytest.mark.slow
def test_a_stable_plant_survives_stalls_and_restarts(spawn, design_file, link):
    pair = Pair(spawn, design_file("spring"), far=f"{link}://{free_address()}")

    def goes_on():
        since = len(lqglink.read_columns("out")["sample"]) + 50
        wait_until(lambda: lqglink.read_columns("out")["packet_used"][since:].sum() > 50, "packets")
        assert calls()[-1][1] != SAFE

    for node in pair.start_both():
        node.popen.send_signal(signal.SIGSTOP)
        time.sleep(4)
        node.popen.send_signal(signal.SIGCONT)
        goes_on()
    columns = lqglink.read_columns("out")
    used = columns["packet_used"] > 0
    assert np.mean(columns["u0"][columns["input_source"] == 3] == SAFE) < 0.1  # It was held.
    for clock in ("sensor_clock", "controller_clock"):  # Neither end's count has slipped.
        behind = (columns[clock] - columns["time"])[used & (columns["input_source"] == 0)]
        assert np.nanmax(behind) - np.nanmin(behind) < 0.3
    times = np.array([time for time, u in calls() if u != SAFE])
    assert (times[10:] - times[:-10]).min() > 0.06
    for role in ("sensor", "controller"):
        pair.running[role].kill()
        pair.start(role).wait_for("rejoined")
        goes_on()
    pair.running["sensor"].popen.send_signal(signal.SIGINT)
    pair.running["sensor"].finish(130)
    pair.running["controller"].finish()
    result = report()
    assert [e["role"] for e in result.events if e["kind"] == "rejoined"] == ["sensor", "controller"]
    assert "was open for" in result.verdict or "was open for" in result.error


@pytest.mark.parametrize(
    ("failing", "options", "named"),
    [
        ("sensor", "--driver-option read=hang", "the driver's read has not returned"),
        ("sensor", "--driver-option read=stray --state-limit 1", "is out of bounds"),
        ("controller", "--driver-option apply=hang", "the driver's apply has not returned"),
    ],
)
def test_a_fault_at_one_end_ends_both(spawn, design_file, failing, options, named):
    pair = Pair(spawn, design_file("spring"))
    for role in ("sensor", "controller"):
        pair.start(role, options * (role == failing))
    for role, node in pair.running.items():
        node.finish(1)
        assert (named if role == failing else f"the {failing} stopped on a fault") in node.stderr
    assert [u for _, u in calls()[-2:]] == [SAFE, "stop"]
    assert report().verdict.startswith("The run failed")


@pytest.mark.slow
def test_a_link_that_is_slower_than_the_design_stops_before_the_first_input(spawn, design_file):
    with Cable(2400, paced=True) as cable:
        pair = Pair(spawn, design_file("spring", interval=4, excess=30), cable.near, cable.far)
        pair.start("sensor")
        pair.start("controller").finish(1)
        pair.running["sensor"].finish(1)
    assert "design again with --delay 40" in pair.running["controller"].stderr
    assert {u for _, u in calls()} == {SAFE, "stop"}


@pytest.mark.slow
def test_a_latency_that_rises_does_not_pass_for_a_slow_clock(spawn, design_file):
    far = f"udp://{free_address()}"
    with Route(far) as route:
        pair = Pair(spawn, design_file("spring"), route.address, far)
        pair.start_both()
        for route.latency, fate in ((0, "used"), (0.05, "late"), (0, "used")):
            pair.advance(350)
            assert lqglink.read_columns("out")[f"packet_{fate}"][-100:-50].mean() > 0.6
    assert report().latency_ms["p99"] > 40


@pytest.mark.slow
def test_a_run_whose_controller_left_early_has_failed(spawn, design_file):
    pair = Pair(spawn, design_file("spring"))
    sensor, controller = pair.start_both("--steps 600")
    controller.popen.terminate()
    controller.finish(130), sensor.finish(1)
    assert "did not answer at the end of the run" in sensor.stderr
    result = report()
    assert result.open_samples > 300
    assert not any("--loss" in notice for notice in result.notices)


def test_a_run_that_is_over_before_its_first_packet_has_failed(spawn, design_file):
    with Cable(2400) as cable:
        pair = Pair(spawn, design_file(baud=2400), cable.near, cable.far)
        controller = pair.start("controller")
        pair.start("sensor", "--driver-option states=4 --steps 3").finish(1)
        controller.finish(1)
    assert "over before its first packet" in pair.running["sensor"].stderr


def test_replayed_and_forged_datagrams_change_nothing(spawn, design_file):
    far, chance = f"udp://{free_address()}", random.Random(0)
    with Route(far) as route:
        pair = Pair(spawn, design_file("spring"), route.address, far)
        sensor, controller = pair.start_both("--steps 400")
        while sensor.popen.poll() is None:
            for way, frames in route.seen.items():
                for frame in (
                    chance.choice(frames[:6]),
                    chance.choice(frames),
                    chance.randbytes(10),
                ):
                    route.inject(frame, way)
            time.sleep(0.01)
        sensor.finish(), controller.finish()
    result = report()
    assert result.counts["controller"]["bad_frames"] > 100
    assert sum(event["kind"] == "peer" for event in result.events) == 1
    columns = lqglink.read_columns("out")
    assert (columns["packet_used"] + columns["packet_late"] <= (columns["bits"] > 0)).all()
    assert result.lost_packets < 20
    assert "equal readings, so its sensor may be stuck" in result.verdict


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("sensor --driver linear", "an emulated plant needs `lqglink plant`"),
        ("sensor --driver rigs:Actuator", "has no read method"),
        ("controller --driver serial --plant 127.0.0.1:1", "not both"),
        ("controller --input-max 1", "--input-max needs --driver"),
    ],
)
def test_options_that_do_not_fit(design_file, arguments, named):
    role, *options = arguments.split()
    link = "--controller" if role == "sensor" else "--bind"
    assert named in cli([role, design_file(), *options, link, free_address()], 2).stderr


def test_a_driver_at_one_end_alone_is_refused(spawn, design_file, nodes):
    pair = Pair(spawn, nodes.design, far=nodes.link_address)
    nodes.start("controller", "--keys keys")
    pair.start("sensor").finish(2)
    assert "the sensor has a --driver" in pair.running["sensor"].stderr


@pytest.mark.slow
def test_a_rig_follows_a_set_point_and_its_records_can_be_fitted(spawn, design_file):
    design = design_file("motor", excess=60, delay_ms=10)
    rig = spawn([sys.executable, EXAMPLES / "stand_in_rig.py", design, "probe", "motor"])
    wait_until(Path("motor").exists, "the rig's ports")
    pair, options = Pair(spawn, design), "--set-point 5 --driver serial --driver-option port="
    controller = pair.start("controller", f"{options}motor --safe-input 0")
    pair.start("sensor", f"{options}probe --steps 600").finish()
    controller.finish(), rig.finish()
    assert np.nanmean(lqglink.read_columns("out")["x0"][300:]) == pytest.approx(5, abs=0.02)
    assert report().clipped_samples > 20
    fitted = fit_noise(RecordedRun(["out"])).model
    assert 0.5 < fitted.W[1, 1] / lqglink.load_design(design).model.W[1, 1] < 3


def test_a_burst_of_old_packets_does_not_move_the_clock():
    clock = ClockRecovery(0.01)
    for sample in [*range(756), *range(1000, 1500)]:
        clock.note(sample, 10 if 500 <= sample < 1000 else 0.01 * sample)
        assert clock.start_of(sample) == pytest.approx(0.01 * sample)
    assert not clock.has_jumped


@pytest.mark.parametrize("ppm", [-5000, -500, 0, 500, 5000])
@pytest.mark.parametrize("gaps", [(1,), (4,), (1, 9, 40), (300,)])
def test_the_clock_is_followed_through_jitter_and_stalls(ppm, gaps):
    chance, clock, period = random.Random(ppm), ClockRecovery(0.01), 0.01 / (1 + ppm / 1e6)
    sample, errors, stalled_until = 10**6, [], 0.0
    for _ in range(3000):
        sample += chance.choice(gaps)
        began = 7 + sample * period
        errors.append(clock.start_of(sample) - began)
        if chance.random() < 0.005:
            stalled_until = began + 0.3
        clock.note(sample, max(began + chance.expovariate(2000), stalled_until))
    assert np.abs(errors[150:]).max() < 0.002
    assert 1e6 * clock.drift == pytest.approx(ppm, abs=100)
