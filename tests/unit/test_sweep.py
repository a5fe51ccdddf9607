import csv
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import lqglink
from lqglink.studies.tradeoff import draw_tradeoff
from support import cli_json, refusal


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


@pytest.mark.slow
def test_a_sweep_runs_on_a_dask_cluster(pendulum, design):
    from distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster) as client:
        costs = [20, 23, 23, 30]
        points = lqglink.sweep(pendulum, costs, steps=5000, executor=client.get_executor())
    assert [point["error"] is None for point in points] == [False, True, True, True]
    assert points[1]["total_bits"] == lqglink.simulate(design, 5000).total_bits


def test_the_command_writes_a_table_where_names_stay_text():
    plant = {"name": "=1+1", "A": 2, "B": 1, "W": 1, "Q": 1, "R": 1}
    Path("plant.json").write_text(json.dumps(plant))
    options = "--excess 1:100 --points 3 --coder gaussian,adaptive --steps 20000 --out out"
    points = cli_json(f"sweep plant.json {options}")["points"]
    with Path("out/sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'=1+1"] * 6
    bits = [float(row["bits_per_sample"]) for row in rows]
    assert bits == [point["bits_per_sample"] for point in points]
    assert bits[0] > bits[1] > bits[2] < bits[5]
    assert [p["target_cost"] / p["min_cost"] for p in points[:3]] == pytest.approx([1.01, 1.1, 2])
    assert Path("out/sweep.png").exists()


def test_a_mistake_is_refused_before_any_point_runs(pendulum):
    assert "did you mean" in refusal(lqglink.sweep, pendulum, coders=["markof"])
    assert "points" in refusal(lqglink.sweep, pendulum, [])
