"""`--table-bytes`: tables within a size, at a cost in bits that the design states."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqglink
from commands import invoke, invoke_json
from lqglink_common.coders.gaussian import GaussianCoder
from lqglink_common.coders.gaussian_model import bytes_of, plan_within
from lqglink_common.design_file import fingerprint
from support import SAMPLES, refusal


@given(st.lists(st.floats(-2, 4), min_size=1, max_size=6), st.integers(200, 20_000), st.data())
@pytest.mark.slow
def test_tables_keep_to_their_bound_and_still_decode(exponents, most, data):
    sigmas = 10.0 ** np.array(exponents)
    assert bytes_of(plan_within(sigmas, most)) <= most
    coder, random = (
        GaussianCoder(sigmas, most),
        np.random.default_rng(data.draw(st.integers(0, 99))),
    )
    for width in (1, 1, 10):
        symbols = [round(value) for value in random.normal(0, width * sigmas)]
        dither = random.uniform(-0.5, 0.5, len(sigmas))
        assert coder.decode(coder.encode(symbols, dither), dither) == symbols


def test_a_bound_that_is_met_already_changes_nothing():
    sigmas = np.array([1.3, 0.4])
    assert GaussianCoder(sigmas, 10**6).fingerprint() == GaussianCoder(sigmas).fingerprint()


@pytest.mark.slow
def test_the_stated_cost_is_what_a_run_spends():
    eye = np.eye(4).tolist()
    plant = {"A": eye, "B": eye, "W": np.diag([1, 3, 9, 27]).tolist(), "Q": eye, "R": eye}
    Path("plant.json").write_text(json.dumps(plant))
    free = invoke_json("design plant.json --excess 2 -o free.json")
    small = invoke_json("design free.json --table-bytes 500 -o small.json")
    assert (small["rank"], free["table_cost_bits"]) == (4, 0)
    assert small["table_bytes"] <= 500 < free["table_bytes"] / 100
    assert 0 < small["table_cost_bits"] < 0.3
    designs = [lqglink.load_design(name) for name in ("free.json", "small.json")]
    assert fingerprint(designs[0]) == fingerprint(designs[1])
    before, after = (lqglink.simulate(design, steps=200_000) for design in designs)
    assert after.cost == before.cost
    extra = after.bits_per_sample - before.bits_per_sample
    assert extra == pytest.approx(small["table_cost_bits"], abs=0.01)
    assert "their bound costs" in invoke("firmware small.json -o folder").stdout


def test_a_stored_bound_gives_the_same_tables():
    design = lqglink.load_design(SAMPLES / "design-v2-tables.json")
    assert lqglink.Sensor(design)._coder.fingerprint() == "8a8f118c2707de04"


def test_refusals(pendulum):
    assert "at least" in refusal(lqglink.solve, pendulum, table_bytes=4)
    assert "whole number" in refusal(lqglink.solve, pendulum, table_bytes=0)
    assert "it is for gaussian" in refusal(lqglink.solve, pendulum, coder="markov", table_bytes=99)
