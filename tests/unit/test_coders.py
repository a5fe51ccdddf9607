"""What every coder must do. A newly registered coder is tested here with no change."""

import copy
import itertools
import json

import hypothesis
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqglink import InputError, ProtocolError
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import CODERS, make_coder
from support import SAMPLES

VARIANTS = {name: CoderSettings(name) for name in CODERS} | {
    "adaptive-plain": CoderSettings("adaptive", sorted=False),
    "adaptive-32": CoderSettings("adaptive", precision=32),
    "markov-32": CoderSettings("markov", precision=32),
}
every_coder = pytest.mark.parametrize("settings", VARIANTS.values(), ids=VARIANTS)

symbol = st.one_of(
    st.integers(-4, 4), st.integers(-(2**62), 2**62), st.sampled_from([2**62, -(2**62)])
)
sigmas = st.lists(st.sampled_from([0.01, 0.3, 1.0, 2.5, 40.0]), min_size=1, max_size=3)


@st.composite
def streams(draw):
    deviations = draw(sigmas)
    size = {"min_size": len(deviations), "max_size": len(deviations)}
    sample = st.tuples(st.lists(symbol, **size), st.lists(st.floats(-0.5, 0.5), **size))
    return np.array(deviations), draw(st.lists(sample, min_size=1, max_size=20))


def pair(deviations, settings):
    sender = make_coder(np.array(deviations), settings)
    return sender, copy.deepcopy(sender)


def assert_prefix_free(coder, vectors, dither):
    words = sorted(str(copy.deepcopy(coder).encode(vector, dither)) for vector in vectors)
    assert not any(after.startswith(before) for before, after in itertools.pairwise(words))


@every_coder
@given(streams())
def test_every_vector_comes_back(settings, stream):
    deviations, samples = stream
    sender, receiver = pair(deviations, settings)
    for vector, dither in samples:
        word = sender.encode(vector, dither)
        assert len(bytes(word)) == (len(word) + 7) // 8
        assert receiver.decode(bytes(word), dither) == vector
    assert sender.fingerprint() == receiver.fingerprint()


@every_coder
@hypothesis.settings(max_examples=15)
@given(st.lists(st.tuples(symbol, symbol), max_size=12), st.floats(-0.5, 0.5), st.data())
def test_no_codeword_begins_another(settings, history, dither, data):
    coder = make_coder(np.array([0.6, 0.1]), settings)
    for vector in history:
        coder.encode(vector)
    far = data.draw(st.sets(st.tuples(symbol, symbol), max_size=6))
    near = set(itertools.product(range(-3, 4), range(-1, 2)))
    assert_prefix_free(coder, {*history, *far, *near}, [dither, -dither])


@pytest.mark.parametrize("name", ["adaptive", "markov"])
def test_round_trip_and_prefix_freeness_hold_across_a_rescale(name):
    sender, receiver = pair([1.5], CoderSettings(name, cutoffs=(7,), precision=32))
    values = np.random.default_rng(0).normal(0, 1.5, 66_000).round().astype(int).tolist()
    totals = []
    for step, value in enumerate(values):
        assert receiver.decode(sender.encode([value])) == [value]
        if 65_520 < step < 65_535:
            assert_prefix_free(sender, [[value] for value in range(-9, 10)], None)
            totals.append(int(sender.model.counts.seen.sum()) + 8)
    assert max(totals) == 2**16 - 1
    assert min(totals) < 2**15 + 10


@every_coder
@given(st.lists(st.binary(max_size=40), max_size=10))
def test_random_bytes_are_refused_or_decode(settings, frames):
    coder = make_coder(np.array([2.5, 0.3]), settings)
    for frame in frames:
        try:
            assert all(abs(value) <= 2**62 for value in coder.decode(frame))
        except ProtocolError:
            coder.reset()


@every_coder
@given(st.tuples(symbol, symbol))
def test_a_cut_or_lengthened_codeword_is_refused(settings, vector):
    sender, receiver = pair([2.5, 0.3], settings)
    data = bytes(sender.encode(vector))
    for frame in [data[:size] for size in range(len(data))] + [data + b"\0"]:
        with pytest.raises(ProtocolError):
            copy.deepcopy(receiver).decode(frame)


@every_coder
def test_a_refused_frame_leaves_the_model_as_it_was(settings):
    sender, receiver = pair([2.5, 0.3], settings)
    for vector in ([1, 0], [1, 0], [2**40, -1], [0, 0], [1, 0]):
        data = bytes(sender.encode(vector))
        for damaged in (data[:-1], data + b"\0"):
            with pytest.raises(ProtocolError):
                receiver.decode(damaged)
        assert receiver.decode(data) == vector
    assert receiver.encode([1, 0]) == sender.encode([1, 0])


@every_coder
def test_reset_forgets_everything(settings):
    used, fresh = pair([2.5, 0.3], settings)
    for value in range(50):
        used.encode([value % 3, 0])
    used.reset()
    assert [used.encode([v, 0]) for v in (2, 1, 2)] == [fresh.encode([v, 0]) for v in (2, 1, 2)]


@pytest.mark.parametrize("name", VARIANTS)
def test_the_bits_are_those_of_protocol_version_1(name):
    pinned = json.loads((SAMPLES / "codewords-v1.json").read_text())
    coder = make_coder(np.array(pinned["sigmas"]), VARIANTS[name])
    assert coder.fingerprint() == pinned["coders"][name]["tables"]
    words = [str(coder.encode(vector, dither)) for vector, dither in pinned["samples"]]
    assert words == pinned["coders"][name]["codewords"]


@every_coder
@pytest.mark.parametrize("vector", [[1], [1, 2, 3], [0.5, 0], [2**62 + 1, 0], "ab", None])
def test_what_is_no_vector_of_symbols_is_refused(settings, vector):
    with pytest.raises(InputError):
        make_coder(np.array([1.0, 1.0]), settings).encode(vector)
