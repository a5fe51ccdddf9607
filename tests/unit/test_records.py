"""Design files and run records: what a release stored stays readable, and damage is told."""

import json
import random
import shutil
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest

import lqglink
from lqglink.results.columns import columns_of_run
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.design_file import fingerprint
from lqglink_common.records import format
from support import SAMPLES, refusal

DESIGN_V1, RUN_V1 = SAMPLES / "design-v1.json", SAMPLES / "run-v1"
EXPECTED_V1 = json.loads((SAMPLES / "run-v1.json").read_text())


def result_of(*places):
    recorded = RecordedRun(places)
    return recorded.result(recorded.tally())


def test_a_version_1_problem_and_design_still_agree():
    stored = lqglink.load_design(DESIGN_V1)
    solved = lqglink.solve(lqglink.load_problem(SAMPLES / "problem-v1.toml"))
    assert solved.lower_bound_bits == pytest.approx(stored.lower_bound_bits, abs=1e-4)
    assert solved.model.description == stored.model.description != ""
    result = lqglink.simulate(stored, EXPECTED_V1["steps"])
    assert result.total_bits == EXPECTED_V1["total_bits"]


@pytest.mark.parametrize(
    ("name", "digest", "bits"),
    [
        ("design-v1.json", "f12ef2d8f54f22ce", 3017),
        ("design-v1-interval.json", "f185ae1908b7a0e5", 793),
        ("design-v2.json", "467c84f2aa7bbd61", 10236),
        ("design-v2-events.json", "84caaf3a3e0b96d1", 352),
        ("design-v2-baud.json", "0438aaec786c36a0", 1803),
        ("design-v2-tables.json", "24b55d3d5258ef3a", 17058),
        ("design-v2-rig.json", "f68bc75c61c56366", 2541),
    ],
)
def test_a_stored_design_keeps_its_fingerprint_and_its_bits(name, digest, bits):
    stored = lqglink.load_design(SAMPLES / name)
    assert (fingerprint(stored), lqglink.simulate(stored, 2000).total_bits) == (digest, bits)


def test_a_design_stored_without_its_least_cost_gets_the_right_one():
    stored = lqglink.load_design(SAMPLES / "design-v1-interval.json")
    problem = lqglink.load_problem(SAMPLES / "problem-v1.toml")
    solved = lqglink.solve(problem, excess=100, interval=3)
    assert stored.min_cost * 1.01 < stored.least_cost == pytest.approx(solved.least_cost)


@pytest.mark.parametrize(
    "name", ["run-v1", "run-v2", "run-v2-two-processes", "run-v2-rig", "run-v3"]
)
def test_stored_records_open_whole(name):
    result = result_of(SAMPLES / name).as_dict()
    expected = json.loads((SAMPLES / f"{name}.json").read_text())
    if name in ("run-v1", "run-v2"):  # Their releases counted two states, where one is read.
        expected["raw_float32_bytes"] //= 2
    for key, value in expected.items():
        is_inexact = isinstance(value, float) or (key.endswith("_ms") and value)
        assert result[key] == (pytest.approx(value) if is_inexact else value), key


def test_a_design_comes_back_exactly(design):
    lqglink.save_design(design, "design.json")
    assert fingerprint(lqglink.load_design("design.json")) == fingerprint(design)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_design_survives_being_saved_by_an_editor(encoding):
    Path("d.json").write_text(DESIGN_V1.read_text(), encoding=encoding, newline="\r\n")
    assert fingerprint(lqglink.load_design("d.json")) == fingerprint(lqglink.load_design(DESIGN_V1))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:900], "damaged"),
        (lambda text: text.replace('"interval": 1', '"interval": 2'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "upgrade lqglink"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "damaged"),
        (lambda text: '{"A": 1, "B": 1}', "not a design file"),
    ],
)
def test_a_damaged_or_newer_design_is_refused(change, words):
    Path("d.json").write_text(change(DESIGN_V1.read_text()))
    message = refusal(lqglink.load_design, "d.json")
    assert message.startswith("d.json")
    assert words in message


def test_a_design_with_a_wrong_shape_never_reaches_a_kernel(design):
    lqglink.save_design(replace(design, K=np.zeros((1, 3))), "d.json")
    assert "K must hold" in refusal(lqglink.load_design, "d.json")


@pytest.mark.parametrize("harm", ["cut", "flip"])
def test_a_harmed_record_gives_its_whole_blocks_and_says_so(design, harm):
    lqglink.simulate(design, 50_000, out="out")
    (path,) = Path("out").glob("sensor*")
    content, bits = path.read_bytes(), lqglink.read_columns(path)["bits"]
    for place in random.Random(0).sample(range(len(content) // 3, len(content)), 10):
        rest = b"" if harm == "cut" else bytes([content[place] ^ 1]) + content[place + 1 :]
        path.write_bytes(content[:place] + rest)
        read = lqglink.read_columns(path)["bits"]
        assert read.tolist() == bits[: len(read)].tolist()
        result = result_of("out")
        assert any(path.name in notice for notice in result.notices)
        assert result.bits_per_sample == read.mean()


def test_a_record_that_still_grows_is_read_as_it_first_stood(design):
    lqglink.simulate(design, 50_000, out="out")
    (path,) = Path("out").glob("sensor*")
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2])
    recorded = RecordedRun([path])
    path.write_bytes(content)
    assert 0 < len(columns_of_run(recorded)["bits"]) == recorded.tally().samples["sensor"] < 25_000
    assert "still running" in recorded.gaps()[-1]


def test_a_newer_or_foreign_record_is_refused():
    Path("new.lqr").write_bytes(format.SIGNATURE + format.pack_entry("header", version=99))
    assert "upgrade lqglink" in refusal(lqglink.read_columns, "new.lqr")
    Path("other.lqr").write_bytes(msgpack.packb([1, 2]))
    assert "not a run record" in refusal(lqglink.read_columns, "other.lqr")


def test_records_merge_from_anywhere_and_count_once():
    for record in RUN_V1.iterdir():
        folder = Path("remote" if record.name.startswith("controller") else "field")
        folder.mkdir(exist_ok=True)
        shutil.copy(record, folder)
    assert result_of("field", "remote", RUN_V1) == result_of(RUN_V1)


def test_different_runs_do_not_mix(design):
    run = lqglink.simulate(design, 10, out="out").run
    assert "different runs" in refusal(lqglink.read_columns, "out", RUN_V1)
    assert len(lqglink.read_columns("out", RUN_V1, run=run)["bits"]) == 10
