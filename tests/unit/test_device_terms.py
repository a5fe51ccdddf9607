"""Problems in a device's own terms: named outputs, the operating point and the outlier gate."""

import json
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import lqglink
from lqglink import Problem, load_problem
from lqglink.problems.problem import model_of
from lqglink.problems.problem_file import problem_text
from lqglink.problems.tracked import track_entries, tracked_indices
from lqglink_common import design_file, reference_tracking
from lqglink_common.design_file import fingerprint, from_document, to_document
from lqglink_common.records import format
from lqglink_common.records.reader import Record
from lqglink_common.reference_tracking import checked_set_point, set_point_origin, tracked_rows
from support import SAMPLES, refusal

TANKS = {"A": [[0.9, 0], [0.1, 0.8]], "B": [1, 0], "W": 0.01, "Q": 1, "R": 1, "dt": 1}
TANKS |= {"state_names": ["upper (m)", "lower (m)"]}
GAUGES = {"C": [[0, 100], [2, 3]], "output_names": ["level (cm)", "mass (kg)"]}
LAG = [5000], [1, 3, 2]


def tanks(**keys):
    return Problem(**TANKS | keys)


def held(design, set_point):
    return design.rest @ checked_set_point(design, set_point)[0]


@pytest.mark.parametrize("noise", [None, 0.1])
@pytest.mark.parametrize(
    ("track", "rows"),
    [
        ("level", [[0, 100]]),
        ("y1", [[2, 3]]),
        ("y[1]", [[2, 3]]),
        (1, [[0, 1]]),
        ("Mass (kg), upper", [[2, 3], [1, 0]]),
    ],
)
def test_track_names_outputs_and_numbers_mean_states(track, rows, noise):
    model = model_of(tanks(**GAUGES, V=noise, track=track))
    assert tracked_rows(model).tolist() == rows
    assert (model.C is None) == (noise is None)


def test_a_name_that_is_both_means_the_state():
    keys = {"C": [0, 100], "output_names": "lower"}
    assert tracked_rows(model_of(tanks(**keys, track="lower"))).tolist() == [[0, 1]]
    assert tracked_rows(model_of(tanks(**keys, track="y0"))).tolist() == [[0, 100]]


NAMES = st.lists(st.text("xy01a ([", max_size=3), min_size=2, max_size=2)


@settings(max_examples=80, derandomize=True, database=None, deadline=None)
@given(NAMES, NAMES, st.text("xy01a ([],", max_size=5))
def test_whatever_track_takes_can_be_written_and_read_again(states, outputs, text):
    try:
        indices = tracked_indices(text, states, outputs) or ()
    except lqglink.InputError as error:
        assert str(error).startswith("track")
    else:
        entries = track_entries(indices, states, outputs)
        assert (tracked_indices(entries, states, outputs) or ()) == indices


@pytest.mark.parametrize("noise", [None, 1e-4])
@pytest.mark.parametrize("make", [control.tf, signal.TransferFunction])
def test_a_transfer_functions_set_point_is_in_the_units_of_its_output(make, noise):
    design = lqglink.solve(load_problem(make(*LAG), dt=0.05, R=1, V=noise, track="y0"))
    assert held(design, 10)[-1] == pytest.approx(10 * 2 / 5000)


def test_a_number_for_a_transfer_function_gets_a_notice():
    system = control.tf(*LAG, outputs="flow")
    assert 'track="flow"' in load_problem(system, dt=0.05, track=0).notices[-1]
    assert "track=" not in str(load_problem(system, dt=0.05, track="flow").notices)


def test_an_output_with_feedthrough_cannot_be_tracked():
    system = control.ss(-1, 1, [[1], [2]], [[0], [0.5]])
    assert load_problem(system, dt=0.1, track="y0").track == (1,)
    assert "tracked output y1" in refusal(load_problem, system, dt=0.1, track="y1")
    np.savez("rig.npz", A=0.5, B=1, C=2, D=3)
    assert "D must be zero" in refusal(load_problem, "rig.npz", track="y0")
    assert load_problem("rig.npz", track=0).track == (0,)
    np.savez("rig.npz", A=0.5, B=1, C=[[2], [3]], D=0)
    assert load_problem("rig.npz", track="y1").track == (2,)


@pytest.mark.parametrize("variable", [None, "output_names", "OutputName"])
def test_a_sources_labels_reach_only_a_design_that_is_new_anyway(variable):
    source = control.ss(0.5, 1, 2, 0, dt=1, outputs="flow")
    if variable:
        np.savez(source := "rig.npz", A=0.5, B=1, C=2, **{variable: ["flow"]})
    assert model_of(load_problem(source, V=1, track=0)).output_names is None
    for keys in ({"track": "flow"}, {"V": 1, "outlier_gate": 6}):
        assert model_of(load_problem(source, **keys)).output_names == ("flow",)


def test_a_workspaces_strays_are_not_taken_for_the_new_keys():
    strays = {"output_names": ["a", "b"], "operating_point": 3, "projection": np.ones((4, 4))}
    np.savez("rig.npz", A=0.5, B=1, C=2, V=1, **strays)
    problem = load_problem("rig.npz")
    assert (problem.output_names, problem.operating_point, problem.projection) == (None,) * 3
    assert load_problem("rig.npz", use="operating_point=operating_point").operating_point == [3]


@pytest.mark.parametrize(
    ("keys", "origin"),
    [
        ({"track": "lower"}, 40),
        (GAUGES | {"track": "mass"}, 2 * 7 + 3 * 40),
        (GAUGES | {"V": 1, "track": "mass"}, 40),
        (GAUGES | {"V": 1, "track": "lower"}, 0.07),
        (GAUGES | {"V": 1, "track": "upper"}, (40 - 3 * 0.07) / 2),
    ],
)
def test_the_origin_of_a_set_point(keys, origin):
    model = model_of(tanks(**keys, operating_point=[7, 40]))
    assert set_point_origin(model) == pytest.approx([origin], rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"C": [0, 1], "V": 1, "track": 0, "operating_point": 2}, "do not tell its value"),
        ({"C": [[1, 0], [1, 0]], "V": 1, "track": 0, "operating_point": [2, 3]}, "disagree"),
        ({"operating_point": [1, 2, 3]}, "operating_point takes 1 or 2 numbers"),
        ({"operating_input": np.nan}, "operating_input has nan"),
        ({"operating_input": 40, "input_min": 10}, "subtract"),
        ({"output_names": ["a"]}, "there is no C"),
        ({"C": [0, 1], "output_names": ["a", "b"]}, "list of 1 names"),
        (GAUGES | {"track": "levle"}, "did you mean 'level (cm)'"),
        (GAUGES | {"track": "y2"}, "unknown state or output"),
        ({"projection": np.eye(2, 3), "V": 1}, "V cannot be given"),
        ({"projection": np.eye(3)}, "projection must have 2 rows"),
        *[({"outlier_gate": gate}, "outlier_gate") for gate in (0, -6, np.inf, True, "a", [6, 6])],
    ],
)
def test_refusals(keys, words):
    assert words in refusal(tanks, **keys)


def test_notices_of_what_is_allowed_but_may_not_be_meant():
    assert "from 40 to 140" in tanks(operating_input=40, input_min=0, input_max=100).notices[0]
    assert "rejects 4.6% of good" in tanks(outlier_gate=2).notices[0]
    assert not tanks(operating_input=40, input_min=-40, input_max=60, outlier_gate=6).notices


def test_set_points_and_their_refusals_are_in_the_devices_units():
    design = lqglink.load_design(SAMPLES / "design-v3.json")
    assert reference_tracking.tracked_names(design) == ["dial (km/h)"]
    assert checked_set_point(design, 36).tolist() == [[0]]
    assert held(design, 54)[0] == pytest.approx(5)
    message = refusal(checked_set_point, design, 360)
    assert "set-point 360: that takes a steady 126 at throttle (%), and the limit is 100" in message
    design = lqglink.solve(tanks(track="upper,lower", operating_point=[10, 20]))
    assert held(design, [12, 21])[:2] == pytest.approx([2, 1])
    assert "set-point 10, 25: " in (message := refusal(checked_set_point, design, [10, 25]))
    assert checked_set_point(design, json.loads(f"[{message.rpartition('hold ')[2]}]")).any()


@pytest.mark.parametrize("keys", [{}, {"V": 0.01, "operating_point": 36, "load": 0.1}])
def test_the_keys_survive_a_design_file_and_a_written_problem(keys, caplog):
    design = lqglink.solve(load_problem(SAMPLES / "problem-v2.toml", **keys))
    lqglink.save_design(design, "design.json")
    Path("again.toml").write_text(problem_text(vars(design.model), ""), encoding="utf-8")
    caplog.clear()
    for source in ("design.json", "again.toml"):
        assert fingerprint(lqglink.solve(load_problem(source))) == fingerprint(design)
    assert "leaves out" not in caplog.text
    model = lqglink.solve(load_problem("design.json", R=5), excess=30).model
    assert (model.outlier_gate, model.readings) == (6, 1 if keys else 3)
    assert set_point_origin(model).tolist() == [36]


def test_the_stored_problem_gives_the_stored_design():
    stored = lqglink.load_design(SAMPLES / "design-v3.json")
    design = lqglink.solve(load_problem(SAMPLES / "problem-v2.toml"), excess=20)
    assert fingerprint(stored) == "4f07f264cdb1da55"
    assert design.rest == pytest.approx(stored.rest)
    assert design.model.projection.tolist() == stored.model.projection.tolist()


@pytest.mark.parametrize(
    ("keys", "version"),
    [
        ({}, 1),
        ({"C": [0, 1], "track": 0}, 2),
        ({"C": [0, 1], "V": 1, "track": "y0"}, 3),
        ({"outlier_gate": 6}, 3),
        ({"operating_input": 1}, 3),
    ],
)
def test_a_design_has_the_lowest_version_that_holds_it(keys, version):
    assert to_document(lqglink.solve(tanks(**keys)))["version"] == version


@pytest.mark.parametrize(
    "changes",
    [
        {"projection": [[0, 1], [0, 0]]},
        {"full_state_names": "abc"},
        {"tracked_C": [[1, 2, 3]]},
        {"output_names": ["a", "b"]},
        {"track": [3]},
        {"operating_point": [1, 2]},
        {"operating_input": [1, 2]},
        {"outlier_gate": 0},
        {"C": [[1, 0]], "V": [[1]]},
    ],
)
def test_every_new_shape_is_checked(changes):
    document = json.loads((SAMPLES / "design-v3.json").read_text())
    document["design"]["model"] |= changes
    document["checksum"] = design_file._digest(document["design"])
    assert next(iter(changes)) in refusal(from_document, document)


def test_a_release_that_is_too_old_refuses_the_design_in_a_record_too(monkeypatch):
    header = {"version": 2, "role": "sensor", "started": 0, "info": {"run": "a", "seed": 0}}
    header |= {"columns": [], "design": (SAMPLES / "design-v3.json").read_text()}
    Path("a.lqr").write_bytes(format.SIGNATURE + format.pack_entry("header", **header))
    assert Record(Path("a.lqr")).design.model.outlier_gate == 6
    monkeypatch.setattr(design_file, "VERSION", 2)
    assert "has version 3" in refusal(Record, Path("a.lqr"))
