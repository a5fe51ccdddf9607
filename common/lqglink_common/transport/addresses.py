"""Addresses as users type them, and the local ones that `run` makes for itself."""

import errno
import ipaddress
import re
import secrets
import socket
import sys
from dataclasses import astuple, dataclass, replace
from typing import ClassVar

from lqglink_common.errors import InputError, NotYet, whole_number
from lqglink_common.serial_timing import DEFAULT_BAUD, MAX_BAUD, LinkKind

PLANT_PORT = 5600
LINK_PORT = 5601


@dataclass(frozen=True)
class Address:
    kind: ClassVar[LinkKind] = "tcp"
    host: str  # a name, until it is resolved
    port: int  # 0 lets the system pick one

    def __str__(self) -> str:
        host = f"[{self.host}]" if self.is_ipv6 else self.host
        return f"{self.kind}://{host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    def resolved(self) -> "Address":
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except UnicodeError:
            raise InputError(f"{self.host!r} is not a host's name") from None
        except OSError:
            raise NotYet(f"cannot find the host {self.host!r}") from None
        _, _, _, _, (numeric, *_) = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return replace(self, host=str(numeric))


class UdpAddress(Address):
    kind = "udp"


@dataclass(frozen=True)
class SerialAddress:
    kind: ClassVar[LinkKind] = "serial"
    path: str
    baud: int

    def __str__(self) -> str:
        return f"serial://{self.path}?baud={self.baud}"


LinkAddress = Address | SerialAddress


class _LocalSocket(Address):
    """One of Linux's abstract sockets, which is quicker than TCP and leaves no file behind."""

    def __str__(self) -> str:
        return f"ipc://@{self.host}"

    @property
    def is_loopback(self) -> bool:
        return True

    def resolved(self) -> Address:
        return self


ANY_PORT = Address("127.0.0.1", 0)


def private_address() -> Address:
    """An unused one on this machine, for a link that is not measured."""
    if sys.platform == "linux":
        return _LocalSocket(f"lqglink-{secrets.token_hex(8)}", -1)
    return ANY_PORT


def parse_address(text: str, default_port: int) -> Address:
    """Read HOST, HOST:PORT or tcp://HOST:PORT."""
    match = re.fullmatch(r"(?:tcp://)?(?:\[([^\]]+)\]|([^:/\s]+))(?::([0-9]{1,5}))?", text.strip())
    if not match or int(match[3] or 0) > 65535:
        raise InputError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:5600")
    host = match[1] or match[2]
    return Address("0.0.0.0" if host == "*" else host, int(match[3] or default_port))


def parse_link_address(text: str, default_baud: int = 0) -> LinkAddress:
    """The same, udp://HOST:PORT or serial://PATH?baud=B."""
    scheme, _, rest = text.strip().partition("://")
    if scheme == "serial":
        match = re.fullmatch(r"([^?\0]+)(?:\?baud=([0-9]{1,12}))?", rest)
        if not match:
            raise InputError(f"{text!r} is not a port; write serial:///dev/ttyUSB0?baud=9600")
        baud = int(match[2] or default_baud or DEFAULT_BAUD)
        return SerialAddress(match[1], whole_number("baud", baud, 1, MAX_BAUD))
    if scheme == "udp" and "://" not in rest:
        return UdpAddress(*astuple(parse_address(rest, LINK_PORT)))
    if scheme != "tcp" and (rest or text.startswith("/")):
        raise InputError(
            f"{text!r} is not an address; write HOST:PORT, udp://HOST:PORT or serial://PATH?baud=B"
        )
    return parse_address(text, LINK_PORT)


def cannot_listen(address: Address, number: int | None, cause: str | None) -> Exception:
    is_early = number in (errno.EADDRNOTAVAIL, errno.ENETDOWN, errno.ENODEV)
    return (NotYet if is_early else InputError)(f"cannot listen on {address}: {cause}")
