"""Designs for delay, loss and events, in one process."""

import json
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqglink
from lqglink.simulation.simulate import simulate_watched
from lqglink_common.covariances import exact_moments, usable_age
from lqglink_common.design_file import fingerprint
from lqglink_plant.real_time import Timing, check_timing
from support import CODERS, REFERENCE_DATA, needs_reference_data, refusal


@pytest.fixture(scope="module")
def redundant(pendulum):
    return lqglink.solve(pendulum, 24, loss=0.2)


def share_of_allowed(result):
    return result.excess_cost / (result.target_cost - result.min_cost)


def random_plant(seed):
    """Odd seeds give loops that are nearly deadbeat."""
    random = np.random.default_rng(seed)
    states = int(random.integers(1, 7))
    inputs, A = int(random.integers(1, states + 1)), random.normal(size=(states, states))
    A *= random.choice([0.9, 1.02, 1.2, 1.5]) / abs(np.linalg.eigvals(A)).max()
    outputs = {"C": random.normal(size=(max(1, states - 1), states)), "V": 0.1}
    outputs, B = outputs if seed % 4 == 3 else {}, random.normal(size=(states, inputs))
    return lqglink.Problem(A, B, 1, 1, 1e-4 if seed % 2 else 1, dt=0.01, **outputs)


@pytest.mark.parametrize(
    ("cost", "delay_ms", "least", "bound"),
    [(26, 10, 25.1231, 1.0175), (30, 20, 27.7065, 0.6309), (45, 41, 37.4592, 0.3684)],
)
def test_delay(pendulum, cost, delay_ms, least, bound):
    result = lqglink.simulate(lqglink.solve(pendulum, cost, delay_ms=delay_ms))
    assert (result.least_cost, result.lower_bound_bits) == pytest.approx((least, bound), abs=1e-4)
    assert share_of_allowed(result) == pytest.approx(1, abs=0.03)
    assert result.min_cost == pytest.approx(22.816244)


@pytest.mark.slow
def test_delay_with_any_coder_an_interval_and_noisy_outputs():
    design = lqglink.solve(lqglink.load_problem("pendulum-outputs"), 90, delay_ms=30, interval=2)
    assert share_of_allowed(lqglink.simulate(design)) == pytest.approx(1, abs=0.03)
    assert len({lqglink.simulate(design, 2000, coder=coder).cost for coder in CODERS}) == 1


@pytest.mark.parametrize(
    ("cost", "options", "most"),
    [
        (23.5, {"loss": 0.05}, 2.5),
        (24, {"loss": 0.2}, 3),
        (30, {"loss": 0.05, "delay_ms": 20}, 2.5),
    ],
)
def test_loss(pendulum, cost, options, most):
    result = lqglink.simulate(lqglink.solve(pendulum, cost, **options))
    assert share_of_allowed(result) == pytest.approx(1, abs=0.03)
    assert result.payload_bytes <= most * result.packets
    assert result.lost_packets == pytest.approx(options["loss"] * 400_000, rel=0.03)
    assert (result.notices, result.innovation_ratio) == ([], pytest.approx(1, abs=0.03))


@pytest.mark.slow
def test_repeats_count_as_bits_and_have_a_row_of_their_own(redundant):
    result = lqglink.simulate(redundant, 5000, out="out")
    columns, parts = lqglink.read_columns("out"), result.traffic
    own = columns["bits"] - columns["repeat_bits"]
    assert result.repeats == 2
    assert columns["repeat_bits"].tolist() == np.convolve(own, [0, 1, 1])[:5000].tolist()
    assert 8 * parts["repeats"]["bytes"] == columns["repeat_bits"].sum()
    assert 8 * (parts["codewords"]["bytes"] + parts["repeats"]["bytes"]) == result.total_bits
    assert columns["payload_bytes"].sum() == result.payload_bytes


@pytest.mark.parametrize(
    ("cost", "options", "most"),
    [
        (23, {}, 0.53),
        (25, {}, 0.16),
        (30, {}, 0.077),
        (45, {}, 0.050),
        (45, {"delay_ms": 50}, 0.104),
        (30, {"loss": 0.05}, 0.095),
    ],
)
def test_events(pendulum, cost, options, most):
    result = lqglink.simulate(lqglink.solve(pendulum, cost, interval="events", **options))
    assert share_of_allowed(result) == pytest.approx(1, abs=0.03)
    assert result.packets_per_second == pytest.approx(result.packets / 4000)
    assert result.packets <= most * result.steps
    assert (result.interval, result.lower_bound_bits, result.heartbeat) == ("events", None, 40)


@pytest.mark.slow
def test_events_are_designed_alike_each_time_and_keep_their_heartbeat(pendulum):
    first, second = (lqglink.solve(pendulum, 45, interval="events", heartbeat=25) for _ in "12")
    assert fingerprint(first) == fingerprint(second)
    sensor = lqglink.Sensor(first)
    assert [k for k in range(60) if sensor.step(np.zeros(4))][:2] == [0, 25]
    noisy = lqglink.simulate(first, 20_000, noise_scale=9)
    assert "the rate of packets is" in noisy.notices[0]


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 14])
@pytest.mark.parametrize(
    "options",
    [{"loss": 0.15}, {"loss": 0.05, "delay_ms": 10, "interval": 2}, {"interval": "events"}],
    ids=["loss", "all", "events"],
)
@pytest.mark.slow
def test_random_plants_meet_their_target(seed, options):
    problem = random_plant(seed)
    periodic = options | {"interval": 2 if options.get("interval") == 2 else 1}
    least = lqglink.solve(problem, excess=1e6, solver="riccati", **periodic).least_cost
    design = lqglink.solve(problem, 3 * least, **options)
    assert share_of_allowed(lqglink.simulate(design)) <= 1.05


@needs_reference_data
def test_where_the_formula_is_far_too_hopeful_the_design_still_meets_its_target():
    design = lqglink.solve(
        lqglink.load_problem(REFERENCE_DATA / "tanaka_SDP_sys.mat"), excess=400, loss=0.15
    )
    assert share_of_allowed(lqglink.simulate(design)) <= 1.05


@pytest.fixture(scope="module")
def late_and_lossy():
    return lqglink.solve(random_plant(7), excess=2000, delay_ms=30, interval=2, loss=0.1)


@pytest.mark.parametrize(("repeats", "carry"), [(0, 1), (1, 1), (3, 0.5)])
def test_the_exact_moments_are_what_a_simulation_measures(late_and_lossy, repeats, carry):
    design = replace(late_and_lossy, repeats=repeats, carry=carry)
    result = lqglink.simulate(design)
    assert abs(result.excess_cost - exact_moments(design, 0.1).excess) < 2 * result.excess_cost_ci
    assert result.excess_cost_ci < 0.06 * result.excess_cost


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cost": 25, "delay_ms": 10}, "the least cost that it allows is 25.1231"),
        ({"cost": 23, "loss": 0.2}, "the least cost that it allows is 23.4108"),
        ({"cost": 1e6, "loss": 0.9}, "grows faster than packets get through"),
        ({"loss": 5}, "such as 0.05"),
        ({"delay_ms": -1}, "0 ms or more"),
        ({"delay_ms": 1e9}, "at most 1,000 samples"),
        ({"delay_ms": "soon"}, "finite number"),
        ({"heartbeat": 10}, "--interval events"),
        ({"loss": 0.1, "coder": "adaptive"}, "needs the gaussian coder"),
        ({"interval": "events", "coder": "markov"}, "needs the gaussian coder"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_cause(pendulum, options, words):
    assert words in refusal(lqglink.solve, pendulum, **options)


@pytest.mark.slow
def test_a_target_that_only_the_formula_allows_is_refused():
    options = {"loss": 0.1, "delay_ms": 10, "interval": 2}
    least = lqglink.solve(random_plant(2), 1e5, **options).least_cost
    assert "mistakes the input" in refusal(lqglink.solve, random_plant(2), 1.2 * least, **options)


def test_a_delay_needs_a_sample_time():
    assert "needs dt" in refusal(lqglink.solve, lqglink.Problem(2, 1, 1, 1, 1), delay_ms=5)


@pytest.mark.parametrize(
    "options", [{"delay_ms": 20}, {"loss": 0.05}, {"interval": "events", "delay_ms": 10}]
)
def test_a_budget_in_bits_is_kept(pendulum, options):
    result = lqglink.simulate(lqglink.solve(pendulum, bitrate=250, **options))
    assert 225 < result.bits_per_second <= 255
    assert share_of_allowed(result) <= 1.03


@pytest.mark.parametrize("latency_ms", [20, 80, 160, 200, 300, 640, 1280])
def test_steady_lateness_is_no_worse_than_losing_everything(latency_ms):
    design = lqglink.solve(lqglink.load_problem("spring"), excess=1, solver="riccati")
    late, lost = (
        simulate_watched(design, 50_000, 0, drop, latency)
        for drop, latency in ((0, latency_ms), (1 - 1e-12, 0))
    )
    assert late.cost <= lost.cost
    assert (late.cost < lost.cost / 2) == (latency_ms <= 10 * usable_age(design))


def test_a_packet_that_would_do_harm_is_as_good_as_lost(design):
    sensor, late, lost = lqglink.Sensor(design), *(lqglink.Controller(design) for _ in "12")
    packets = [sensor.step(np.ones(4)) for _ in range(30)]
    for sample in range(30):
        arrived = [packets[sample]] * (sample != 5)
        assert late.step(arrived + [packets[5]] * (sample == 13)) == lost.step(arrived)
    assert late.rejected == {"too_late": 1}


def test_a_link_well_past_the_design_is_named(design):
    (lossy,) = lqglink.simulate(design, 20_000, drop=0.05).notices
    assert "design with --loss 0.048" in lossy
    slow = lqglink.simulate(design, 20_000, latency_ms=20)
    assert slow.late_packets == 19_998
    assert "design with --delay 20" in slow.notices[0]


@pytest.mark.parametrize(
    "options",
    [
        {"delay_ms": 50},
        pytest.param({"delay_ms": 1500, "coder": "markov"}, marks=pytest.mark.slow),
        {"delay_ms": 30, "loss": 0.3, "interval": 2},
        {"interval": "events", "delay_ms": 20, "heartbeat": 300},
    ],
)
def test_the_public_ends_give_the_simulated_inputs_however_early_the_packets(options):
    spring = lqglink.load_problem("spring")
    least = lqglink.solve(spring, excess=1e5, **options).least_cost
    design = lqglink.solve(spring, 1.05 * least, **options)
    lqglink.simulate(design, 1500, drop=0, out="out")
    columns, delay = lqglink.read_columns("out"), design.delay_samples
    sensor = lqglink.Sensor(design)
    packets = [sensor.step(x) for x in np.column_stack([columns["x0"], columns["x1"]])]
    assert sum(map(bool, packets)) > 20
    for latency in (0, delay // 2, delay):
        controller = lqglink.Controller(design)
        inputs = [controller.step([packet])[0] for packet in ([None] * latency + packets)[:1500]]
        assert inputs == columns["u0"].tolist()
        assert delay <= controller.age < delay + design.longest_gap


@given(st.lists(st.integers(0, 2), min_size=1, max_size=20))
@pytest.mark.slow
def test_repeats_make_good_the_losses_before_them(redundant, losses):
    sensor, lossy, whole = lqglink.Sensor(redundant), *(lqglink.Controller(redundant) for _ in "12")
    for lost in losses:
        for arrives in [False] * lost + [True]:
            packet = sensor.step(np.full(4, np.sin(sensor.sample**2)))
            inputs = lossy.step([packet] * arrives), whole.step([packet])
        assert inputs[0] == pytest.approx(inputs[1])


@given(st.lists(st.binary(max_size=12), max_size=10))
def test_any_bytes_leave_a_controller_with_repeats_finite(redundant, packets):
    controller = lqglink.Controller(redundant)
    assert all(np.isfinite(controller.step([packet])).all() for packet in packets)


def test_a_packet_after_skipped_samples_repeats_nothing(redundant):
    sensor, controller = lqglink.Sensor(redundant), lqglink.Controller(redundant)
    controller.step([sensor.step(np.ones(4))])
    sensor.skip(3), controller.skip(3)
    assert controller.step([sensor.step(np.ones(4))]) == sensor._end.estimator.control


def test_only_a_design_that_needs_it_has_the_new_version(design, redundant):
    for stored, version in ((design, 1), (redundant, 2)):
        lqglink.save_design(stored, "design.json")
        assert json.loads(Path("design.json").read_text())["version"] == version
        assert fingerprint(lqglink.load_design("design.json")) == fingerprint(stored)


def test_lateness_past_all_use_is_named_as_delay_and_not_as_loss():
    design = lqglink.solve(lqglink.load_problem("spring"))
    (notice,) = simulate_watched(design, 50_000, 0, 0, 1000).notices
    assert "design with --delay 1000" in notice


@pytest.mark.slow
def test_a_budget_is_kept_under_heavy_loss_on_a_loop_that_is_nearly_deadbeat():
    design = lqglink.solve(random_plant(1), bitrate=900, loss=0.2)
    result = lqglink.simulate(design)
    assert result.bits_per_second <= 910
    assert share_of_allowed(result) <= 1.05


@pytest.mark.parametrize(
    ("delay_ms", "sensor_ms", "controller_ms", "advice"),
    [
        (0, 5, 0, ""),
        (0, 8, 0, 10),
        (0, 8, 8, ""),
        (0, 12, 12, 20),
        (20, 28, 0, 30),
        (50, 30, 30, ""),
    ],
)
def test_the_start_check_stops_what_would_be_late(
    pendulum, delay_ms, sensor_ms, controller_ms, advice
):
    design = lqglink.solve(pendulum, 45, delay_ms=delay_ms)
    timing = Timing(1e-4, sensor_ms / 1000, controller_ms / 1000)
    with pytest.raises(lqglink.RunError, match=f"--delay {advice}$") if advice else nullcontext():
        check_timing(timing, design)
