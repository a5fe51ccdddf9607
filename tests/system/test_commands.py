"""What only a real process shows of the commands: streams, signals, caches and workers."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import lqglink
from support import LQGLINK, ROOT, cli, cli_json


@pytest.mark.slow
def test_json_is_alone_on_standard_output():
    Path("plant.toml").write_text("A = 2\nB = 0.1\n")
    done = cli("simulate plant.toml --cost 900 --steps 1000 --json")
    assert json.loads(done.stdout)["steps"] == 1000
    assert "W was not given" in done.stderr


@pytest.mark.slow
def test_a_refusal_by_a_node_reaches_the_user_of_run():
    Path("mine.toml").write_text("A = 2\nB = 1\n")
    assert "--realtime needs dt" in cli("run mine.toml --realtime", status=2).stderr


@pytest.mark.parametrize("name", ["packets.py", "records/format.py"])
@pytest.mark.slow
def test_a_changed_constant_is_not_served_from_the_kernel_cache(name, tmp_path):
    shutil.copytree(ROOT / "common" / "lqglink_common", "lqglink_common")
    script = "from lqglink_common import compiled; print(compiled._cache_folder())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    before = subprocess.check_output([sys.executable, "-c", script], env=environment)
    with (tmp_path / "lqglink_common" / name).open("a") as file:
        file.write("HEADER_BYTES = 2\n")
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) != before


@pytest.mark.parametrize("module", ["numpy", "numba", "cvxpy"])
@pytest.mark.slow
def test_ctrl_c_while_a_library_loads_prints_no_traceback(spawn, module):
    command = spawn(["env", "PYTHONPROFILEIMPORTTIME=1", *LQGLINK, "design", "pendulum"])
    while f" {module}." not in command.stderr:
        assert command.popen.poll() is None
    command.popen.send_signal(signal.SIGINT)
    command.finish(130)


def test_ctrl_c_inside_exec_ends_in_the_usual_status():
    """Libraries run text in this way as they load, for each named tuple and dataclass."""
    Path("loading.py").write_text(
        "import signal\n"
        "from lqglink.cli.command import quiet_interrupts\n"
        "with quiet_interrupts():\n"
        "    exec('signal.raise_signal(signal.SIGINT)')\n"
    )
    assert subprocess.run([sys.executable, "-m", "loading"], check=False).returncode == 130


@pytest.mark.slow
def test_a_kernel_that_is_cached_does_not_wait_for_the_lock(design_file):
    script = (
        "import sys, filelock, lqglink\n"
        "design = lqglink.load_design(sys.argv[1])\n"
        "filelock.FileLock.acquire = lambda *_, **__: sys.exit('it took the lock')\n"
        "lqglink.Sensor(design)"
    )
    lqglink.Sensor(lqglink.load_design(design_file()))
    subprocess.run([sys.executable, "-c", script, design_file()], check=True)


@pytest.mark.slow
def test_a_sweep_runs_on_a_dask_cluster(pendulum, design):
    from distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster) as client:
        costs = [20, 23, 23, 30]
        points = lqglink.sweep(pendulum, costs, steps=5000, executor=client.get_executor())
    assert [point["error"] is None for point in points] == [False, True, True, True]
    assert points[1]["total_bits"] == lqglink.simulate(design, 5000).total_bits


@pytest.mark.slow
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
