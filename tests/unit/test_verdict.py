"""A run says whether its loop was under control."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqglink
from commands import assert_fails_and_reports, invoke
from lqglink.results.tally import OpenLoopSamples


@pytest.mark.parametrize(
    ("example", "drop", "words"),
    [
        ("pendulum", 0.9, "the loop diverged"),
        ("spring", 0.99, "the loop was open for 9"),
    ],
)
@pytest.mark.slow
def test_a_simulation_out_of_control_fails_and_reports_why(design_file, example, drop, words):
    line = f"simulate {design_file(example)} --drop {drop} --steps 5000 --json --out out"
    assert_fails_and_reports(invoke(line, status=1), words)


def test_a_short_run_that_ends_far_out_has_diverged(design):
    with pytest.raises(lqglink.RunError, match="diverged"):
        lqglink.simulate(design, 160, drop=0.999)


@pytest.mark.parametrize(("X0", "noise_scale"), [(1e12, 1), (0.05, 1e12), (0, 0)])
def test_a_far_start_or_a_noisy_plant_is_no_divergence(X0, noise_scale):
    design = lqglink.solve(lqglink.load_problem("pendulum", X0=X0))
    for steps in (1, 30, 5000):
        assert lqglink.simulate(design, steps, noise_scale=noise_scale).error is None


def test_the_verdict_has_its_reservations(design):
    assert lqglink.simulate(design, 20_000).verdict == "The loop was under control."
    lossy = lqglink.simulate(design, 100_000, drop=0.2)
    assert lossy.open_samples == pytest.approx(0.2**3 * 100_000, rel=0.2)
    assert f"The loop was open for {lossy.open_samples} of 100,000 samples" in lossy.verdict
    assert "times its target" in lqglink.simulate(design, 100_000, noise_scale=4).verdict
    assert "times its target" in lqglink.simulate(design, 300, noise_scale=1000).verdict


@given(st.lists(st.lists(st.booleans(), max_size=12), max_size=6))
def test_open_samples_do_not_depend_on_how_the_record_was_cut(design, blocks):
    counter, arrivals = OpenLoopSamples(design), [flag for block in blocks for flag in block]
    for block in blocks:
        counter.add(np.flatnonzero(block), len(block))
    assert counter.open_samples == sum(
        not any(arrivals[k - 2 : k + 1]) for k in range(3, len(arrivals))
    )
