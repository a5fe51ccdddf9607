"""Where a library's behaviour is easy to get wrong."""

import ast
import functools
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

import lqglink
from lqglink.synthesis import solvers
from support import PACKAGES, ROOT, require_module

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@functools.cache
def imported_names():
    return set(_imports())


def _imports():
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.slow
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
    assert "time.monotonic" not in imported_names()
    assert any(re.match("tornado.*win32", entry) for entry in PROJECT["dependencies"])


def test_typer_is_one_that_no_release_of_click_can_break():
    (entry,) = (entry for entry in PROJECT["dependencies"] if entry.startswith("typer"))
    assert int(entry.removeprefix("typer>=0.")) >= 26


def test_an_error_of_moseks_own_falls_back(pendulum, monkeypatch):
    require_module("mosek", "mosek")
    if solvers.mosek_is_licensed():
        pytest.skip("needs a MOSEK that fails")
    monkeypatch.setattr(solvers, "mosek_is_licensed", lambda: True)  # as when a licence runs out
    assert lqglink.solve(pendulum).solver == "clarabel"
