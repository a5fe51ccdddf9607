"""The plant keeps real time: its start check, stalls, slow drivers, delay and late packets."""

import numpy as np
import pytest

import lqglink
from commands import invoke
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.records.format import InputSource
from rigs import SAFE
from simulated_time import Bench, Loop
from support import slow_but
from three_nodes import (
    inputs_of,
    on_a_bench,
    run_to,
    samples_with,
    solved,
    span,
    statuses,
    with_coder,
)


def far_apart(design):
    """Each of the three hops of a sample takes 10 ms."""
    loop = Loop(design, latency=0.01)
    loop.plant_link.latency = 0.01
    return loop


def slow_reads(seconds, numbers):
    return lambda bench: bench.loop.sleep(seconds * (bench.reads in numbers))


def test_every_sample_is_taken_at_its_time():
    loop, bench = on_a_bench(solved(), steps=1000)
    assert loop.finish() == statuses(0)
    times = np.array([time for time, _ in bench.calls[1:1000]])
    assert times - times[0] == pytest.approx(0.01 * np.arange(999), abs=1e-6)
    result = loop.report()
    assert (result.missed_deadlines, result.counts) == (0, {})
    assert result.latency_ms == pytest.approx({"median": 1.5, "p99": 1.5, "worst": 1.5}, rel=0.02)
    assert result.jitter_ms == pytest.approx({"median": 0, "p99": 0, "worst": 0}, abs=0.002)


@pytest.mark.parametrize("coder", slow_but(["gaussian"], ["gaussian", "adaptive"]))
def test_after_a_stall_samples_are_skipped_and_the_ends_stay_in_step(coder):
    loop, bench = on_a_bench(with_coder(solved(), coder), steps=200)
    plant = loop.nodes["plant"]
    run_to(loop, 50)
    plant.freeze(0.3)
    assert loop.finish() == statuses(0)
    result, columns = loop.report(), loop.columns()
    assert samples_with(columns, InputSource.SKIPPED) == span(50, 78)
    assert result.skipped_samples == result.missed_deadlines == 29
    assert "was held up for 292 ms, so the samples of that time are skipped" in plant.log
    assert np.diff([time for time, _ in bench.calls[:-2]]).min() > 0.008  # There is no burst.
    assert np.isfinite(result.cost)
    assert columns["packet_used"][79:].all()
    # An adaptive coder starts afresh after a gap.
    assert result.counts == ({"controller": {"resyncs": 1}} if coder == "adaptive" else {})


def test_an_emulators_time_runs_on_through_a_stall():
    loop = Loop(solved())
    plant, _, _ = loop.start_all(realtime=True, steps=100)
    run_to(loop, 10)
    plant.freeze(0.3)
    assert loop.finish() == statuses(0)
    columns = loop.columns()
    skipped = samples_with(columns, InputSource.SKIPPED)
    assert skipped == span(10, 38)
    assert len(set(columns["x0"][skipped])) == len(skipped)
    assert set(columns["u0"][skipped]) == {columns["u0"][9]}


def test_a_stall_past_the_watchdog_is_named():
    loop = Loop(solved("pendulum"))
    plant, _, _ = loop.start_all(realtime=True)
    run_to(loop, 10)
    plant.freeze(1)
    assert loop.finish() == statuses(1)
    assert plant.error == "the watchdog tripped: the plant's process was held up for 992 ms"


def test_a_driver_that_turns_slow_is_named_with_its_figure():
    loop, _ = on_a_bench(solved(), slow_reads(0.015, range(20, 1000)), on_silence="stop")
    assert loop.finish() == statuses(1)
    assert loop.nodes["plant"].error.startswith(
        "the watchdog tripped: the driver's read took 15 ms"
    )
    assert "controller" not in loop.nodes["plant"].error


def test_a_slow_driver_stops_a_start():
    loop, bench = on_a_bench(solved(), slow_reads(0.015, range(2, 1000)))
    assert loop.finish() == statuses(1)
    assert "read takes 15 ms, but a sample lasts only 10 ms" in loop.nodes["plant"].error
    assert inputs_of(bench) == [SAFE, "stop"]
    assert "round trip" in invoke("report out").stdout


def test_one_slow_reply_does_not_stop_a_start():
    loop, _ = on_a_bench(solved(), slow_reads(1, [2]), steps=100)
    assert loop.finish() == statuses(0)
    result = loop.report()
    assert (result.driver_read_ms, result.missed_deadlines) == (0, 0)
    assert result.round_trip_ms == pytest.approx(1.5)


def test_without_a_delay_a_far_controller_stops_before_the_first_input():
    loop = far_apart(solved())
    nodes = loop.start_all(driver=(bench := Bench(loop)), realtime=True, safe_input=SAFE)
    assert loop.finish() == statuses(1)
    for node in nodes:
        assert "the round trip takes 30 ms" in node.error
        assert "allows for no delay; design again with --delay" in node.error
    assert inputs_of(bench) == [SAFE, "stop"]


@pytest.mark.parametrize("interval", [1, 3, "events"])
@pytest.mark.slow
def test_a_delay_covers_a_far_controller(interval):
    loop = far_apart(design := solved("pendulum", cost=60, delay_ms=50, interval=interval))
    nodes = loop.start_all(realtime=True, steps=400)
    assert loop.finish() == statuses(0)
    result = loop.report()
    assert (result.missed_deadlines, result.late_packets) == (0, 0)
    assert result.cost == lqglink.simulate(design, 400).cost
    for node in nodes:
        own = RecordedRun([node.outcome.record])
        assert own.result(own.tally()).round_trip_ms == pytest.approx(30)
    assert "round trip" in invoke("report out").stdout


def test_late_packets_are_predicted_over():
    loop = Loop(solved())
    loop.start_all(controller={"latency_ms": 15, "drop": 0.1}, realtime=True, steps=200)
    assert loop.finish() == statuses(0)
    result, columns = loop.report(), loop.columns()
    assert result.loop_seconds == pytest.approx(2, abs=0.011)
    # The last packet is still under way at the end.
    dropped = lqglink.simulate(solved(), 199, drop=0.1).lost_packets
    assert (result.lost_packets, result.late_packets) == (dropped + 1, 199 - dropped)
    assert (result.missed_deadlines, result.late_inputs) == (result.late_packets, 0)
    assert not columns["packet_used"].any()
    assert columns["u0"].any()
    assert "the link's delay is about" in loop.nodes["controller"].log


@pytest.mark.parametrize("drop", [0.1, 0.4])
def test_a_link_that_is_worse_than_its_design_is_pointed_out(drop):
    loop = Loop(design := solved(excess=300, delay_ms=30, loss=0.1))
    _, _, controller = loop.start_all(
        (), {"latency_ms": 30, "drop": drop}, realtime=True, steps=300
    )
    assert loop.finish() == statuses(0)
    result = loop.report()
    assert result.latency_ms["median"] == pytest.approx(31.5, rel=0.02)
    assert result.lost_packets == lqglink.simulate(design, 297, drop=drop).lost_packets + 3
    warning = "of the packets have not come, and the design allows for 10%"
    assert (warning in controller.log) == (drop > 0.1)
    assert any("design with --loss 0." in notice for notice in result.notices) == (drop > 0.1)
