import csv
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqglink import AdaptiveCoder
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.envelope import shell_number, shell_vector
from lqglink_common.coders.markov import MarkovCoder
from lqglink_common.coders.registry import make_coder
from support import REFERENCE_DATA, needs_reference_data, refusal


@needs_reference_data
def test_adaptive_gives_every_length_of_the_authors_run():
    with (REFERENCE_DATA / "authors_run.csv").open() as file:
        rows = [list(map(int, row)) for row in list(csv.reader(file))[1:]]
    sender, receiver = (AdaptiveCoder(cutoffs=[1023, 15, 3, 3]) for _ in range(2))
    assert len(rows) == 10_000
    for *symbols, bits in rows:
        word = sender.encode(symbols)
        assert (len(word), receiver.decode(word)) == (bits, symbols)


@pytest.mark.parametrize(
    ("is_sorted", "symbol", "bits"),
    [
        # Four equal counts. 0 wraps to 1, which holds [1/4, 2/4); plain SFE sends its midpoint.
        (True, 0, "01"),
        (False, 0, "011"),
        (True, -1, "11"),
        # 8 wraps to 16, past the cutoff: the escape, then the Elias omega code of 16.
        (True, 8, "00" + "10100100000"),
    ],
)
def test_first_codewords_worked_by_hand(is_sorted, symbol, bits):
    assert str(AdaptiveCoder([3], sorted=is_sorted).encode([symbol])) == bits


def test_plain_sfe_is_one_bit_longer_than_sorted():
    plain, ordered = AdaptiveCoder([7, 3], sorted=False), AdaptiveCoder([7, 3])
    for vector in np.random.default_rng(0).integers(-4, 5, (500, 2)):
        assert len(plain.encode(vector)) == len(ordered.encode(vector)) + 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"cutoffs": [0]}, "each cutoff"),
        ({"cutoffs": [2.5]}, "each cutoff"),
        ({"cutoffs": 5}, "list"),
        ({"cutoffs": [3], "precision": 16}, "32 or 64"),
        ({"cutoffs": [8191, 3, 3, 3], "precision": 32}, "65,535"),
        ({"cutoffs": [9999] * 4}, "16,777,216"),
    ],
)
def test_impossible_settings_are_refused(arguments, words):
    assert words in refusal(AdaptiveCoder, **arguments)


def test_markov_learns_that_one_component_follows_another():
    coder = MarkovCoder([9, 9])
    values = np.random.default_rng(0).integers(-3, 5, 4000).tolist()
    lengths = [len(coder.encode([value, value])) for value in values]
    # Eight values take 3 bits, and coding the copy alone would take 3 more.
    assert np.mean(lengths[2000:]) < 5


@pytest.mark.parametrize("width", [1, 2, 3])
def test_shells_number_each_cube_before_the_next(width):
    cube = sorted(itertools.product(range(-3, 4), repeat=width), key=shell_number)
    assert [shell_number(vector) for vector in cube] == list(range(1, 7**width + 1))
    norms = [max(map(abs, vector)) for vector in cube]
    assert norms == sorted(norms)


@given(st.lists(st.integers(-(2**62), 2**62), min_size=1, max_size=6))
def test_shell_numbers_can_be_undone(vector):
    assert shell_vector(shell_number(vector), len(vector)) == vector


@pytest.mark.parametrize("width", [1, 3])
def test_envelope_comes_within_two_bits_of_the_entropy(width):
    coder = make_coder(np.ones(width), CoderSettings("envelope"))
    vectors = np.random.default_rng(0).integers(-1, 2, (4000, width))
    lengths = [len(coder.encode(vector)) for vector in vectors]
    assert 0 < np.mean(lengths[2000:]) - width * np.log2(3) < 2
