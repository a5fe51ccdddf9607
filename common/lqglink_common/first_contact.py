"""Holding a node's time-outs back while a peer may still be compiling.

A node compiles before it opens any port. So a peer that is compiling is wholly silent, and on
another machine nothing tells it from one that was never started.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any

from lqglink_common.node import Node
from lqglink_common.protocol.link import Port

COMPILING_SECONDS = 270.0  # With the default time-out after it, that is five minutes.

_REFUSALS = "refused", "turned_away", "keys"  # the kinds of event

log = logging.getLogger("lqglink")


class FirstContact:
    def __init__(self, node: Node) -> None:
        self.grace = 0.0 if node.settings.has_own_timeout else COMPILING_SECONDS
        self._node = node
        # For each port that still lacks a peer: its peers' roles, and the origins heard so far.
        self._awaited: dict[tuple[str, ...], list[Any]] = {}
        self._ports: list[Port] = []
        self._began, self._has_told = math.inf, False

    def expect(self, peers: Sequence[str], port: Port) -> None:
        self._awaited[tuple(peers)] = []
        self._ports.append(port)

    def hear(self, peers: Sequence[str], origin: Any) -> bool:
        """True once all these have been heard, even if only to be refused."""
        origins = self._awaited[tuple(peers)]
        if origin not in origins:
            origins.append(origin)
        if len(origins) < len(peers):
            return False
        del self._awaited[tuple(peers)]
        return True

    def tend(self, now: float) -> None:
        self._began = min(self._began, now)
        node, waited = self._node, now - self._began
        if not self._awaited or node.next_sample or waited >= self.grace:
            return
        if any(port.trouble for port in self._ports) or any(
            map(node.recorder.has_logged, _REFUSALS)
        ):
            return  # The wait has another cause, which the time-out will name.
        node.restart_timeouts(now)
        if waited > node.settings.timeout and not self._has_told:
            self._has_told = True
            log.warning(
                "The %s has not been heard yet, and may be compiling for its first run. Waiting up "
                "to %g s before the time-out starts; --timeout sets a firm limit.",
                " or the ".join(role for peers in self._awaited for role in peers),
                self.grace,
            )
