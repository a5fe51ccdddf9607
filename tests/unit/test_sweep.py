import csv
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import lqglink
from commands import invoke
from lqglink.studies import sweeps
from lqglink.studies.tradeoff import draw_tradeoff
from lqglink_common.coders.base import CoderSettings
from support import refusal


def test_a_point_is_a_simulation_and_a_failed_one_loses_no_other(pendulum, design):
    progress = []
    with ThreadPoolExecutor(1) as executor:
        failed, good = lqglink.sweep(
            pendulum,
            [20, 23],
            steps=5000,
            executor=executor,
            progress=lambda *counts: progress.append(counts),
        )
    assert "minimum cost" in failed["error"]
    expected = lqglink.simulate(design, 5000).as_dict()
    assert (good.keys(), good["total_bits"]) == (expected.keys(), expected["total_bits"])
    assert progress == [(1, 2), (2, 2)]
    for suffix, start in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        draw_tradeoff({"gaussian": [failed, good]}, Path(f"figure.{suffix}"))
        assert Path(f"figure.{suffix}").read_bytes().startswith(start)


def test_a_mistake_is_refused_before_any_point_runs(pendulum):
    assert "did you mean" in refusal(lqglink.sweep, pendulum, coders=["markof"])
    assert "points" in refusal(lqglink.sweep, pendulum, [])
    assert "one target, not both cost and baud" in refusal(lqglink.sweep, pendulum, [30], baud=9600)
    assert "cost or costs" in refusal(lqglink.sweep, pendulum, [30], cost=30)
    assert "coder or coders" in refusal(lqglink.sweep, pendulum, coders=["markov"], coder="markov")
    assert "not None" in refusal(lqglink.sweep, pendulum, excess=[5, None])


@pytest.fixture
def jobs(monkeypatch):
    """Those of the last sweep, which runs on a thread in place of a pool of processes."""
    seen, run_jobs = [], sweeps.run_jobs

    def on_a_thread(jobs, _executor, progress):
        seen[:] = jobs
        with ThreadPoolExecutor(1) as executor:
            return run_jobs(jobs, executor, progress)

    monkeypatch.setattr(sweeps, "run_jobs", on_a_thread)
    return seen


@pytest.mark.parametrize(
    ("target", "values"), [("baud", [2400, 9600]), ("bitrate", 250), ("excess", [1, 50])]
)
def test_each_value_of_any_target_is_a_point(pendulum, jobs, target, values):
    points = lqglink.sweep(pendulum, steps=500, solver="riccati", **{target: values})
    assert [point[target] for point in points] == np.ravel(values).tolist()
    design = lqglink.solve(pendulum, solver="riccati", **{target: points[-1][target]})
    assert points[-1]["target_cost"] == pytest.approx(design.target_cost)
    assert points[-1]["total_bits"] == lqglink.simulate(design, 500).total_bits


def test_an_option_goes_to_the_coders_that_have_it(pendulum, jobs):
    options = {"table_bytes": 200, "precision": 32, "sorted": False}
    coders = ["gaussian", "adaptive", "markov"]
    points = lqglink.sweep(pendulum, [30], coders=coders, steps=100, solver="riccati", **options)
    assert [point["error"] for point in points] == [None] * 3
    assert [job.spec.coder_settings for job in jobs] == [
        CoderSettings("gaussian", table_bytes=200),
        CoderSettings("adaptive", precision=32, sorted=False),
        CoderSettings("markov", precision=32),
    ]


def test_the_command_sweeps_a_range_of_lines_and_marks_one_that_is_too_slow(jobs):
    printed = invoke("sweep pendulum --baud 1:9600 --points 2 --steps 500 --out out").stdout
    assert re.search(r"baud +target.*\n +1 +failed *\n +9600 +2\d\.", printed)
    with Path("out/sweep.csv").open() as file:
        slow, fast = csv.DictReader(file)
    assert (slow["baud"], "at 1 baud" in slow["error"]) == ("1", True)
    assert (fast["baud"], fast["error"]) == ("9600", "")
    margins = [float(fast[key]) for key in ("gain_margin_low", "gain_margin_high")]
    assert margins == pytest.approx([0.494, 7.69], rel=0.01)
    assert (fast["delay_margin_samples"], slow["gain_margin_low"]) == ("7", "")
    assert re.search(r"0\.494–7\.69 +7", printed)


def test_a_sweep_does_not_warn_of_each_points_margin(pendulum, jobs, caplog):
    (point,) = lqglink.sweep(pendulum, [45], interval=9, steps=100, solver="riccati")
    assert point["gain_margin"] == pytest.approx([0.632, 2.6], rel=0.01)
    assert "gain error" not in caplog.text


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--bitrate 1,2", 2, "every point failed: 1 bits per second cannot control"),
        ("--cost 20", 2, "every point failed: the cost target 20"),
        ("--bitrate 400 --drop 0.99 --steps 2000", 1, "every point failed: the loop diverged"),
        ("--baud 9600:1200", 2, "LOW:HIGH"),
        ("--baud 9600 --cost 30", 2, "one target"),
    ],
)
def test_the_command_tells_a_bad_target_from_a_failed_run(jobs, options, status, words):
    assert words in invoke(f"sweep pendulum {options}", status).stderr.splitlines()[-1]
