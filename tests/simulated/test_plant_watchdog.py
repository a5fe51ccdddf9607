"""A loop that is not under control goes safe, says why, and fails. Nothing else stops it."""

import signal

import pytest

import lqglink
from lqglink_common.records.format import InputSource
from rigs import SAFE
from simulated_time import Loop
from support import slow_but
from three_nodes import (
    assert_in_control,
    inputs_of,
    on_a_bench,
    run_to,
    samples_with,
    solved,
    span,
    statuses,
    with_coder,
)

BLIND = (
    "the watchdog tripped: the controller has had no usable packet from the sensor for 0.5 s, "
    "so its inputs are mere predictions"
)


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_without_its_sensor_the_pendulum_goes_safe_and_fails(fault):
    loop, bench = on_a_bench(solved("pendulum"))
    plant, sensor, controller = loop.nodes.values()
    run_to(loop, 20)
    getattr(sensor, fault)()
    loop.run_until(lambda: controller.status is not None)
    assert (plant.status, plant.error) == (1, BLIND)
    assert (controller.status, controller.error) == (1, f"the plant stopped: {BLIND}")
    assert inputs_of(bench)[69:] == [SAFE, "stop"]
    assert SAFE not in inputs_of(bench)[:69]


def test_a_stable_plant_waits_safely_for_its_sensor():
    loop, bench = on_a_bench(solved(), steps=200)
    plant, sensor, _ = loop.nodes.values()
    run_to(loop, 20)
    sensor.freeze()
    run_to(loop, 120)
    sensor.thaw()
    assert loop.finish() == statuses(0)
    assert [sample for sample, u in enumerate(inputs_of(bench)[:200]) if u == SAFE] == span(69, 119)
    assert f"{BLIND}; holding the safe input" in plant.log
    assert "control resumes" in plant.log
    # Of the 100 measurements that piled up, only the newest was worth a packet.
    assert loop.report().unsent_packets == 99


def test_a_run_that_ends_with_its_watchdog_tripped_fails():
    loop, _ = on_a_bench(solved(), steps=200)
    run_to(loop, 100)
    loop.nodes["sensor"].kill()
    assert loop.finish()["plant"] == 1
    assert loop.nodes["plant"].error == f"control never came back after {BLIND}"
    assert loop.nodes["plant"].outcome.samples == 200


@pytest.mark.parametrize("options", [{"excess": 3000, "interval": 80}, {"excess": 10_000}])
def test_a_designs_own_silences_do_not_trip_the_watchdog(options):
    loop = Loop(solved(**options))
    loop.start_all(realtime=True, steps=250, on_silence="stop")
    assert loop.finish() == statuses(0)
    result = loop.report()
    assert (result.rank, result.steps, result.missed_deadlines) == ("interval" in options, 250, 0)


def test_with_events_a_dead_sensor_is_noticed_after_the_heartbeat():
    loop = Loop(solved(excess=100, interval="events", heartbeat=70))
    plant, sensor, _ = loop.start_all(realtime=True, on_silence="stop", watchdog=0.495)
    run_to(loop, 200)
    sensor.kill()
    loop.finish()
    assert plant.error == BLIND.replace("0.5 s", "0.495 s")
    columns = loop.columns()
    last_packet = columns["sample"][columns["packet_used"] > 0][-1]
    assert plant.outcome.samples - last_packet == 69 + 50


@pytest.mark.parametrize("realtime", [False, True])
def test_lost_commands_bring_the_safe_input(realtime):
    loop, bench = on_a_bench(solved(), realtime=realtime, on_silence="stop", watchdog=1)
    plant, _, controller = loop.nodes.values()
    run_to(loop, 10)
    controller.kill()
    waited = loop.run_until(lambda: plant.status is not None)
    assert 1 <= waited <= 1 + (0.01 if realtime else 0.02)
    assert plant.error.startswith("the watchdog tripped: no command came in time from the contr")
    assert inputs_of(bench)[9:] == [inputs_of(bench)[9]] * (100 if realtime else 1) + [SAFE, "stop"]


def test_in_lockstep_the_watchdog_counts_seconds_of_predictions():
    design = lqglink.solve(lqglink.Problem(0.5, 1, 1, 1, 1), excess=1)
    options = {"realtime": False, "on_silence": "stop", "controller": {"drop": 0.9999}}
    loop, bench = on_a_bench(design, lambda bench: bench.loop.sleep(0.015), **options)
    assert loop.finish() == statuses(1)
    assert loop.nodes["plant"].error == BLIND
    assert bench.calls[-1][0] - bench.calls[0][0] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("coder", slow_but(["gaussian"], ["gaussian", "adaptive"]))
def test_a_frozen_controller_is_outlived_for_longer_than_the_headers_counter(coder):
    loop = Loop(with_coder(solved(), coder))
    plant, _, controller = loop.start_all(realtime=True, steps=500)
    run_to(loop, 20)
    controller.freeze()
    run_to(loop, 220)
    controller.thaw()
    assert loop.finish() == statuses(0)
    result, columns = loop.report(), loop.columns()
    held, safe = (samples_with(columns, each) for each in (InputSource.HELD, InputSource.SAFE))
    assert (held, safe) == (span(20, 68), span(69, 219))
    assert result.late_inputs == result.missed_deadlines == 200
    assert len(plant.times_of("watchdog")) == len(plant.times_of("resumed")) == 1
    assert set(columns["u0"][held]) == {columns["u0"][19]}
    assert not columns["u0"][safe].any()
    assert_in_control(columns)


# Over TCP the packets that piled up are too old for their headers, so a resync comes first.
@pytest.mark.parametrize(("link", "last_safe"), [("tcp", 251), ("udp", 249)])
def test_filters_restart_after_an_outage_under_an_input_disturbance(link, last_safe):
    loop, shared = Loop(solved("motor", excess=80, delay_ms=20), link), {"set_point": 1}
    options = {"realtime": True, "steps": 650, "plant_load": 5, "on_silence": "wait"}
    options["watchdog"] = 0.505
    _, _, controller = loop.start_all(shared, shared, **shared, **options)
    run_to(loop, 150)
    controller.freeze()
    run_to(loop, 250)
    controller.thaw()
    assert loop.finish() == statuses(0)
    columns = loop.columns()
    assert samples_with(columns, InputSource.SAFE) == span(200, last_safe)
    errors = columns["x0"] - 1
    assert errors.max() > 1
    assert abs(errors[-50:]).max() < 0.1


def test_a_controller_that_sends_no_ages_is_trusted_only_while_a_sensor_is_connected():
    """The first release's is one."""
    loop, bench = on_a_bench(solved("pendulum"))
    del loop.nodes["controller"].node._plant._fields["ages"]
    run_to(loop, 100)
    loop.nodes["sensor"].kill()
    assert (loop.finish()["plant"], loop.nodes["plant"].error) == (1, BLIND)
    assert inputs_of(bench).index(SAFE) == 149


def test_in_lockstep_two_slow_calls_do_not_pass_for_a_silent_controller():
    def dawdle(bench):
        bench.loop.sleep(0.06)

    options = {"realtime": False, "steps": 20, "watchdog": 0.1, "on_silence": "stop"}
    loop, _ = on_a_bench(solved(), dawdle, dawdle, **options)
    assert loop.finish() == statuses(0)


def test_a_plant_that_is_to_restart_tells_its_peers_if_it_cannot_go_safe():
    def fail_when_stopped(bench):
        if bench.loop.nodes["plant"].stop_signal:
            raise OSError("unplugged")

    loop, _ = on_a_bench(solved(), on_apply=fail_when_stopped)
    run_to(loop, 20)
    loop.nodes["plant"].stop(signal.SIGTERM)
    loop.run(0.01)
    assert "the plant stopped: the safe input may not have arrived" in loop.nodes["sensor"].error
