"""Three nodes over UDP and over a serial line, on channels that lose, damage, queue and break."""

import re
from pathlib import Path

import numpy as np
import pytest

import lqglink
from simulated_time import HOP, Loop
from support import SAME, charts_of, cli, page_of

ALL_WELL = {"plant": 0, "sensor": 0, "controller": 0}


@pytest.fixture
def spring(design_file):
    return lqglink.load_design(design_file("spring"))


@pytest.fixture
def for_2400_baud(design_file):
    return lqglink.load_design(design_file(baud=2400))


def unused(loop):
    return np.flatnonzero(loop.columns()["packet_used"] == 0).tolist()


def as_simulated(loop, steps, **options):
    """The run's report, whose bits are those of a simulation and whose bytes are the channel's."""
    assert loop.finish() == ALL_WELL
    result, expected = loop.report(), lqglink.simulate(loop.design, steps, **options)
    assert [getattr(result, key) for key in SAME] == pytest.approx(
        [getattr(expected, key) for key in SAME]
    )
    assert result.wire_bytes == sum(len(sent.content) for sent in loop.link.history)
    return result


@pytest.mark.parametrize(
    ("options", "steps", "drop"),
    [
        ({}, 200, 0.05),
        ({"interval": "events"}, 2000, 0.0),
        pytest.param({"coder": "adaptive"}, 200, 0.05, marks=pytest.mark.slow),
    ],
    ids=["the default", "events", "a coder that learns"],
)
def test_lockstep_neither_stalls_nor_misreads_on_a_bad_route(design_file, options, steps, drop):
    design = lqglink.load_design(design_file("spring", **options))
    loop = Loop(design, "udp", keys=True, loss=0.2, duplication=0.2)
    loop.start_all(steps=steps, controller={"drop": drop})
    assert as_simulated(loop, steps, drop=drop).traffic["resent"]["bytes"] > 0


def test_in_lockstep_a_lost_packet_is_retransmitted_at_waits_that_grow(spring):
    loop = Loop(spring, "udp")
    loop.start_all(steps=200)
    loop.advance(100)
    loop.link.is_cut, before = True, len(loop.link.history)
    loop.run(0.6).link.is_cut = False
    copies = [sent for sent in loop.link.history[before:] if sent.sender.role == "sensor"]
    assert len({sent.content for sent in copies}) == 1
    # The timer's least wait is 30 ms and two round trips, and is looked at every 20 ms.
    waits = np.diff([sent.start for sent in copies])
    assert 0.033 < waits[0] < 0.053
    assert waits[1:] == pytest.approx([0.04, 0.08, 0.1, 0.14, 0.18])
    as_simulated(loop, 200)


@pytest.mark.parametrize("keys", [False, True])
def test_on_a_noisy_line_no_wrong_symbol_is_used(spring, keys):
    loop = Loop(spring, "serial", keys, damage=0.003)
    loop.start_all(steps=1000)
    bad = sum(counts.get("bad_frames", 0) for counts in as_simulated(loop, 1000).counts.values())
    # A damaged byte spoils its frame, and may split it in two or join it to the next.
    assert 15 < 0.9 * loop.link.damaged_bytes <= bad <= 1.1 * loop.link.damaged_bytes


@pytest.mark.parametrize(("role", "more"), [("sensor", 2), ("controller", 3)])
def test_in_real_time_a_replug_costs_the_packets_of_its_time_and_a_sync(spring, role, more):
    """A sensor knows that its packets did not leave. A controller has to ask for the sync."""
    loop = Loop(spring, "serial")
    loop.start_all(realtime=True, steps=400)
    loop.advance(100)
    tap = loop.nodes[role].taps[0]
    tap.is_unplugged = True
    loop.run(1)
    tap.is_unplugged = False
    assert loop.finish() == ALL_WELL
    assert unused(loop) == list(range(100, 200 + more))


@pytest.mark.parametrize(("role", "gap"), [("sensor", 116), ("controller", 3)])
def test_on_a_serial_line_either_end_may_restart(spring, role, gap):
    """A dead sensor keeps its peer slot for a second."""
    loop = Loop(spring, "serial")
    loop.start_all(realtime=True, steps=400)
    loop.advance(100)
    loop.nodes[role].kill()
    again = loop.start(role)
    assert loop.finish() == ALL_WELL
    assert "rejoined" in again.log
    assert unused(loop)[-1] == 99 + gap


def test_lockstep_on_a_slow_line_outlives_replugs(for_2400_baud):
    loop = Loop(for_2400_baud, "serial")
    _, sensor, _ = loop.start_all(steps=600)
    for _ in range(3):
        loop.advance(100)
        sensor.taps[0].is_unplugged = True
        loop.run(0.3)
        sensor.taps[0].is_unplugged = False
    assert as_simulated(loop, 600).link == "serial"


def test_lockstep_outruns_the_baud_rate_of_a_port_that_ignores_it(for_2400_baud):
    loop = Loop(for_2400_baud, "serial")
    loop.start_all(steps=1000)
    loop.link.baud = 0  # As between two pseudo-terminals. The nodes still take it for 2400.
    loop.advance(1)
    began = loop.now
    assert "resent" not in as_simulated(loop, 1000).traffic
    assert loop.now - began < 1000 * 3 * HOP  # At the line's pace, it would take over 6 s.


def test_no_frame_queues_even_when_codewords_are_long(for_2400_baud, monkeypatch):
    loop, waits = Loop(for_2400_baud, "serial", keys=True), []
    _, sensor, _ = loop.start_all(realtime=True, noise_scale=10)
    loop.advance(20)
    tap = sensor.taps[0]
    write = tap.write
    monkeypatch.setattr(tap, "write", lambda b: waits.append(tap.free_at - loop.now) or write(b))
    loop.advance(500)
    result = loop.interrupt()
    assert max(waits) <= 10 / 2400  # for the last byte of the frame before
    columns = loop.columns()
    skipped = np.sum(columns["bits"][::4] == 0)
    assert result.counts["sensor"]["skipped_for_a_busy_line"] == skipped > 5
    assert any("too long for their interval at 2400 baud" in text for text in result.notices)
    assert result.error is None


@pytest.mark.slow
def test_a_design_for_a_line_runs_on_one_in_real_time(for_2400_baud):
    loop = Loop(for_2400_baud, "serial", keys=True)
    loop.start_all(realtime=True, steps=500)
    assert loop.finish() == ALL_WELL
    result = loop.report()
    assert (result.link, result.baud, result.interval) == ("serial", 2400, 4)
    assert result.round_trip_ms == pytest.approx(8 * 10 / 2.4 + 3000 * HOP)
    assert (result.late_packets, result.late_inputs) == (0, 0)
    assert loop.columns()["packet_used"][:496:4].all()  # The last is still on the line at the end.
    assert result.verdict == "The loop was under control."
    assert 200 <= result.wire_bytes_per_second < 215  # 8 bytes or 9, at 25 packets a second
    assert len(charts_of(page := page_of("out"))) == 7
    assert "tag or CRC" in page


def test_a_line_that_is_too_slow_for_the_design_is_named(spring):
    loop = Loop(spring, "serial", baud=2400)
    _, sensor, _ = loop.start_all(realtime=True)
    loop.run_until(lambda: sensor.status)
    assert sensor.status == 1
    assert "a frame takes 25 ms at 2400 baud" in sensor.error
    assert "design again with --baud 2400" in sensor.error


def test_a_stable_plant_survives_a_partition_and_every_restart(spring):
    loop = Loop(spring, keys=True)
    plant, _, _ = loop.start_all(realtime=True)
    loop.advance(50)
    cut_at = loop.now
    loop.link.is_cut = loop.plant_link.is_cut = True
    loop.run(5)
    loop.link.is_cut = loop.plant_link.is_cut = False
    loop.advance(50)
    assert plant.times_of("watchdog") == pytest.approx([cut_at + 0.5], abs=0.02)
    assert plant.times_of("resumed") == pytest.approx([cut_at + 5], abs=0.02)
    for role in ("sensor", "controller", "plant"):
        loop.nodes[role].kill()
        again = loop.start(role, **{"realtime": True} if role == "plant" else {})
        assert loop.run_until(lambda again=again: "rejoined" in again.log) < 0.1
        loop.advance(50)
    loop.advance(500)
    result = loop.interrupt()
    assert result.late_inputs == pytest.approx(500, abs=2)
    assert loop.columns()["packet_used"][-500:-1].all()


@pytest.mark.slow
def test_a_report_names_the_restarts_and_the_watchdog(spring):
    test_a_stable_plant_survives_a_partition_and_every_restart(spring)
    summary = cli("report out").stdout
    assert re.search(r"Restarts +sensor 1, controller 1, plant 1", summary)
    assert "applied the safe input" in summary
    assert "the watchdog tripped" in Path("out/report.html").read_text()


def test_under_a_partition_the_pendulums_watchdog_trips(design):
    loop = Loop(design)
    plant, sensor, controller = loop.start_all(realtime=True)
    loop.advance(20)
    cut_at, loop.link.is_cut = loop.now, True
    controller.freeze()  # To the others, that is the same as a machine which is cut off.
    loop.run_until(lambda: sensor.status)
    for node in (plant, sensor):
        assert (node.status, node.ended_at) == (1, pytest.approx(cut_at + 0.5, abs=0.02))
        assert "the watchdog tripped: no command came in time from the controller" in node.error
