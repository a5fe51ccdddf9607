import csv

import pytest

import lqglink
from support import REFERENCE_DATA, needs_reference_data

pytestmark = needs_reference_data


# The table has 218090.6, which carries the round-off of a badly scaled Riccati equation. This
# value comes from sampling the plant and solving that equation in 400-bit arithmetic.
EXACT_MIN_COST = {"plants/carex_b767_flutter.json": 218089.8646447265}


def expected_values():
    yield "dynamicalSys.mat", 2020.8152, 5.35352, 1, 1e-3
    yield "plants/pvtol.json", 0.355103, 0.951, None, 5e-3
    if REFERENCE_DATA.is_dir():
        with (REFERENCE_DATA / "plants" / "expected.csv").open() as file:
            for row in csv.DictReader(file):
                figures = float(row["min_cost"]), float(row["lower_bound_bits"]), int(row["rank"])
                yield f"plants/{row['file']}", *figures, 1e-3


@pytest.mark.parametrize(("name", "min_cost", "bits", "rank", "tolerance"), list(expected_values()))
@pytest.mark.slow
def test_design_and_simulation(name, min_cost, bits, rank, tolerance):
    design = lqglink.solve(lqglink.load_problem(REFERENCE_DATA / name))
    assert design.min_cost == pytest.approx(EXACT_MIN_COST.get(name, min_cost), rel=1e-6, abs=5e-7)
    assert design.lower_bound_bits == pytest.approx(bits, abs=tolerance)
    assert rank in (None, design.rank)
    result = lqglink.simulate(design, 200_000)
    assert design.predicted_cost <= design.target_cost
    assert design.rank == 0 or design.predicted_cost == pytest.approx(design.target_cost)
    error = result.excess_cost - (design.predicted_cost - design.min_cost)
    assert abs(error) < 2 * result.excess_cost_ci


@pytest.mark.parametrize(
    ("cost", "bits"),
    [
        (359.72867, 1.50804),
        (356.523167, 3.19330),
        (356.2026167, 5.23220),
        (356.17056167, 7.85293),
        (356.167356167, 10.80831),
    ],
)
def test_the_rates_that_the_authors_got_from_mosek(cost, bits):
    design = lqglink.solve(lqglink.load_problem(REFERENCE_DATA / "authors_plant.json"), cost=cost)
    assert design.min_cost == pytest.approx(356.166932, rel=1e-6)
    assert design.lower_bound_bits == pytest.approx(bits, abs=1e-3)


@pytest.mark.parametrize(
    ("cost", "bound", "rank", "most"),
    [(31.7, 11.0738, 4, 12.30), (33, 6.1727, 3, 7.12), (40, 3.2719, 2, 3.90), (80, 1.6031, 1, 2.0)],
)
def test_bitrates_on_the_four_input_plant(cost, bound, rank, most):
    problem = lqglink.load_problem(REFERENCE_DATA / "tanaka_SDP_sys.mat")
    result = lqglink.simulate(lqglink.solve(problem, cost=cost), 400_000)
    assert result.min_cost == pytest.approx(31.483342, rel=1e-6)
    assert (result.lower_bound_bits, result.rank) == (pytest.approx(bound, abs=1e-3), rank)
    assert result.bits_per_sample <= most
    assert result.excess_cost <= 1.02 * (cost - result.min_cost)
