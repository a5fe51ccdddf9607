"""What moves whole frames for a link, and no more."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from lqglink_common.transport.addresses import LinkAddress


class Arrival(NamedTuple):
    frame: bytes  # empty for what is no frame at all
    size: int  # the bytes that it took on the wire
    origin: Any = None  # where to answer


class Transport(ABC):
    """Frames may be lost, damaged, repeated or reordered. No method blocks."""

    address: LinkAddress
    pollable: int  # a descriptor, readable when `get` has work

    @abstractmethod
    def put(self, frame: bytes, destination: Any = None) -> int:
        """The bytes that it took on the wire, or 0 if it did not leave."""

    @abstractmethod
    def get(self) -> Arrival | None: ...

    def seconds_for(self, frame_bytes: int) -> float:
        return 0.0

    def backlog(self) -> float:
        """How long a frame would have to queue, in seconds."""
        return 0.0

    def trouble(self) -> str | None:
        """Why nothing can get through, if this end can tell."""
        return None
