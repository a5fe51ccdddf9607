"""What the benchmarks share."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple

LQGLINK = [sys.executable, "-m", "lqglink"]


class Finding(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool = True


Findings = Iterator[Finding]


def command_json(arguments: str, may_fail: bool = False) -> dict[str, Any]:
    """Run a command in a scratch folder, and return its JSON."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*LQGLINK, *arguments.split(), "--json"]
        done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=not may_fail)
        return json.loads(done.stdout)


def seconds_and_peak_megabytes(arguments: str, folder: str) -> tuple[float, float]:
    """The peak is that of the largest process. A fresh parent keeps ours out of the count."""
    script = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", script, *LQGLINK, *arguments.split()]
    seconds, peak = map(float, subprocess.check_output(command, cwd=folder).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)
