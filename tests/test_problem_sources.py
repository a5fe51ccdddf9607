"""Problems from MATLAB, NumPy and Python, and how they are sampled."""

import random
from pathlib import Path

import control
import h5py
import numpy as np
import pytest
from scipy import integrate, linalg, signal, sparse
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from lqglink import InputError, Problem, load_problem
from support import refusal

A, B = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.0], [1.0]])
PLANT = {"A": A, "B": B, "W": 2.0, "Q": np.diag([200, 100]).astype(np.uint8), "R": np.int16(3)}


def assert_is_the_plant(problem):
    expected = [A.tolist(), B.tolist(), [[2, 0], [0, 2]], [[200, 0], [0, 100]], [[3]]]
    assert [getattr(problem, key).tolist() for key in "ABWQR"] == expected


def save_version_7_3(path, variables):
    """The layout that MATLAB uses: HDF5 after a 512-byte block, with every array transposed."""

    def add(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            for field in value:
                add(struct, field, value[field])
        elif sparse.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
        elif isinstance(value, str):
            group[name] = np.frombuffer(value.encode("utf-16-le"), np.uint16)[:, None]
            group[name].attrs["MATLAB_class"] = np.bytes_("char")
        else:
            group[name] = np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


both_versions = pytest.mark.parametrize("save", [savemat, save_version_7_3])


@both_versions
@pytest.mark.parametrize(
    "variables",
    [
        PLANT | {"log": np.zeros((2000, 3)), "time": np.arange(500.0), "r": np.ones(9), "n": "hi"},
        {"sys": PLANT, "options": {"tolerance": 1e-3}, "count": 7},
        PLANT | {"A": sparse.csc_array(A), "B": sparse.csc_array(B)},
        {key.lower(): value for key, value in PLANT.items()},
    ],
    ids=["among others", "struct", "sparse", "lower case"],
)
def test_matlab_files(save, variables):
    save("plant.mat", variables)
    assert_is_the_plant(load_problem("plant.mat"))


@both_versions
def test_a_matlab_file_can_say_that_it_is_continuous(save):
    expected = linalg.expm(0.1 * A)
    for marks in ({"time": "continuous"}, {"Ts": 0.0}):
        save("plant.mat", PLANT | marks)
        assert pytest.approx(expected) == load_problem("plant.mat", dt=0.1).A
    save("plant.mat", PLANT)
    assert "assumed discrete" in load_problem("plant.mat").notices[0]


@both_versions
def test_matlab_files_without_one_plant_are_refused(save):
    save("plant.mat", {"first": PLANT, "second": PLANT})
    assert "first, second each hold a plant" in refusal(load_problem, "plant.mat")
    save("plant.mat", {"gain": 1.0})
    assert "holds gain" in refusal(load_problem, "plant.mat")


def test_an_ss_object_gets_advice():
    savemat("old.mat", {"sys": MatlabObject(np.zeros((1, 1), [("a", object)]), "ss")})
    save_version_7_3("new.mat", {"sys": np.arange(6, dtype=np.uint32), "#subsystem#": {}})
    for name in ("old.mat", "new.mat"):
        assert "ssdata(sys)" in refusal(load_problem, name)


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


@pytest.mark.parametrize("name", ["five.mat", "seven.mat", "plant.npz"])
def test_cut_files_are_refused(name):
    savemat("five.mat", PLANT)
    save_version_7_3("seven.mat", PLANT)
    np.savez("plant.npz", **PLANT)
    content = Path(name).read_bytes()
    for size in [0, *random.Random(0).sample(range(len(content)), 30)]:
        Path(name).write_bytes(content[:size])
        try:
            assert load_problem(name).A.tolist() == A.tolist()
        except InputError as error:
            assert str(error).startswith(name)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_objects(make):
    system = A, B, [[1, 0]], [[0]]
    discrete = load_problem(make(*system, dt=0.1))
    assert (discrete.A.tolist(), discrete.dt, discrete.C) == (A.tolist(), 0.1, None)
    sampled = load_problem(make(*system), dt=0.1, V=2)
    expected = signal.cont2discrete(tuple(map(np.array, system)), 0.1)
    assert np.hstack([sampled.A, sampled.B]) == pytest.approx(np.hstack(expected[:2]))
    assert (sampled.C.tolist(), sampled.V.item()) == ([[1, 0]], 20)
    assert "needs dt" in refusal(load_problem, make(*system))


def test_other_objects_are_refused():
    assert "TransferFunction" in refusal(load_problem, control.tf([1], [1, 1]))


def test_sampled_noise_is_the_integral():
    W = np.array([[2.0, 0.5], [0.5, 1.0]])
    expected, _ = integrate.quad_vec(lambda s: linalg.expm(A * s) @ W @ linalg.expm(A.T * s), 0, 2)
    assert pytest.approx(expected) == Problem(A, B, W, time="continuous", dt=2).W


def test_a_stiff_plant_is_sampled_without_overflow():
    problem = Problem(np.diag([-1e9, -1.0]), [1, 1], 1, time="continuous", dt=1)
    assert np.diag(problem.W) == pytest.approx([0.5e-9, (1 - np.exp(-2)) / 2], rel=1e-6)
    assert problem.B.ravel() == pytest.approx([1e-9, 1 - np.exp(-1)], rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_round_off_in_a_weight_is_forgiven(dtype):
    vector = np.array([0.1, 0.7], dtype)
    weight = np.outer(vector, vector) + np.finfo(dtype).eps * np.array([[-0.01, 0.1], [0, -0.4]])
    Q = Problem(A, B, Q=weight).Q
    assert (Q == Q.T).all()
    assert np.linalg.eigvalsh(Q)[0] > -1e-15
    assert pytest.approx(weight, rel=1e-4) == Q
