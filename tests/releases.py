"""The source of each release, taken from the repository's history."""

import functools
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs
import pytest

from support import PACKAGES, ROOT

FIRST, SECOND = "6ac9b09", "a0027d0"


@functools.cache
def command_prefix(commit):
    """What to put before a command to run it from that release."""
    # One folder for all test workers, since numba would compile again for each copy.
    folder = platformdirs.user_cache_path("lqglink", ensure_exists=True) / f"release-{commit}"
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            (draft := Path(scratch, "source")).mkdir()
            export = f"git -C '{ROOT}' archive {commit} {' '.join(PACKAGES)} | tar -x"
            done = subprocess.run(["bash", "-o", "pipefail", "-c", export], cwd=draft)
            if done.returncode:
                pytest.skip("needs a clone with its history")
            with suppress(OSError):  # Another worker has got there first.
                draft.rename(folder)
    places = [folder, *(folder / package for package in PACKAGES[:-1])]
    # Without optimising, it compiles in half the time.
    prefix = ["env", f"PYTHONPATH={os.pathsep.join(map(str, places))}", "NUMBA_OPT=0"]
    where = [*prefix, sys.executable, "-P", "-c", "import lqglink_plant as p; print(p.__file__)"]
    assert str(folder) in subprocess.check_output(where, text=True)
    return prefix
