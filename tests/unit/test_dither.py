import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lqglink_common.dither import draw_dither, is_dropped, philox


def dither(seed, sample, rank):
    values = np.zeros(rank)
    draw_dither(values, seed, sample)
    return values


def test_philox_gives_its_published_test_vector():
    words = " ".join(f"{word:016x}" for word in philox(0, 0, 0, 0))
    assert words == "16554d9eca36314c db20fe9d672d0fdc d7e772cee186176b 7e68b68aec7ba23b"


@given(st.integers(0, 2**63 - 1), st.integers(0, 2**53), st.integers(0, 10))
def test_dither_follows_its_documented_definition(seed, sample, component):
    # NumPy's Philox adds one to the counter before its first block.
    counter = (sample + (component // 4 << 64) - 1) % 2**256
    word = int(np.random.Philox(key=seed, counter=counter).random_raw(4)[component % 4])
    assert dither(seed, sample, 11)[component] == (word >> 11) * 2.0**-53 - 0.5


def test_dither_is_uniform_and_uncorrelated():
    values = np.array([dither(7, sample, 6) for sample in range(20_000)])
    assert stats.kstest(values.ravel(), stats.uniform(-0.5).cdf).pvalue > 0.01
    correlations = np.corrcoef(np.hstack([values[1:], values[:-1]]).T) - np.eye(12)
    assert abs(correlations).max() < 0.03


def test_losses_have_their_probability_and_ignore_the_dither():
    lost = np.array([is_dropped(7, 0.2, packet) for packet in range(20_000)])
    values = np.array([dither(7, sample, 1)[0] for sample in range(20_000)])
    assert abs(lost.mean() - 0.2) < 0.01
    assert abs(np.corrcoef(lost, values)[0, 1]) < 0.03
