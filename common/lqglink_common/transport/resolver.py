"""Looking a server's name up again once it is quiet, since it may return with a new address."""

import math
import queue
import threading

from lqglink_common.errors import InputError, NotYet
from lqglink_common.transport.addresses import HostAddress

QUIET_SECONDS = 5.0  # before each look-up: longer than a keep-alive takes


class Resolver:
    """A look-up can take many seconds, so a thread makes it, and only one at a time."""

    def __init__(self) -> None:
        self._answers: queue.SimpleQueue[list[HostAddress]] = queue.SimpleQueue()
        self._due, self._is_asking = math.inf, False

    def tend(self, address: HostAddress, has_heard: bool, now: float) -> list[HostAddress]:
        """The name's addresses, if a look-up has just found some and the server is still quiet."""
        if has_heard or self._due == math.inf:
            self._due = now + QUIET_SECONDS
        if not self._answers.empty():
            found, is_wanted = self._answers.get(), self._due <= now
            self._due, self._is_asking = now + QUIET_SECONDS, False
            return found if is_wanted else []
        if now >= self._due and not self._is_asking:
            self._is_asking = True
            threading.Thread(target=self._ask, args=(address,), daemon=True).start()
        return []

    def _ask(self, address: HostAddress) -> None:
        try:
            self._answers.put(address.look_up(address.name))
        except (InputError, NotYet):
            self._answers.put([])
