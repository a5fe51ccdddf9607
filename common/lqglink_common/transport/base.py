"""The interface of a transport. It moves bytes, counts them, and states its own overhead."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

from lqglink_common.arrays import Ints
from lqglink_common.protocol.link import Arrival, EventLog, Port
from lqglink_common.serial_timing import checksum_bytes
from lqglink_common.transport.addresses import HostAddress, LinkAddress
from lqglink_common.transport.keys import Security

Found = TypeVar("Found")


class Retry(Protocol):
    def __call__(self, attempt: Callable[[], Found]) -> Found:
        """Try again for as long as the node's time-out allows, while `attempt` raises NotYet."""


@dataclass(frozen=True)
class NodeContext:
    """What a transport needs to know of the node that it serves."""

    role: str
    security: Security
    quiet_seconds: float  # how long a healthy connection may carry nothing
    log: EventLog
    on_close: ExitStack
    retry: Retry

    def locate(self, address: HostAddress) -> HostAddress:
        """Look its name up, and refuse it if it is not safe to use."""
        found = self.retry(address.resolved)
        self.security.permit(found)
        return found


class Source(Protocol):
    """What the runner waits on."""

    pollable: Any  # a descriptor or a ZeroMQ socket, readable when `receive` has work

    def receive(self) -> Arrival | None: ...

    def tend(self, now: float) -> None: ...


class Transport(Port):
    """A subclass also sets whichever attributes of `Port` differ. No method may block."""

    scheme: ClassVar[str]  # of its addresses, and its name for --link
    form: ClassVar[str]  # how a user writes an address, or "" if users cannot choose it
    is_ip: ClassVar[bool] = True  # so that its bytes are those of IP packets
    uses_keys: ClassVar[bool] = True
    framing_name: ClassVar[str] = "line_framing"  # in reports, for what it adds to each frame

    address: LinkAddress  # as it turned out: a name is looked up, and port 0 is chosen
    pollable: Any

    @abstractmethod
    def __init__(
        self, context: NodeContext, address: LinkAddress, peers: Sequence[str], listens: bool
    ) -> None:
        """`peers` are the roles at the other end. Leave any closing to `context.on_close`."""

    @classmethod
    @abstractmethod
    def parse(cls, text: str, default_baud: int) -> LinkAddress:
        """The address that a user has written, scheme and all. Raises InputError."""

    @classmethod
    @contextmanager
    def local_ends(cls, baud: int, realtime: bool) -> Iterator[dict[str, LinkAddress]]:
        """Addresses by role, for `run`. Without one, the sensor takes the controller's."""
        yield {"controller": cls.parse(f"{cls.scheme}://127.0.0.1:0", baud)}

    @classmethod
    def exported_sizes(cls, packet_bytes: Ints, keyed: bool) -> dict[str, Ints]:
        """The columns of an export that say what each packet took here."""
        return {"frame_bytes": packet_bytes + checksum_bytes(cls.crc_bytes, keyed)}

    @property
    def name(self) -> str:
        """What records call it."""
        return self.scheme

    @abstractmethod
    def receive(self) -> Arrival | None:
        """The next message, if one is waiting."""

    def tend(self, now: float) -> None:
        """Bring `trouble` and the state of connections up to date."""
