"""The `lqglink` command as a real process, forked from one that has loaded the libraries.

That saves a second on each of hundreds of starts. As a script, this file is that parent.
"""

import contextlib
import functools
import gc
import json
import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path


class WarmProcess:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, out, err):
        self._status, parent = Path(f"{out}.status"), _parent()
        request = [arguments, *map(str, (Path.cwd(), out, err, self._status))]
        print(json.dumps(request), file=parent.stdin, flush=True)
        self.pid, self.returncode = int(parent.stdout.readline()), None

    def poll(self):
        if self.returncode is None and self._status.is_symlink():
            self.returncode = int(self._status.readlink().name)
        return self.returncode

    def wait(self, timeout=float("inf")):
        deadline = time.perf_counter() + timeout
        while self.poll() is None:
            if time.perf_counter() > deadline:
                raise subprocess.TimeoutExpired("lqglink", timeout)
            time.sleep(0.01)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _parent():
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, "-P", __file__], stdin=pipe, stdout=pipe, text=True)


def _load():
    import cvxpy  # noqa: F401
    import matplotlib.figure  # noqa: F401

    import lqglink.cli.main  # noqa: F401
    from lqglink_common.compiled import load_compiler

    load_compiler()
    gc.freeze()


def _await_request():
    """Returns in a new process for each one. Another stays between, to record how that ends."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for line in sys.stdin:
        *request, status = json.loads(line)
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            if (child := os.fork()) == 0:
                return request
            print(child, flush=True)
            Path(status).symlink_to(str(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])))
            os._exit(0)
    sys.exit()


def _become_command(arguments, folder, out, err):
    os.chdir(folder)
    for descriptor, path in enumerate((os.devnull, out, err)):
        with Path(path).open("w" if descriptor else "r") as file:
            os.dup2(file.fileno(), descriptor)
    sys.argv[1:] = arguments
    runpy.run_module("lqglink", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _load()
    _become_command(*_await_request())
