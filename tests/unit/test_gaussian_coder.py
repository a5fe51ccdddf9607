import numpy as np
import pytest

import lqglink
from lqglink_common.coders.gaussian import GaussianCoder


def test_a_codeword_does_not_depend_on_those_before_it():
    coder = GaussianCoder(np.array([1.3, 0.2]))
    first = coder.encode([2, 0], [0.1, -0.3])
    for value in range(100):
        coder.encode([value, -value])
    assert coder.encode([2, 0], [0.1, -0.3]) == first


def test_the_dither_chooses_the_code():
    coder = GaussianCoder(np.array([0.3]))
    assert len(coder.encode([1], [0.49])) < len(coder.encode([1], [-0.49]))


def test_an_outlier_costs_its_logarithm():
    coder = GaussianCoder(np.array([1.0]))
    for exponent in (5, 10, 20, 40, 62):
        assert exponent < len(coder.encode([2**exponent])) < exponent + 30


@pytest.mark.parametrize(
    "sigmas", [[0.01], [1e6], [5.9] * 7, np.geomspace(1e6, 0.01, 40), [0.05] * 256]
)
def test_any_rank_and_width_gets_small_tables_that_predict_their_length(sigmas):
    sigmas, random = np.array(sigmas), np.random.default_rng(0)
    coder, lengths = GaussianCoder(sigmas), []
    assert sum(array.nbytes for array in coder.model.codes) < 20e6
    for _ in range(400):
        dither = random.uniform(-0.5, 0.5, len(sigmas))
        vector = np.floor(random.normal(0, sigmas) + dither + 0.5).astype(int).tolist()
        word = coder.encode(vector, dither)
        assert coder.decode(word, dither) == vector
        lengths.append(len(word))
    assert np.mean(lengths) == pytest.approx(coder.expected_bits(sigmas), rel=0.05)


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_stay_within_the_promised_distance_of_the_bound(seed):
    random = np.random.default_rng(seed)
    states = int(random.integers(1, 9))
    A = random.normal(size=(states, states))
    A *= random.uniform(0.7, 1.4) / abs(np.linalg.eigvals(A)).max()
    B = random.normal(size=(states, random.integers(1, states + 1)))
    problem, excess = lqglink.Problem(A, B, 1, 1, 1), 10 ** random.uniform(-3, 1.5)
    while (design := lqglink.solve(problem, excess=excess)).lower_bound_bits < 3:
        excess /= 2
    result = lqglink.simulate(design, 100_000, seed)
    assert result.bits_per_sample <= design.lower_bound_bits + 0.31 * design.rank + 0.1
    assert result.excess_cost == pytest.approx(design.target_cost - design.min_cost, rel=0.02)
