"""Problems from MATLAB, Octave and NumPy, among other variables."""

import json
import random
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.io import savemat

from commands import invoke
from lqglink import InputError, Problem, load_problem
from savers import Model, save_octave_text, save_version_5, save_version_7, save_version_7_3
from support import SAMPLES, refusal

A, B = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.0], [1.0]])
PLANT = {"A": A, "B": B, "W": 2.0, "Q": np.diag([200, 100]).astype(np.uint8), "R": np.int16(3)}


def assert_is_the_plant(problem):
    expected = [A.tolist(), B.tolist(), [[2, 0], [0, 2]], [[200, 0], [0, 100]], [[3]]]
    assert [getattr(problem, key).tolist() for key in "ABWQR"] == expected


def read(save, variables, **options):
    save("plant.mat", variables)
    return load_problem("plant.mat", **options)


every_format = pytest.mark.parametrize(
    "save",
    [save_version_5, save_version_7, save_version_7_3, save_octave_text],
    ids=["5", "7", "7.3", "octave"],
)


@every_format
@pytest.mark.parametrize(
    "variables",
    [
        PLANT | {"log": np.zeros((2000, 3)), "time": np.arange(500.0), "r": np.ones(9), "n": "hi"},
        {"sys": PLANT, "options": {"tolerance": 1e-3}, "count": 7},
        PLANT | {"A": sparse.csc_array(A), "B": sparse.csc_array(B)},
        {key.lower(): value for key, value in PLANT.items()},
        {"a": 2.0, "b": 0.1, "r": 5.0, "v": 12.0, "sys": PLANT},
        PLANT
        | {"N": 1000.0, "G": 9.81, "E": np.linalg.eigvals(A)[:, None], "D": np.ones((300, 1))},
        PLANT | {"V": np.linalg.eig(A)[1], "E": np.diag(np.linalg.eig(A)[0])},
        PLANT | {"C": Model("pid"), "V": {"bus": 12.0}, "X0": ["a", "b"], "ts": np.arange(900.0)},
    ],
    ids=["among others", "struct", "sparse", "lower case", "scalars", "letters", "eig", "odd"],
)
def test_matlab_files(save, variables):
    save("plant.mat", variables)
    assert_is_the_plant(load_problem("plant.mat"))


@every_format
def test_a_matlab_file_can_say_that_it_is_continuous(save):
    expected = linalg.expm(0.1 * A)
    for marks in ({"time": "continuous"}, {"Ts": 0.0}):
        save("plant.mat", PLANT | marks)
        assert pytest.approx(expected) == load_problem("plant.mat", dt=0.1).A
    save("plant.mat", PLANT)
    assert "assumed discrete" in load_problem("plant.mat").notices[0]


@every_format
def test_matlab_files_without_one_plant_are_refused(save):
    save("plant.mat", {"first": PLANT, "second": PLANT})
    assert "first, second each hold a plant" in refusal(load_problem, "plant.mat")
    save("plant.mat", {"gain": 1.0})
    assert "holds gain" in refusal(load_problem, "plant.mat")


@every_format
def test_an_object_is_never_read_as_numbers(save):
    for strays in ({}, {"a": 2.0, "b": 0.1}):
        assert "ssdata(sys)" in refusal(read, save, {"sys": Model("ss")} | strays)
    assert load_problem("plant.mat", use="A=a").A.item() == 2
    problem = read(save, {"A": np.eye(6) / 2, "B": np.ones((6, 1)), "W": Model("tf")})
    assert problem.W.tolist() == np.eye(6).tolist()
    assert "W, which is an object of class tf" in problem.notices[-1]
    assert "object of class tf" in refusal(load_problem, "plant.mat", use="W=W")
    assert "A is complex" in refusal(read, save, PLANT | {"A": sparse.csc_array(1j * A)})


@every_format
def test_names_load_alike(save):
    names = {"state_names": ["angle θ", "rate"], "input_names": "torque", "description": "A rig"}
    problem = read(save, PLANT | names)
    assert (problem.state_names, problem.input_names) == (("angle θ", "rate"), ("torque",))
    assert problem.description == "A rig"


@every_format
def test_n_g_and_e_are_taken_where_they_fit_and_named_where_not(save):
    extras = {
        "N": np.array([[0.5], [1.0]]),
        "G": np.array([[1.0], [2.0]]),
        "E": np.diag([2.0, 4.0]),
    }
    problem, expected = read(save, PLANT | extras), Problem(**PLANT | extras)
    for key in "ABWN":
        assert getattr(problem, key).tolist() == getattr(expected, key).tolist()
    assert "N (cross weight), G (noise input), E (descriptor)" in problem.notices[-1]
    assert_is_the_plant(load_problem("plant.mat", ignore="N, G,E"))
    notice = read(save, PLANT | {"N": 1000.0, "G": 9.81, "E": 2e11}).notices[-1]
    assert all(f"{key}, which does not look like" in notice for key in extras)
    assert load_problem("plant.mat", use={"E": "E"}).B[1] == 1 / 2e11


@every_format
@pytest.mark.parametrize(
    "strays",
    [
        {"E": np.diag([1.0, 0.0]), "N": np.array([[500.0], [1.0]]), "e": np.diag([2.0, 3.0])},
        {"G": np.eye(2) + A, "H": B},
        {"F": np.eye(2) + A, "G": B},
        {"dt": 0.1, "ts": 0.0},
    ],
)
def test_strays_of_the_right_shape_leave_the_plant_as_it_is(save, strays):
    assert_is_the_plant(read(save, PLANT | strays))


@every_format
def test_a_plant_of_one_state_and_weights_beside_a_struct(save):
    assert read(save, {"A": 2.0, "B": 0.1, "fit": {"a": 3.0, "b": 4.0}}).A.item() == 2
    assert read(save, {"p": {"A": A, "B": B}, "r": 3.0}).R.item() == 3
    assert_is_the_plant(read(save, {"A": -A, "B": -B, "p": PLANT}, ignore="A,B"))
    assert_is_the_plant(read(save, PLANT | {"Ad": A, "Ts": 0.0, "dt": 0.1}, use="A=Ad"))
    assert "--ignore" in refusal(read, save, PLANT | {"time": "12:30"})


@every_format
def test_use_and_ignore(save):
    sampled = {"Ad": A, "Bd": B}
    assert "--use A=Ad,B=Bd" in refusal(read, save, sampled)
    assert "--use A=Ad,B=Bd" in read(save, PLANT | sampled | {"A": -A, "B": -B}).notices[-1]
    assert_is_the_plant(load_problem("plant.mat", use=" A = Ad, b=Bd"))
    assert "did you mean 'Ad'" in refusal(load_problem, "plant.mat", use="A=AD")
    assert "did you mean 'Bd'" in refusal(load_problem, "plant.mat", ignore=["BD"])
    assert "unknown key" in refusal(load_problem, "plant.mat", use="Z=Ad")
    for use in ("Ad", "A=Ad,A=Bd", ["A"], {"A": 1}):
        assert "such as A=Ad" in refusal(load_problem, "plant.mat", use=use)
    assert ".mat or .npz" in refusal(load_problem, "pendulum", ignore="W")

    assert "--use W=Q,V=R" in read(save, {"A": A, "B": B, "Q": 5.0, "R": 7.0}).notices[-1]
    problem = load_problem("plant.mat", use="W=Q,V=R")
    assert [getattr(problem, key)[0, 0] for key in "WVQR"] == [5, 7, 1, 1]

    assert "--use A=first.A" in refusal(read, save, {"first": PLANT | {"R": 9.0}, "second": PLANT})
    for choice in ({"use": "A=second.A"}, {"ignore": "first"}):
        assert_is_the_plant(load_problem("plant.mat", **choice))


@every_format
@pytest.mark.parametrize(
    "strays", [{"V": np.triu(np.ones((2, 2)))}, {"V": 12.0, "D": 1.0}, {"V": np.ones((1, 999))}]
)
def test_a_stray_that_blocks_the_load_is_named_with_the_way_out(save, strays):
    assert "--ignore V leaves it out, and --use V=NAME" in refusal(read, save, PLANT | strays)
    assert_is_the_plant(load_problem("plant.mat", ignore="V"))


@every_format
def test_sample_times(save):
    assert pytest.approx(linalg.expm(0.1 * A)) == read(save, PLANT | {"Ts": 0.0, "dt": 0.1}).A
    problem = read(save, PLANT | {"Ts": 0.5, "dt": 0.1})
    assert problem.dt == 0.1
    assert "Ts = 0.5, a second sample time (--use dt=Ts)" in problem.notices[-1]
    assert load_problem("plant.mat", use="dt=Ts").dt == 0.5
    assert read(save, {"dt": 0.1, "sys": PLANT | {"Ts": 0.5}}).dt == 0.5
    assert "assumed discrete" not in str(read(save, PLANT | {"Ts": -1.0}).notices)


def test_the_command_says_once_on_standard_error_what_it_read():
    save_version_7("plant.mat", PLANT | {"B": 0.1, "V": 12.0, "Ad": A / 9})
    done = invoke("design plant.mat --ignore V --use A=Ad --json")
    (line,) = [line for line in done.stderr.splitlines() if "Read" in line]
    assert "Ad (A), B, W (process noise)" in line
    assert "B is one number" in line
    assert json.loads(done.stdout)["inputs"] == 2


@pytest.mark.parametrize("save", [save_version_7, save_version_7_3])
@pytest.mark.slow
def test_logs_beside_the_plant_or_within_its_struct_are_not_loaded(save):
    log = np.zeros((4_000_000, 1))
    save("plant.mat", {"log": log, "other": {"log": log}, "sys": {"log": log} | PLANT, "time": log})
    load_problem("plant.mat")  # so that imports do not count
    tracemalloc.start()
    try:
        assert_is_the_plant(load_problem("plant.mat"))
        assert tracemalloc.get_traced_memory()[1] < log.nbytes / 4
    finally:
        tracemalloc.stop()


def test_older_and_other_layouts():
    savemat("plant.mat", {key: np.float64(value) for key, value in PLANT.items()}, format="4")
    assert_is_the_plant(load_problem("plant.mat"))
    save_octave_text("octave-workspace", PLANT | {"note": "two\n# name: A\nlines"})
    assert_is_the_plant(load_problem("octave-workspace"))
    Path("plant.mat").write_bytes(b"Octave-1-L\0")
    assert "save -v7" in refusal(load_problem, "plant.mat")


@pytest.mark.parametrize("name", ["text", "hdf5", "v7"])
def test_files_that_octave_wrote(name):
    path = SAMPLES / f"octave-{name}.mat"
    assert_is_the_plant(problem := load_problem(path))
    assert (problem.description, problem.state_names) == ("A rig", ("x1", "x2"))
    assert load_problem(path, use="B=counts").B.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_npz():
    np.savez("plant.npz", **PLANT, description="mine", unused=np.array([{}]))
    problem = load_problem("plant.npz")
    assert_is_the_plant(problem)
    assert problem.description == "mine"


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_npz_is_never_unpickled():
    np.savez("plant.npz", **PLANT | {"A": np.array([Trap()])})
    assert "never loaded" in refusal(load_problem, "plant.npz")
    assert not Path("sprung").exists()


@pytest.mark.parametrize("name", ["five.mat", "packed.mat", "seven.mat", "octave.mat", "plant.npz"])
def test_cut_files_are_refused(name):
    savemat("five.mat", PLANT)
    save_version_7("packed.mat", {"sys": PLANT})
    save_octave_text("octave.mat", PLANT)
    save_version_7_3("seven.mat", PLANT)
    np.savez("plant.npz", **PLANT)
    content = Path(name).read_bytes()
    for size in [0, *random.Random(0).sample(range(len(content)), 30)]:
        Path(name).write_bytes(content[:size])
        try:
            assert load_problem(name).A.tolist() == A.tolist()
        except InputError as error:
            assert str(error).startswith(name)
