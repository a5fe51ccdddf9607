"""Matrices in strings."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqglink import InputError, Problem
from lqglink.problems.matrices import numbers, of_size, with_states_along
from support import refusal


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.01*eye(2)", [[0.01, 0], [0, 0.01]]),
        ("eye(2) / 4 + ones(2, 2)", [[1.25, 1], [1, 1.25]]),
        ("diag([4 1])", [[4, 0], [0, 1]]),
        ("diag([1/2; pi])", [[0.5, 0], [0, math.pi]]),
        ("1e-3 * np.diag([1, 2])", [[1e-3, 0], [0, 2e-3]]),
        ("ones(2)", [[1, 1], [1, 1]]),
        ("np.ones(2)", [1, 1]),
        ("np.zeros((2, 1))", [[0], [0]]),
        ("1/2", [0.5]),
        ("-2^2 + 2**3**2 - 2^-1", [507.5]),
        ("diag([1 2].^2)", [[1, 0], [0, 4]]),
        ("1./[2 4]", [0.5, 0.25]),
        ("[1 -2]", [1, -2]),
        ("[1 - 2]", [-1]),
        ("[1-2, 3 *2 +1]", [-1, 6, 1]),
        ("[(1 -2) -pi/2 sqrt(4)]", [-1, -math.pi / 2, 2]),
        ("[1 2; 3 4]'", [[1, 3], [2, 4]]),
        ("2*[1 2; 3 4].'", [[2, 6], [4, 8]]),
        ("np.array([[1, 2], [3, 4]]).T", [[1, 3], [2, 4]]),
        ("array([[1., 2.],\n       [3., 4.]])", [[1, 2], [3, 4]]),
        ("[1 2]'*[3 4]", [[3, 4], [6, 8]]),
        ("np.array([1, 2]) * np.array([3, 4])", [3, 8]),
        ("[zeros(1) eye(1); -[2 3]]", [[0, 1], [-2, -3]]),
        ("[[1; 2] [3; 4]]", [[1, 3], [2, 4]]),
        ("[[1 2\n 3]\n [4 5\n 6]]", [[1, 2, 3], [4, 5, 6]]),
        ("[\n  [1, 2],\n  [3, 4],\n]", [[1, 2], [3, 4]]),
        ("[1 2 ... and on\n 3; –4 5 6]", [[1, 2, 3], [-4, 5, 6]]),
        ("1 2\n3 4", [[1, 2], [3, 4]]),
        ("1_000", [1000]),
        ("1.0e-03 *\n\n  1  2\n  2  5", [[1e-3, 2e-3], [2e-3, 5e-3]]),
        ("[[0 1] [0 0]; [1 2] [3 4]]", [[0, 1, 0, 0], [1, 2, 3, 4]]),
        ("[[0 1]; [2 3]]", [[0, 1], [2, 3]]),
        ("[[" + "1.0000000 " * 7 + "\n" + "2.0000000 " * 7 + "]]", [[1] * 7, [2] * 7]),
        ("[1 000; ... 2\n, 0 1]", [[1, 0], [0, 1]]),
    ],
)
def test_what_people_type(text, expected):
    assert numbers("A", text).tolist() == expected


def test_entries_of_a_list_may_be_fractions():
    assert numbers("A", [["1/4", "pi"], [0, "-1"]]).tolist() == [[0.25, math.pi], [0, -1]]


@given(st.integers(1, 14), st.integers(1, 25), st.sampled_from([1, 1e3, 1e-9]), st.booleans())
def test_numpys_printing_is_read_with_its_wrapped_rows(rows, columns, scale, is_repr):
    matrix = scale * np.random.default_rng(rows).normal(size=(rows, columns))
    show, close = repr if is_repr else str, {"rel": 1e-7, "abs": 1e-8 * scale}
    if rows > 1:
        assert numbers("A", show(matrix)) == pytest.approx(matrix, **close)
    row = pytest.approx(matrix[:1], **close)
    assert with_states_along(1, "C", show(matrix[:1]), columns) == row
    assert np.diag(of_size("Q", show(matrix[0]), columns))[None] == row


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("10 000", "mark between thousands"),
        ("[1,000,000]", "mark between thousands"),
        ("12\u202f500", "mark between thousands"),
        (str(np.ones((40, 40))), "left entries out"),
        (repr(np.random.default_rng(0).normal(size=(40, 40))), "left entries out"),
        (str(np.ones((250, 5))), "left entries out"),
        ("eye(257)", "limit is 256"),
        ("zeros(1e9, 1e9)", "limit is 256"),
        ("[ones(200) ones(200)]", "limit is 256"),
        ("eye(256)" + "*eye(256)" * 1000, "too large"),
        ("1 " * 300_000, "too large"),
        ("1" * 5_000_000, "limit of 4,000,000"),
        ("(" * 1000 + "1" + ")" * 1000, "nested"),
        ("[" * 1000 + "1" + "]" * 1000, "nested"),
        ("-" * 1000 + "1", "nested"),
        ("2**" * 1000 + "1", "nested"),
        ("9^9^9^9", "has inf"),
        ("1/0", "has inf"),
        ("eye(2.5)", "whole numbers"),
        ("diag(4, 1)", "one list"),
        ("eye(2) + eye(3)", "do not fit"),
        ("1/eye(2)", "divides by a matrix"),
        ("[1 2; 3 4]^2", "use .^"),
        ("[1 2; 3 4", "closing bracket"),
        ("[1 2i]", "not a number"),
        ("2 pi", "in brackets"),
        ("1e3 * 1.5 2.5", "in brackets"),
        ("0.01[1 2]", "not a number"),
        ("np.diag([10]*4)", "repeat or join"),
        ("[0.1] * 4", "repeat or join"),
        ("1.2.3", "not a number"),
        ("__import__('os').system('touch sprung')", "not a number"),
    ],
    ids=lambda text: text[:16],
)
def test_refusals(text, words):
    assert words in refusal(numbers, "A", text)
    assert not Path("sprung").exists()


def test_a_diagonal_that_may_be_one_number_is_told():
    assert "as a diagonal" in Problem(np.eye(2), 1, 1, "12 500", 1).notices[0]


_PIECES = [*"[](),;'+-*/^ \n0123.e@", "eye", "diag", "ones", "np.", "pi", "**", "...", ".T", "[]"]


@given(st.lists(st.lists(st.sampled_from(_PIECES), max_size=12), min_size=30, max_size=30))
@pytest.mark.slow
def test_any_text_is_read_or_refused(texts):
    for pieces in texts:
        try:
            assert np.isfinite(numbers("A", "".join(pieces))).all()
        except InputError as error:
            assert str(error).startswith("A ")
