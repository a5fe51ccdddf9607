"""Inputs of the kinds that people report, against right values from SciPy."""

import pytest

from lqglink import InputError, load_problem, solve
from lqglink.problems.workspaces.formats import open_workspace
from lqglink.synthesis.candidates import predicted_bits
from support import REFERENCE_DATA, needs_reference_data, refusal

pytestmark = needs_reference_data

CASES = REFERENCE_DATA / "cases"
BASE, SAMPLED = ([-1.8758, -0.9082], 0.272363), ([-6.9602, -3.9412], None)
UNKNOWN = None, None


@pytest.mark.parametrize(
    ("name", "options", "right", "said"),
    [
        pytest.param(
            "CDplayer.mat",
            {"time": "continuous", "dt": 1e-4},
            (None, 42.796869),
            "Read A, B",
            marks=pytest.mark.slow,
        ),
        ("quiet_integrator.toml", {}, (None, 1.146484), ""),
        ("unweighted_unstable.toml", {}, ([-0.5058, -0.1265], 3.053371), ""),
        ("struct_and_scalars.mat", {}, BASE, "Left alone: the loose a and b"),
        ("cross_term.mat", {}, ([-1.9855, -0.9536], 0.248079), "N (cross weight)"),
        ("descriptor.mat", {}, ([-0.0646, -0.6498], 0.069887), "E (descriptor)"),
        ("noise_input.mat", {}, (None, 0.021348), "G (noise input)"),
        ("volts.mat", {}, UNKNOWN, "V (measurement noise)"),
        ("volts.mat", {"ignore": "V"}, BASE, ""),
        ("friction_b.mat", {}, UNKNOWN, "B is one number"),
        ("kalman_qr.mat", {}, UNKNOWN, "--use W=Q,V=R"),
        ("eig_vd.mat", {}, BASE, "eigenvectors"),
        ("time_vector_ts.mat", {}, BASE, "Left alone: ts"),
        ("ts0_and_dt.mat", {}, SAMPLED, "Ts = 0 (continuous)"),
        ("has_ad_bd.mat", {}, UNKNOWN, "--use A=Ad,B=Bd"),
        ("has_ad_bd.mat", {"use": "A=Ad,B=Bd"}, SAMPLED, ""),
        ("only_ad_bd.mat", {"use": "A=Ad,B=Bd"}, SAMPLED, ""),
        ("unflagged_continuous.toml", {}, UNKNOWN, "assumed discrete"),
        ("octave_default.mat", {}, BASE, ""),
        ("octave_hdf5.mat", {}, BASE, ""),
        ("matlab_expressions.toml", {}, BASE, ""),
        ("rounded_w.toml", {}, UNKNOWN, "four digits"),
    ],
)
def test_right_values(name, options, right, said):
    problem = load_problem(CASES / name, **options)
    design, (K, min_cost) = solve(problem), right
    assert said in " ".join(problem.notices)
    assert K is None or design.K.ravel() == pytest.approx(K, abs=6e-5)
    assert min_cost is None or design.min_cost == pytest.approx(min_cost, abs=6e-7)
    assert design.packet_information_bits < 1.005 * design.lower_bound_bits


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ss_and_scalars.mat", "ssdata(sys)"),
        ("only_ad_bd.mat", "--use A=Ad,B=Bd"),
        ("spaced_thousands.toml", "thousands"),
        ("complex_sparse_v73.mat", "A is complex"),
    ],
)
def test_messages(name, words):
    assert words in refusal(load_problem, CASES / name)


@pytest.mark.slow
def test_the_chains():
    for name, per_second in (("chain34.json", 2.019), ("chain8.json", 3.534)):
        design = solve(load_problem(CASES / name), solver="riccati")
        assert design.rank == 1
        assert per_second - 1e-3 < design.lower_bound_bits / design.model.dt < per_second
    design = solve(load_problem(CASES / "chain34.json"), interval="auto")
    assert predicted_bits(design) / design.model.dt < 3.47


@pytest.mark.slow
def test_both_of_matlabs_versions_read_alike():
    def reading(path, name, value):
        value = value.tolist() if hasattr(value, "tolist") else value
        try:
            return value, load_problem(path, use={"A": name, "B": "double_scalar"}).A.tolist()
        except InputError as error:
            return value, str(error).removeprefix(str(path))

    older, newer = (CASES / f"test_basic_{version}.mat" for version in ("v7", "v73"))
    with open_workspace(older) as first, open_workspace(newer) as second:
        assert len(first.loose) == 52
        for name, load in first.loose.items():
            assert reading(older, name, load()) == reading(newer, name, second.loose[name]()), name
