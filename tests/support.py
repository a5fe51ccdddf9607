"""Helpers for the tests: commands as real processes, and what a test may need of its machine."""

import base64
import importlib.util
import itertools
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest

import lqglink
from lqglink.reports.page import write_page
from lqglink.results.recorded_run import RecordedRun
from lqglink_common.records.reader import Record
from warm_start import WarmProcess

ROOT = Path(__file__).parent.parent
PACKAGES = ["common", "sensor", "controller", "plant", "lqglink"]
SAMPLES = ROOT / "tests" / "samples"
EXAMPLES = ROOT / "examples"
REFERENCE_DATA = ROOT.parent / "shared" / "data"
LQGLINK = [sys.executable, "-m", "lqglink"]
CODERS = ["gaussian", "adaptive", "markov", "envelope"]
SAME = ["steps", "total_bits", "cost", "excess_cost", "packets", "lost_packets", "payload_bytes"]
PATIENCE = 300  # seconds; long enough for a first compilation on a busy machine

needs_reference_data = pytest.mark.skipif(
    not REFERENCE_DATA.is_dir(), reason="the reference data is not beside this checkout"
)


def slow_but(quick, cases):
    """Parameters, of which `make test` runs only these."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case not in quick)) for case in cases]


def require(condition, reason):
    if not condition:
        (pytest.fail if os.environ.get("LQGLINK_TEST_EVERYTHING") else pytest.skip)(reason)


def require_module(name, extra):
    require(importlib.util.find_spec(name), f"needs the extra named {extra}")


def require_tool(name):
    require(shutil.which(name), f"needs the {name} command")


def require_namespaces():
    require(os.geteuid() == 0, "needs root, to make network namespaces")
    require_tool("ip")
    name = f"lqglink-probe-{os.getpid()}"
    made = subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode == 0
    require(made, "needs a system that allows network namespaces")
    subprocess.run(["ip", "netns", "delete", name], check=True)


def cli(arguments, status=0, patience=PATIENCE, **options):
    """Run a command to its end. `arguments` is a list, or a string that spaces divide."""
    words = arguments.split() if isinstance(arguments, str) else map(str, arguments)
    done = Process([*LQGLINK, *words], **options)
    try:
        assert done.popen.wait(patience) == status, done.stderr
    finally:
        done.kill()
    assert "Traceback" not in done.stderr, done.stderr
    return done


def cli_json(arguments):
    return json.loads(cli(f"{arguments} --json").stdout)


def page_of(*places):
    recorded = RecordedRun(places)
    tally = recorded.tally()
    write_page(recorded, tally, recorded.result(tally), Path("page.html"))
    return Path("page.html").read_text()


def charts_of(page):
    pattern = r'alt="Chart: (.*?)" src="data:image/svg\+xml;base64,(.*?)"'
    return {name: base64.b64decode(data).decode() for name, data in re.findall(pattern, page)}


def refusal(function, *arguments, **keywords):
    with pytest.raises(lqglink.InputError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


def give_priority(*threads):
    """As the nodes take it. Hardware does not wait for other tests, so its stand-ins must not."""
    for thread in threads:
        with suppress(OSError, AttributeError):
            os.sched_setscheduler(thread, os.SCHED_RR, os.sched_param(1))


def wait_until(condition, what):
    deadline = time.perf_counter() + PATIENCE
    while not (value := condition()):
        assert time.perf_counter() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


# Below the range that the system hands out by itself, and apart for each test worker.
_ports = itertools.count(21_000 + 500 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]))


def free_address():
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", next(_ports)))
            return f"127.0.0.1:{probe.getsockname()[1]}"


def last_recorded_sample(folder, role):
    """How far the newest record of this role has come on disk, or -1."""
    for path in sorted(Path(folder).glob(f"{role}-*.lqr"))[-1:]:
        try:
            return max((int(rows["sample"][-1]) for rows in Record(path).blocks()), default=-1)
        except lqglink.InputError:
            pass
    return -1


class Process:
    """A background process whose output goes to files."""

    _numbers, _logs = itertools.count(), tempfile.TemporaryDirectory()

    def __init__(self, command, **options):
        command = list(map(str, command))
        self._out, self._err = (Path(self._logs.name, f"{next(self._numbers)}") for _ in range(2))
        with self._out.open("w") as out, self._err.open("w") as err:
            if command[: len(LQGLINK)] == LQGLINK and not options and sys.platform == "linux":
                self.popen = WarmProcess(command[len(LQGLINK) :], self._out, self._err)
            else:
                self.popen = subprocess.Popen(command, stdout=out, stderr=err, **options)

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.stderr or self.popen.poll() is not None, repr(text))
        assert text in self.stderr, self.stderr
        return self

    def finish(self, status=0):
        """Wait for the end, and return the JSON that was printed, if any."""
        assert self.popen.wait(PATIENCE) == status, self.stderr
        assert "Traceback" not in self.stderr, self.stderr
        return json.loads(self.stdout) if self.stdout.startswith("{") else None

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Nodes:
    """Starts the nodes of one loop by hand, as a user would. Records go to the folder `out`."""

    def __init__(self, spawn, design, common=""):
        self._spawn, self.design, self.common = spawn, design, common
        self.plant_address, self.link_address = free_address(), free_address()
        self.prefix = {}  # by role: what to put before the command
        self.running = {}

    def start(self, role, options="", design=None, **popen_options):
        addresses = {
            "plant": f"--bind {self.plant_address}",
            "sensor": f"--plant {self.plant_address} --controller {self.link_address}",
            "controller": f"--plant {self.plant_address} --bind {self.link_address}",
        }
        words = f"--json --out out --timeout {PATIENCE} {addresses[role]} {self.common} {options}"
        command = [*self.prefix.get(role, []), *LQGLINK, role, design or self.design]
        self.running[role] = self._spawn([*command, *words.split()], **popen_options)
        return self.running[role]

    def start_all(self, plant="", sensor="", controller=""):
        options = {"plant": plant, "sensor": sensor, "controller": controller}
        return [self.start(role, text) for role, text in options.items()]

    def advance(self, samples, role="plant"):
        """Wait until this role has recorded so many more samples."""
        goal = last_recorded_sample("out", "plant") + samples
        wait_until(lambda: last_recorded_sample("out", role) >= goal, f"sample {goal}")

    def interrupt(self):
        """End the run as Ctrl-C at the plant does, and return the merged report."""
        self.running["plant"].popen.send_signal(signal.SIGINT)
        for role, process in self.running.items():
            process.finish(130 if role == "plant" else 0)
        return self.report()

    def report(self):
        recorded = RecordedRun(["out"])
        return recorded.result(recorded.tally())
