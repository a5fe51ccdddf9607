"""One node under a supervisor: its job comes in on standard input, and reports go out.

One more byte on standard input means go. Its end means stop, so a node never outlives its
supervisor.
"""

import logging
import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

from lqglink_common.compiled import load_compiler
from lqglink_common.errors import InputError
from lqglink_common.node import Node

_GRACE_SECONDS = 10


class _Reporter(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        # Whatever a driver prints goes to standard error, and not into the reports.
        self._pipe = os.fdopen(os.dup(1), "wb", buffering=0)
        os.dup2(2, 1)
        self._pipe_lock = threading.Lock()

    def send(self, kind: str, content: Any) -> None:
        with self._pipe_lock, suppress(OSError):
            self._pipe.write(pickle.dumps((kind, content)))

    def emit(self, record: logging.LogRecord) -> None:
        self.send("log", (record.levelno, record.getMessage()))


def _follow_supervisor(node: Node, go: threading.Event) -> None:
    while os.read(sys.stdin.fileno(), 1):
        go.set()
    node.request_stop(signal.SIGINT)
    go.set()
    time.sleep(_GRACE_SECONDS)
    os._exit(1)


def main() -> None:
    reporter = _Reporter()
    logging.getLogger("lqglink").addHandler(reporter)
    load_compiler()
    try:
        node_class, arguments = pickle.load(sys.stdin.buffer)
    except EOFError:
        return
    try:
        node, go = node_class(*arguments), threading.Event()
        threading.Thread(target=_follow_supervisor, args=(node, go), daemon=True).start()
        with node:
            reporter.send("ready", node.address)
            node.on_status = lambda status: reporter.send("status", status)
            go.wait()
            outcome = node.run()
    except InputError as error:
        reporter.send("refused", str(error))
    else:
        reporter.send("outcome", outcome)


if __name__ == "__main__":
    main()
