"""The `lqglink` command in this process, for tests that a real one would show nothing more."""

import functools
import json
import logging
import shlex

from typer.testing import CliRunner

from lqglink.cli.main import build_app
from lqglink.cli.terminal import LogHandler

_app = functools.cache(build_app)


def invoke(line, status=0):
    """The result has `stdout` and `stderr`, where notices go as they do for a user."""
    log, handler = logging.getLogger("lqglink"), LogHandler()
    log.addHandler(handler)
    try:
        result = CliRunner().invoke(_app(), shlex.split(line), catch_exceptions=False)
    finally:
        log.removeHandler(handler)
    assert result.exit_code == status, result.output
    return result


def invoke_json(line):
    return json.loads(invoke(f"{line} --json").stdout)


def assert_fails_and_reports(done, words):
    """For a command that ran with `--json --out out`."""
    assert f"Error: {words}" in done.stderr, done.stderr
    assert json.loads(done.stdout)["error"].startswith(words), done.stdout
    verdict = invoke("report out").stdout.splitlines()[1]
    assert f"The run failed: {words}" in verdict, verdict
