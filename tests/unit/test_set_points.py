"""Set-points: naming the states, reading a schedule, and holding it at both ends."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqglink
from lqglink.problems.schedules import schedule_of
from lqglink_controller.controller import TwoWayController
from lqglink_sensor.sensor import TwoWaySensor
from support import refusal

STEPS = [[0, 0.5], [25, 1.25], [100, -1000]]


def solved(name, **keys):
    return lqglink.solve(lqglink.load_problem(name, **keys))


@pytest.fixture(scope="module")
def motor():
    return solved("motor")


@pytest.fixture(scope="module")
def table():
    """Two axes, each with an input of its own."""
    problem = lqglink.Problem(
        0.9 * np.eye(2), 1, 1, 1, 1, dt=1, state_names=["x", "y"], track="x,y"
    )
    return lqglink.solve(problem)


@pytest.mark.parametrize(
    ("track", "states"),
    [
        *[(each, (2,)) for each in ("angle", "Angle", "angle (rad)", 2, "2", "x2", [2.0])],
        ("velocity, position", (1, 0)),
        (["position", 3], (0, 3)),
        ([], None),
    ],
)
def test_states_go_by_name_or_number(track, states):
    assert lqglink.load_problem("pendulum", track=track).track == states


@pytest.mark.parametrize(
    ("track", "words"),
    [
        ("positon", "did you mean 'position (m)'"),
        (4, "from 0 to 3"),
        (0.5, "whole number"),
        (True, "whole number"),
        ([0, "position"], "twice"),
        ([[0]], "names, or the numbers of states"),
        ("angle", "angle (rad) can only be 0"),
    ],
)
def test_a_wrong_track_is_refused(track, words):
    assert words in refusal(solved, "pendulum", track=track)


def test_a_set_point_that_cannot_be_held_is_refused_with_the_reason(design):
    assert "needs `track`" in refusal(lqglink.simulate, design, set_point=1)
    moving = solved("pendulum", track=[0, 1])
    assert "no steady input" in refusal(lqglink.simulate, moving, set_point=[1, 1])
    assert lqglink.simulate(moving, 10, set_point=[1, 0]).steps == 10
    weak = solved("spring", track=0, input_min=0, input_max=3)
    assert "a steady 4 at force (N), and input_max is 3" in refusal(schedule_of, weak, 1)
    assert "input_min is 0" in refusal(schedule_of, weak, [[0, 0.5], [1, -0.1]])
    for end, argument in ((lqglink.Sensor(weak), [0, 0]), (lqglink.Controller(weak), [])):
        for wrong in (1, [1, 2], np.nan, "up", 1j):
            assert "set-point" in refusal(end.step, argument, set_point=wrong)
        assert end.sample == 0


def test_with_more_inputs_than_tracked_states_the_rest_is_the_cheapest():
    design = lqglink.solve(lqglink.Problem(0.5, [1, 1], 1, 1, [1, 4], track=0))
    assert design.rest.ravel() == pytest.approx([1, 0.4, 0.1])


@pytest.mark.parametrize(
    "content",
    [
        b"0,0.5\n0.25,1.25\n1,-1000\n",
        b"\xef\xbb\xbfZeit (s);Winkel\r\n0;0,5\r\n0,25;1,25\r\n1;-1000\r\n;\r\n",
        b"sep=;\nCons\xefgne, rev. A;\ntemps;angle\n0;0,5;\n0,25;1,25;\n1;-1E+03;\n",
        "t\tr\r\n0\t0,5\r\n0,25\t1,25\r\n1\t\u22121000\r\n".encode("utf-16"),
        b'"time","angle"\r"0","0,5"\r"0,25","1,25"\r"1","-1000"',
        b"# numpy.savetxt\n0.0e+00 5.0e-01\n2.5e-01 1.25\n1 -1000\n",
        b"note,angle,time,more\nfirst,0.5,0,x\n,1.25,0.25,\n,-1000,1,\n",
        b"0, .5\n0.1, .5\n0.25, .5\n0.25, 1.25\n\n0.995, -1000\n",
    ],
)
def test_a_csv_is_read_as_spreadsheets_save_it(motor, content):
    Path("steps.csv").write_bytes(content)
    assert schedule_of(motor, "steps.csv") == STEPS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "rows of numbers"),
        ("time,angle\n", "rows of numbers"),
        ("0,0,5\n", "line 1 must have a time and then angle (rad)"),
        ("O,1\n2,3\n", "line 1 has 'O'"),
        ("0,1\n2,nan\n", "line 2 has 'nan'"),
        ("0,1\n2,1e999\n", "finite"),
        ("0;1.000\n0,5;2\n", "decimals or thousands"),
        ('0,"1,000"\n', "decimals or thousands"),
        ("2,1\n1,1\n", "sort the rows"),
        ("-1,1\n", "times must be from 0"),
        ("time (ms),angle\n0,1\n", "in seconds"),
        ("sample,angle\n0,1\n", "in seconds"),
        ("time (s),angle (deg)\n0,1\n", "column 2 is for angle (rad)"),
        ("time,speed\n0,1\n", "column 2 is for angle (rad)"),
        ("speed,r\n0,1\n", "column 1 is for time"),
        ("a,b,angle\n0,1,2\n", 'the title "time"'),
        ("time,angle\n0,0,5\n", "but has 3 cells"),
        ("0 s;1 rad\n1;2\n", "line 1 has '0 s'"),
        ("0,1\n" * 100_001, "100,000 rows"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_csv_is_refused(motor, text, words):
    Path("steps.csv").write_text(text)
    message = refusal(schedule_of, motor, "steps.csv")
    assert message.startswith("steps.csv: ")
    assert words in message


def test_titles_say_which_column_is_which(table):
    Path("path.csv").write_text("t,Y (mm),X (mm)\n3,1,2\n")
    assert schedule_of(table, "path.csv") == [[3, 2, 1]]


@given(st.text('019.,;\t "e-\nx', max_size=30))
def test_any_text_gives_a_schedule_or_a_refusal(motor, text):
    Path("steps.csv").write_text(text)
    try:
        rows = np.reshape(schedule_of(motor, "steps.csv"), (-1, 2))
    except lqglink.InputError:
        return
    assert np.isfinite(rows).all()
    assert (np.diff(rows[:, 0]) > 0).all()


@pytest.mark.parametrize("options", [{}, {"cost": 70, "delay_ms": 30, "interval": 3}])
def test_a_step_costs_no_bits_and_the_cost_counts_from_it(options):
    design = lqglink.solve(lqglink.load_problem("pendulum", track=0), **options)
    rest, moved = (lqglink.simulate(design, 20_000, set_point=r) for r in (0, [[0, 5], [50, -20]]))
    assert moved.total_bits == pytest.approx(rest.total_bits, rel=0.01)
    assert moved.excess_cost == pytest.approx(rest.excess_cost, rel=0.05)
    assert moved.set_point_cost > 3
    assert moved.cost - moved.set_point_cost == pytest.approx(rest.cost, abs=rest.cost_ci)


def test_a_large_step_is_no_fault_but_one_that_is_never_reached_is(motor):
    result = lqglink.simulate(motor, 2000, set_point=[[0, 0], [5, 100], [19.9, 0]])
    assert (result.verdict, result.notices) == ("The loop was under control.", [])
    with pytest.raises(lqglink.RunError, match="an input was at its limit for"):
        lqglink.simulate(motor, 2000, set_point=10, plant_load=-12.5)
    assert "had an input at its limit" in lqglink.simulate(motor, 200, set_point=100).verdict
    assert "at 1000 s" in lqglink.simulate(motor, 200, set_point=[[1000, 1]]).notices[0]


def test_a_step_does_not_hide_a_loop_that_costs_too_much(motor):
    noisy = lqglink.simulate(motor, 20_000, set_point=10, noise_scale=10)
    assert "times its target between the set-point's steps" in noisy.verdict
    assert noisy.settled_cost > 5 * noisy.target_cost
    assert lqglink.simulate(motor, 1000).set_point_cost == 0


def test_the_ends_take_it_as_an_argument_and_give_what_simulate_does():
    design = lqglink.solve(lqglink.load_problem("motor"), excess=60, delay_ms=20)
    lqglink.simulate(design, 300, set_point=[[0, 1], [1, -2]], out="out")
    columns = lqglink.read_columns("out")
    sensor, controller = lqglink.Sensor(design), lqglink.Controller(design)
    for sample, *state, u in zip(
        *(columns[key] for key in ("sample", "x0", "x1", "u0")), strict=True
    ):
        set_point = {0: 1, 100: [-2]}.get(sample)
        assert controller.step([sensor.step(state, set_point)], set_point=set_point) == [u]
    assert columns["set_point0"][[50, 99, 100]].tolist() == [1, 1, -2]


@pytest.mark.parametrize("samples", [5000, 10**9])
def test_ends_that_join_late_start_at_the_set_point(samples):
    design = solved("pendulum-outputs", track=0, load=0.01)
    schedule = [[0, 5], [samples - 3000, 1]]
    sensor, controller = (end(design, 0, schedule) for end in (TwoWaySensor, TwoWayController))
    sensor.skip(samples), controller.skip(samples)
    controller.resync(sensor.resync())
    for _ in range(20):
        assert abs(controller.step([sensor.step([1, 0])])[0]) < 10
