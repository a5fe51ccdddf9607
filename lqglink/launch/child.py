"""One node under a supervisor: its job comes in on standard input, and reports go out.

One more byte on standard input means go, and any after it are lines with set-points. Its end means
stop, so a node never outlives its supervisor.
"""

import logging
import os
import pickle
import signal
import sys
import threading
import time
from contextlib import closing
from typing import Any

from lqglink.launch.set_point_lines import RelayedInput, SetPointLines
from lqglink_common.compiled import load_compiler_for_a_node
from lqglink_common.errors import InputError, RunError
from lqglink_common.node import Node, Outcome
from lqglink_common.nonblocking_output import BackgroundWriter
from lqglink_common.processes import move_stdin_aside
from lqglink_common.runner import ProcessRunner
from lqglink_controller.node import ControllerNode

_GRACE_SECONDS = 10


class _Reporter(logging.Handler):
    """The loop goes on while the supervisor is suspended and reads nothing."""

    def __init__(self, writer: BackgroundWriter) -> None:
        super().__init__()
        self._writer = writer

    def send(self, kind: str, content: Any) -> None:
        self._writer.put(pickle.dumps((kind, content)), essential=kind != "status")

    def emit(self, record: logging.LogRecord) -> None:
        self.send("log", (record.levelno, record.getMessage()))

    def last_words(self, outcome: Outcome) -> None:
        self.send("outcome", outcome)
        self._writer.close()


def _follow_supervisor(runner: ProcessRunner, go: threading.Event, lines: RelayedInput) -> None:
    while content := os.read(sys.stdin.fileno(), 2**16):
        lines.put(content if go.is_set() else content[1:])
        go.set()
    runner.request_stop(signal.SIGINT)
    go.set()
    time.sleep(_GRACE_SECONDS)
    os._exit(1)


def _serve(node: Node, reporter: _Reporter) -> Outcome:
    runner, go, lines = ProcessRunner(node), threading.Event(), RelayedInput()
    if isinstance(node, ControllerNode):
        node.set_point.source = SetPointLines(node.settings.design, lines)
    threading.Thread(target=_follow_supervisor, args=(runner, go, lines), daemon=True).start()
    runner.on_status = lambda status: reporter.send("status", status)
    runner.first_contact.grace = 0  # No node is told to go until all have compiled.
    runner.on_abandoned = reporter.last_words
    with runner:
        reporter.send("ready", node.address)
        go.wait()
        return runner.run()


def main() -> None:
    move_stdin_aside()
    with closing(BackgroundWriter(1)) as writer:
        # What a driver prints goes to the supervisor's standard error, which never blocks.
        os.dup2(2, 1)
        reporter = _Reporter(writer)
        logging.getLogger("lqglink").addHandler(reporter)
        load_compiler_for_a_node()
        try:
            node_class, arguments, modules = pickle.load(sys.stdin.buffer)
            sys.path += modules
            reporter.send("outcome", _serve(node_class(*arguments), reporter))
        except InputError as error:
            reporter.send("refused", str(error))
        except RunError as error:
            reporter.send("outcome", Outcome(None, 0, str(error)))
        except (EOFError, KeyboardInterrupt):
            reporter.send("outcome", Outcome(None, 0, interrupted=True))


if __name__ == "__main__":
    main()
