"""Memory and time on long runs and large tables."""

import tempfile
import time
from pathlib import Path

import numpy as np

from lqglink_common.coders.gaussian import GaussianCoder
from measuring import Finding, Findings, command_json, seconds_and_peak_megabytes


def _memory_growth(command: str) -> Finding:
    with tempfile.TemporaryDirectory() as folder:
        # From a design file, so that the solver's memory does not hide the loop's.
        command_json(f"design pendulum --cost 23 -o {folder}/design.json")
        _, short, long = (
            seconds_and_peak_megabytes(
                f"{command} design.json --steps {steps} --out {steps}", folder
            )[1]
            for steps in (1000, 400_000, 4_000_000)
        )
    measured = f"{long / short:.3f}× ({long:.0f} against {short:.0f} MB)"
    return Finding(
        f"{command}: peak memory, 4,000,000 over 400,000", measured, "≤ 1.1×", long / short <= 1.1
    )


def memory() -> Findings:
    yield _memory_growth("simulate")


def run_memory() -> Findings:
    yield _memory_growth("run")


def report() -> Findings:
    with tempfile.TemporaryDirectory() as folder:
        command_json(f"simulate pendulum --cost 23 --steps 4000000 --out {folder}")
        seconds, peak = seconds_and_peak_megabytes("report .", folder)
        page = (Path(folder) / "report.html").stat().st_size / 1e6
    measured = f"{seconds:.1f} s, {peak:.0f} MB, a page of {page:.1f} MB"
    yield Finding(
        "report on 4,000,000 samples",
        measured,
        "< 20 s, 1 GB, 5 MB",
        seconds < 20 and peak < 1000 and page < 5,
    )


def figures() -> Findings:
    for coder in ("gaussian", "adaptive"):
        command_json(f"simulate pendulum --steps 10 --coder {coder}")
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = seconds_and_peak_megabytes("figures", folder)
    yield Finding("the paper's figures", f"{seconds:.0f} s", "< 60 s", seconds < 60)


def tables() -> Findings:
    GaussianCoder(np.ones(1))
    seconds = megabytes = 0.0
    for rank in (1, 4, 7, 16, 64, 256):
        for sigmas in (
            np.geomspace(0.01, 1e6, rank),
            *(np.full(rank, s) for s in (0.01, 0.3, 1, 5.9, 1e6)),
        ):
            began = time.perf_counter()
            codes = GaussianCoder(sigmas).model.codes
            seconds = max(seconds, time.perf_counter() - began)
            megabytes = max(megabytes, sum(array.nbytes for array in codes) / 1e6)
    measured = f"{seconds:.2f} s, {megabytes:.1f} MB"
    yield Finding(
        "gaussian tables, worst up to rank 256",
        measured,
        "< 2 s, 20 MB",
        seconds < 2 and megabytes < 20,
    )
