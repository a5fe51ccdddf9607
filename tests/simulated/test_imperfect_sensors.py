"""Nodes whose device glitches, has no reading, or works about an operating point of the design."""

import math
from dataclasses import replace

import numpy as np
import pytest

import lqglink
from rigs import SAFE
from simulated_time import Bench, Loop
from support import refusal
from three_nodes import inputs_of, on_a_bench, solved, span, statuses

USUAL, WILD = [0.0, 0.0], [0.0, 1e9]
GONE = "readings are missing: the driver has had no reading for 50 samples in a row"
both_paces = pytest.mark.parametrize("realtime", [False, True])


def with_keys(design, **keys):
    keys = {name: np.array(v, float) if isinstance(v, list) else v for name, v in keys.items()}
    return replace(design, model=replace(design.model, **keys))


def gated(**options):
    return with_keys(solved(**options), outlier_gate=6.0)


def reading(odd, role="plant"):
    """For a bench. `odd` has the readings of the samples that are not as usual."""

    def on_read(bench):
        bench.reading = odd.get(bench.loop.nodes[role].node.next_sample, USUAL)

    return on_read


def with_two_devices(design, odd, sensor=(), **controller):
    loop = Loop(design, "udp")
    actuator = Bench(loop)
    loop.start("controller", actuator, safe_input=SAFE, **controller)
    loop.start("sensor", Bench(loop, reading(odd, "sensor")), **{"steps": 200} | dict(sensor))
    return loop, actuator


def counts_of(loop):
    counts = loop.report().counts.items()
    return {(role, k): n for role, each in counts for k, n in each.items() if "readings" in k}


@both_paces
def test_glitches_and_gaps_are_counted_once_and_end_nothing(realtime):
    odd = {0: None, 10: [math.nan, 0], 11: [0, math.inf], 30: WILD, 31: None, 32: WILD}
    odd |= {k: WILD for k in range(40, 100) if k % 3}
    wild = sum(value is WILD for value in odd.values())
    loop, _ = on_a_bench(gated(), reading(odd), realtime=realtime, steps=110, state_limit=1)
    assert loop.finish() == statuses(0)
    assert counts_of(loop) == {
        ("plant", "missing_readings"): 4,
        ("sensor", "rejected_readings"): wild,
    }
    columns = loop.columns()
    assert np.flatnonzero(np.isnan(columns["x0"])).tolist() == [0, 10, 11, 31]
    assert columns["packet_used"].all()


@pytest.mark.parametrize(
    ("limits", "words"), [({"state_limit": 1}, "out of bounds"), ({}, "the loop diverged")]
)
def test_a_real_excursion_still_ends_the_run(limits, words):
    loop, bench = on_a_bench(gated(), reading(dict.fromkeys(range(40, 99), WILD)), **limits)
    assert loop.finish() == statuses(1)
    assert words in loop.nodes["plant"].error
    assert inputs_of(bench).index(SAFE) in ([42] if limits else span(42, 45))


@both_paces
def test_the_watchdog_names_readings_that_stay_away(realtime):
    on_read = reading(dict.fromkeys(range(20, 999)))
    loop, bench = on_a_bench(solved(), on_read, realtime=realtime, on_silence="stop")
    assert loop.finish() == statuses(1)
    assert all(GONE in node.error for node in loop.nodes.values())
    assert inputs_of(bench)[69:] == [SAFE, "stop"]


@both_paces
@pytest.mark.parametrize("options", [{}, {"interval": "events", "excess": 100}])
def test_a_stable_plant_waits_for_its_readings(realtime, options):
    on_read = reading(dict.fromkeys(range(20, 90)))
    loop, bench = on_a_bench(solved(**options), on_read, realtime=realtime, steps=120)
    assert loop.finish() == statuses(0)
    assert GONE in loop.nodes["plant"].log
    assert [k for k, u in enumerate(inputs_of(bench)[:120]) if u == SAFE] == span(69, 89)


def test_in_lockstep_slow_reads_that_bring_nothing_trip_by_the_clock():
    def time_out(bench):
        bench.loop.sleep(0.2)
        bench.reading = None

    loop, _ = on_a_bench(solved(), time_out, realtime=False, on_silence="stop")
    assert loop.finish() == statuses(1)
    assert "no reading for 4 samples" in loop.nodes["plant"].error


def test_a_sensor_of_an_earlier_release_is_passed_over_where_there_is_no_reading():
    loop, _ = on_a_bench(solved(), reading({0: None, 10: None}), realtime=False, steps=20)
    del loop.nodes["sensor"].node._plant._fields["missing"]
    assert loop.finish() == statuses(0)
    assert np.flatnonzero(loop.columns()["packet_used"] == 0).tolist() == [0, 10]
    assert "malformed" not in loop.report().counts.get("sensor", {})


def test_a_sensor_with_its_own_device_counts_both():
    loop, _ = with_two_devices(gated(), {20: None, 21: WILD, 22: WILD}, {"state_limit": 1})
    assert loop.finish() == {"controller": 0, "sensor": 0}
    assert counts_of(loop) == {
        ("sensor", "missing_readings"): 1,
        ("sensor", "rejected_readings"): 2,
    }
    assert loop.columns()["packet_used"].all()


@pytest.mark.parametrize("watchdog", [0.5, 100])
def test_the_controllers_own_watchdog_trips_because_predictions_stop(watchdog):
    gap = dict.fromkeys(range(20, 999))
    loop, actuator = with_two_devices(solved(), gap, {"watchdog": watchdog}, on_silence="stop")
    assert loop.finish() == {"controller": 1, "sensor": 1}
    assert "readings are missing" in loop.nodes["sensor"].error
    assert "no usable packet" in loop.nodes["controller"].error
    assert np.flatnonzero(loop.columns()["bits"]).tolist() == span(0, 29)
    assert inputs_of(actuator)[1:].index(SAFE) == 79


def test_a_sensor_with_its_own_device_ends_the_run_of_an_unstable_plant_at_once():
    loop = Loop(solved("pendulum"), "udp")
    probe = Bench(loop)
    loop.start("controller", Bench(loop))
    loop.start("sensor", probe)
    loop.advance(20, "sensor")
    probe.reading = None
    assert loop.finish() == {"controller": 1, "sensor": 1}
    assert loop.nodes["sensor"].error.count("readings are missing") == 1
    assert "the sensor stopped on a fault" in loop.nodes["controller"].error


def test_two_devices_resume_after_a_gap_and_stay_safe_until_the_first_reading():
    loop, _ = with_two_devices(solved(), dict.fromkeys([*range(5), *range(20, 120)]))
    assert loop.finish() == {"controller": 0, "sensor": 0}
    columns = loop.columns()
    assert np.flatnonzero(columns["bits"])[0] == 5
    assert columns["packet_used"][-50:].all()
    assert len(loop.nodes["sensor"].times_of("resumed")) == 1


def test_a_controller_with_its_own_device_never_applies_an_input_that_has_run_away():
    loop, actuator = with_two_devices(solved(), {})
    loop.advance(30, "controller")
    loop.nodes["controller"].node._controller._end.estimator.estimate[:] = 1e9
    assert loop.finish()["controller"] == 1
    assert "the loop diverged" in loop.nodes["controller"].error
    assert max(map(abs, inputs_of(actuator)[:-1])) == SAFE


KEYS = {"operating_point": [10, 0], "operating_input": [3]}


def test_the_designs_operating_point_acts_as_the_options_do():
    inputs = []
    for design, options in ((with_keys(solved(), **KEYS), {}), (solved(), KEYS)):
        loop, out = Loop(design), {"out": f"out{len(inputs)}"}
        bench = Bench(loop)
        bench.reading = [10.5, 0]
        loop.start_all(out, out, **out, driver=bench, steps=20, input_min=0, **options)
        assert loop.finish() == statuses(0)
        inputs.append(inputs_of(bench))
        assert set(lqglink.read_columns(out["out"])["x0"]) == {0.5}
        assert loop.nodes["plant"].outcome.info.limits == KEYS | {"input_min": [0]}
    assert inputs[0] == inputs[1]
    assert inputs[0][-2:] == [0, "stop"]


def test_an_option_may_repeat_the_designs_operating_point_but_not_contradict_it():
    loop = Loop(with_keys(solved(), **KEYS))
    message = refusal(loop.start, "plant", operating_input=0)
    assert "--operating-input is 0, but the design has operating_input = 3" in message
    assert "operating_point = 10, 0" in refusal(
        loop.start, "sensor", Bench(loop), operating_point=10
    )
    loop.start_all(steps=200, state_limit=1, **KEYS)
    assert loop.finish() == statuses(0)
    assert loop.report().cost == lqglink.simulate(solved(), 200).cost


def test_a_default_safe_input_that_the_device_cannot_take_is_pointed_out():
    loop = Loop(with_keys(solved(), **KEYS, input_min=[-1]))
    assert "set --safe-input" in loop.start("plant", Bench(loop)).log
    assert not loop.start("controller", Bench(loop), safe_input=2).log


def test_a_device_reads_and_limits_a_state_that_the_model_leaves_out():
    drive = {"A": [[1, 0.01], [0, 0.9]], "B": [0, 1], "W": [0, 1e-4], "Q": [0, 1], "R": 1}
    names = {"state_names": ["angle", "speed"], "operating_point": [0, 50]}
    design = lqglink.solve(lqglink.Problem(**drive, **names, dt=0.01), excess=10)

    def turn(bench):
        bench.reading = [bench.reads, 50.25]

    loop, _ = on_a_bench(design, turn, realtime=False, state_limit=[20, 1])
    assert loop.finish() == statuses(1)
    assert "angle is out of bounds at 21" in loop.nodes["plant"].error
    assert loop.columns()["x0"].tolist() == [0.25] * 20

    emulated, out = Loop(design), {"out": "emulated"}
    emulated.start_all(out, out, **out, steps=50, state_limit=[20, 1])
    assert emulated.finish() == statuses(0)
