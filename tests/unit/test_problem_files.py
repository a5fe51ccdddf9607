"""TOML and JSON, as people type and save them."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqglink import InputError, load_problem
from lqglink.problems.examples import DESCRIPTIONS, example_file
from lqglink.problems.matrices import numbers
from support import refusal, require_module

TOML = 'description = "Größe"\nA = [[0, 1], [-2, -3]]\nB = [[0], [1]]\nW = 2\nQ = [1, 4]\nR = 3\n'
JSON = json.dumps(tomllib.loads(TOML), indent=1, ensure_ascii=False)
MATRICES = [[[0, 1], [-2, -3]], [[0], [1]], [[2, 0], [0, 2]], [[1, 0], [0, 4]], [[3]]]


def written(text, name="plant.toml", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


def matrices_of(problem):
    return [getattr(problem, key).tolist() for key in "ABWQR"]


@pytest.mark.parametrize(("name", "text"), [("p.toml", TOML), ("p.json", JSON), ("p.txt", JSON)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_encodings_and_line_ends(name, text, encoding, line_end):
    problem = load_problem(written(text.replace("\n", line_end), name, encoding))
    assert (matrices_of(problem), problem.description) == (MATRICES, "Größe")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("A =", "a ="),
        ("R =", "Phi ="),
        ("R =", "PHI ="),
        ("[[0, 1], [-2, -3]]", '"[0 1; -2 -3]"'),
        ("[[0, 1], [-2, -3]]", '"[0, 1; -2e0, -3.0];"'),
        ("[[0, 1], [-2, -3]]", '"""[0 1  % first row\n-2 -3]"""'),
        ("[[0, 1], [-2, -3]]", '"[[0, 1], [−2, −3]]"'),
        ("[[0], [1]]", "[0, 1]"),
        ("[[0], [1]]", '"[0; 1]"'),
        ("[[0], [1]]", '"[0 1]\'"'),
        ("W = 2", "W = [[2, 0], [0, 2.0]]"),
        ("W = 2", 'W = "2"'),
        ("R = 3", "R = [[3]]"),
        ("description", "[plant]\ndescription"),
    ],
)
def test_other_ways_to_type_the_same_plant(old, new):
    assert matrices_of(load_problem(written(TOML.replace(old, new)))) == MATRICES


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[-2, -3]", "[-2]", "A is ragged: row 2"),
        ("[[0, 1], [-2, -3]]", '"[0 1; -2]"', "A is ragged: row 2"),
        ("[[0, 1], [-2, -3]]", "[[0, 1]]", "A must be square"),
        ("[[0, 1], [-2, -3]]", "[0 1; -2 -3]", "not valid TOML"),
        ("[[0, 1], [-2, -3]]", "[]", "A must be a matrix"),
        ("[[0], [1]]", "[0, 1, 2]", "B must have 2 rows"),
        ("-3", "nan", "A has nan in row 2, column 2"),
        ("-3", "inf", "A has inf"),
        ("-3", '"k"', "A holds 'k'"),
        ("-3", "true", "A holds True"),
        ("W = 2", "W = [1, 2, 3]", "W must be 2×2"),
        ("W = 2", "W = [[1, 2], [2, 1]]", "W must be positive semidefinite"),
        ("W = 2", "W = [[1, 0.5], [0, 1]]", "W must be symmetric"),
        ("W = 2", 'W = "0,5"', "decimal mark"),
        ("[1, 4]", "[1, -4]", "Q must be positive semidefinite"),
        ("R = 3", "R = 0", "R must be positive definite"),
        ("R = 3", "R = 3\nPhi = 3", "give only one"),
        ("R = 3", "R = 3\nr = 3", "R is given twice"),
        ("description", "descripton", "did you mean 'description'"),
        ("B = [[0], [1]]", "", "B is missing"),
        ("R = 3", 'R = 3\ntime = "continuous"', "needs dt"),
        ("R = 3", 'R = 3\ntime = "continous"', "did you mean 'continuous'"),
        ("R = 3", "R = 3\ndt = -1", "dt must be one positive number"),
        ("R = 3", 'R = 3\nstate_names = ["x"]', "list of 2 names"),
        ("R = 3", "R = 3\nC = [1, 0]\nV = 1\nD = 1", "D must be zero"),
        ("[[0, 1], [-2, -3]]", str([[0] * 257] * 257), "limit is 256"),
        (TOML, "", "empty"),
    ],
    ids=lambda text: text[:24],
)
def test_refusals_name_the_file_and_the_cause(old, new, words):
    message = refusal(load_problem, written(TOML.replace(old, new)))
    assert message.startswith("plant.toml: ")
    assert words in message


@pytest.mark.parametrize(("name", "text"), [("p.toml", "# in °C\n" + TOML), ("p.json", JSON)])
def test_windows_1252(name, text):
    problem = load_problem(written(text, name, "cp1252"))
    assert (matrices_of(problem), problem.description) == (MATRICES, "Größe")
    assert "Windows-1252" in problem.notices[-1]
    Path(name).write_bytes(text.encode() + "\n# 20 °C".encode("cp1252"))  # a second editor's line
    assert load_problem(name).description == "Größe"


@pytest.mark.parametrize("name", ["p.json", "p.jsonc"])
def test_json_with_comments_and_trailing_commas(name):
    text = """// A "plant
    {"description": "http://x /* y */ # \\" ,]", /* two
    lines */ "A": [[0, 1,], [-2, -3], // rows
    ], "B": [0, 1], "W": 2, # as in Python
    "Q": [1, 4], "R": 3,
    }"""
    problem = load_problem(written(text, name))
    assert (matrices_of(problem), problem.description) == (MATRICES, 'http://x /* y */ # " ,]')
    assert "line 5" in refusal(load_problem, written(text.replace('"Q":', '"Q"'), name))


def test_what_cannot_be_read_is_refused():
    assert "not a number" in refusal(load_problem, written(TOML + 'X0 = "5µ"', encoding="cp1252"))
    assert "curly" in refusal(load_problem, written(TOML.replace('"', "“")))
    assert "given twice" in refusal(load_problem, written('{"A": 1, "A": 2}', "p.json"))
    assert "did you mean 'pendulum'" in refusal(load_problem, "pendulam")
    assert "No such file" in refusal(load_problem, "absent.mat")
    assert "cannot be read" in refusal(load_problem, ".")


def test_options_fill_gaps_and_assumptions_are_told():
    problem = load_problem(written("A = 2\nB = 1\nQ = 5\nC = 1"), Q=7, dt=0.5)
    assert (problem.Q.item(), problem.dt, problem.C) == (7, 0.5, None)
    assert [notice[:15] for notice in problem.notices[:2]] == ["W was not given", "R was not given"]
    assert "full state is being measured" in problem.notices[2]


def test_what_may_not_mean_what_it_seems_gets_a_notice(design_file):
    assert "assumed discrete" in load_problem(written(TOML)).notices[0]
    assert "assumed discrete" in load_problem(written(TOML.replace("-3", "0.5"))).notices[0]
    assert load_problem(written(TOML + 'time = "discrete"')).notices == []
    assert "not its matrices" in load_problem("pendulum", dt=0.02).notices[0]
    assert load_problem("spring", dt=0.02).notices == []
    assert "not its matrices" in load_problem(design_file("spring"), dt=0.02).notices[0]
    assert "per sample" in load_problem(design_file("spring"), W=1).notices[0]
    assert "sampled plant" in refusal(load_problem, design_file("spring"), time="continuous")
    assert "TOML, JSON, .mat or .npz" in refusal(load_problem, written("A = [1]", "plant.m"))


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_an_example_written_out_is_the_same_problem(name):
    if name == "mujoco":
        require_module("mujoco", "mujoco")
    problem = load_problem(written(example_file(name)))
    assert (matrices_of(problem), problem.notices) == (matrices_of(load_problem(name)), [])


@given(st.integers(2, 4), st.integers(1, 4), st.sampled_from([" ", ", ", "\t"]), st.data())
def test_matlab_notation_is_read_exactly(rows, columns, gap, data):
    row = st.lists(st.floats(-1e100, 1e100), min_size=columns, max_size=columns)
    matrix = data.draw(st.lists(row, min_size=rows, max_size=rows))
    text = "[" + "; ".join(gap.join(map(repr, row)) for row in matrix) + "]"
    assert numbers("A", text).tolist() == matrix


anything = st.recursive(
    st.one_of(st.none(), st.booleans(), st.floats(), st.integers(), st.text("[]01;,. e-'")),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab"), inner, max_size=1),
    max_leaves=6,
)


@given(
    st.sampled_from(
        ["A", "B", "W", "R", "N", "G", "E", "X0", "C", "V", "dt", "time", "name", "input_names"]
    ),
    st.lists(anything, min_size=5, max_size=5),
)
def test_any_value_is_loaded_or_refused(key, values):
    for value in values:
        try:
            problem = load_problem(written(json.dumps(json.loads(JSON) | {key: value}), "p.json"))
        except InputError as error:
            assert str(error).startswith("p.json: ")
        else:
            assert all(np.isfinite(matrix).all() for matrix in matrices_of(problem))


@given(st.integers(0, len(TOML)), st.binary(max_size=6))
def test_a_damaged_file_is_loaded_or_refused(place, noise):
    Path("plant.toml").write_bytes(TOML.encode()[:place] + noise + TOML.encode()[place + 1 :])
    try:
        assert load_problem("plant.toml").A.ndim == 2
    except InputError as error:
        assert str(error).startswith("plant.toml: ")
