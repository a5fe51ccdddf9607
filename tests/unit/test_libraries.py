"""Where a library's behaviour is easy to get wrong."""

import ast
import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

import lqglink
from lqglink.synthesis import solvers
from support import LQGLINK, PACKAGES, ROOT, cli, require_module

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def imported_names():
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_imported_library_is_declared():
    extras = [
        r for name, rs in PROJECT["optional-dependencies"].items() if name != "dev" for r in rs
    ]
    declared = {re.match(r"[\w-]+", entry)[0] for entry in PROJECT["dependencies"] + extras}
    modules = {name.split(".")[0] for name in imported_names()} - sys.stdlib_module_names
    distributions = packages_distributions()
    needed = {distributions.get(m, [m])[0].lower() for m in modules if not m.startswith("lqglink")}
    assert "llvmlite" in needed <= declared


def test_windows_gets_a_fine_clock_and_a_working_authenticator():
    assert "time.monotonic" not in set(imported_names())
    assert any(re.match("tornado.*win32", entry) for entry in PROJECT["dependencies"])


def test_typer_is_one_that_no_release_of_click_can_break():
    (entry,) = (entry for entry in PROJECT["dependencies"] if entry.startswith("typer"))
    assert int(entry.removeprefix("typer>=0.")) >= 26


@pytest.mark.parametrize("name", ["wire/packets.py", "records/format.py"])
def test_a_changed_constant_is_not_served_from_the_kernel_cache(name, tmp_path):
    shutil.copytree(ROOT / "common" / "lqglink_common", "lqglink_common")
    script = "from lqglink_common import compiled; print(compiled._cache_folder())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    before = subprocess.check_output([sys.executable, "-c", script], env=environment)
    with (tmp_path / "lqglink_common" / name).open("a") as file:
        file.write("HEADER_BYTES = 2\n")
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) != before


def test_an_error_of_moseks_own_falls_back(pendulum, monkeypatch):
    require_module("mosek", "mosek")
    if solvers.mosek_is_licensed():
        pytest.skip("needs a MOSEK that fails")
    monkeypatch.setattr(solvers, "mosek_is_licensed", lambda: True)  # as when a licence runs out
    assert lqglink.solve(pendulum).solver == "clarabel"


@pytest.mark.parametrize("module", ["numpy", "numba", "cvxpy"])
@pytest.mark.slow
def test_ctrl_c_while_a_library_loads_prints_no_traceback(spawn, module):
    command = spawn(["env", "PYTHONPROFILEIMPORTTIME=1", *LQGLINK, "design", "pendulum"])
    while f" {module}." not in command.stderr:
        assert command.popen.poll() is None
    command.popen.send_signal(signal.SIGINT)
    command.finish(130)


@pytest.mark.parametrize("command", ["", "run"])
def test_help_shows_no_type_after_a_flag(command):
    text = cli(f"{command} --help").stdout
    assert "--help" in text
    assert "bool" not in text.lower()


def test_a_kernel_that_is_cached_does_not_wait_for_the_lock(design_file):
    script = (
        "import sys, filelock, lqglink\n"
        "design = lqglink.load_design(sys.argv[1])\n"
        "filelock.FileLock.acquire = lambda *_, **__: sys.exit('it took the lock')\n"
        "lqglink.Sensor(design)"
    )
    lqglink.Sensor(lqglink.load_design(design_file()))
    subprocess.run([sys.executable, "-c", script, design_file()], check=True)
