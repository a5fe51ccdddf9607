import csv
import html
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import lqglink
from commands import invoke, invoke_json
from lqglink.reports.export import check_export_path
from lqglink.reports.page import check_page_path
from lqglink_common.records.format import InputSource, RunInfo
from lqglink_common.records.recorder import Recorder
from support import SAMPLES, charts_of, page_of, refusal

RUN = SAMPLES / "run-v1"
SCRIPT = "<script>alert(1)</script>"


def test_the_page_has_every_chart_and_needs_no_network():
    result = invoke_json(f"report {RUN} -o page.html")
    page = Path(result["page"]).read_text()
    assert list(charts_of(page)) == [
        "Bitrate",
        "Cost",
        "States and inputs",
        "Codeword lengths",
        "Bytes",
        "Latency",
        "Losses and restarts",
    ]
    check_page_path(Path("page.html"))  # A report may replace an earlier one.
    assert not re.search(r"https?://|<script|<link", page)
    assert f"{result['ip_bytes']:,}" in page


@pytest.mark.parametrize(
    ("role", "has", "lacks"),
    [("plant", "Cost", "Bitrate"), ("sensor", "Bitrate", "Cost"), ("controller", "Bytes", "Cost")],
)
@pytest.mark.slow
def test_one_record_alone_says_what_is_missing(role, has, lacks):
    page = html.unescape(page_of(*RUN.glob(f"{role}*")))
    assert page.count("record is missing") == 2
    assert f"The {role}'s record is missing" not in page
    assert has in charts_of(page)
    assert lacks not in charts_of(page)


@pytest.mark.slow
def test_a_users_text_stays_text():
    names = {"name": SCRIPT, "description": SCRIPT, "state_names": [SCRIPT + r"$\bad$"]}
    lqglink.simulate(lqglink.solve(lqglink.Problem(2, 1, 1, 1, 1, **names)), 100, out="out")
    page = page_of("out")
    assert page.count(html.escape(SCRIPT)) == 3
    assert "<script" not in page + "".join(charts_of(page).values())


@pytest.mark.slow
def test_a_run_of_one_sample_without_packets_has_a_page():
    design = lqglink.solve(lqglink.Problem(0.5, 1, 1, 1, 1), excess=50)
    lqglink.simulate(design, 1, out="out")
    assert "No packets were recorded" in page_of("out")


def test_a_file_of_another_kind_is_not_replaced():
    savemat("plant.mat", {"A": 1.0, "sample_time": 0.1})
    np.savez("plant.npz", A=1.0)
    for name in ("notes.csv", "notes.html"):
        Path(name).write_text("mine")
    for name in ("plant.mat", "plant.npz", "notes.csv"):
        assert "not an earlier export" in refusal(check_export_path, Path(name))
    assert "not an earlier report" in refusal(check_page_path, Path("notes.html"))


@pytest.mark.slow
def test_every_export_holds_the_same_columns_and_all_the_bits(pendulum):
    design = lqglink.solve(pendulum, cost=30, interval=4)
    result = lqglink.simulate(design, 25_000, drop=0.01, out="out")
    for suffix in ("csv", "npz", "mat"):
        invoke(f"export out -o data.{suffix}")
        check_export_path(Path(f"data.{suffix}"))  # An export may replace an earlier one.
    with Path("data.csv").open() as file:
        names, *rows = csv.reader(file)
    text = {name: [float(row[i] or "nan") for row in rows] for i, name in enumerate(names)}
    columns = lqglink.read_columns("out")
    assert names == list(columns)
    with np.load("data.npz") as arrays:
        for exported in (text, arrays, loadmat("data.mat", squeeze_me=True)):
            for name in names:
                np.testing.assert_array_equal(exported[name], columns[name])
    assert columns["sample"].tolist() == list(range(25_000))
    assert columns["bits"].sum() == result.total_bits
    assert columns["payload_bytes"].sum() == result.payload_bytes
    assert columns["packet_missing"].sum() == result.lost_packets
    assert columns["cost"].mean() == pytest.approx(result.cost)


@pytest.mark.slow
def test_the_page_shows_a_fatal_trip(design):
    is_held, error = np.arange(70) >= 20, "the watchdog tripped: no input came"
    recorder = Recorder("plant")
    recorder.begin(Path("out"), design, RunInfo("rig", 0, realtime=True, driver="linear"))
    recorder.add_block(
        {
            "sample": np.arange(70),
            "time": 0.01 * np.arange(70),
            "latency": np.where(is_held, np.nan, 1e-3),
            "status": np.where(is_held, InputSource.HELD, InputSource.FRESH),
            "state": np.random.default_rng(0).normal(size=(70, 4)),
            "input": np.zeros((70, 1)),
        }
    )
    recorder.event("watchdog", error, sample=69)
    recorder.close("failed", error, {})
    page = page_of("out")
    assert re.search(r"</h1>\s*<p[^>]*>The run failed: the watchdog tripped", page)
    assert re.search(r"<td>plant</td><td>the watchdog tripped", page)
    charts = charts_of(page)
    for chart in ("States and inputs", "Losses and restarts"):
        assert "watchdog tripped" in charts[chart]
        assert "input held" in charts[chart]
    assert "no input in time" in charts["Latency"]
