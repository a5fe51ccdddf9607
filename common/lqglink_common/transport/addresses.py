"""Network addresses as users type them."""

import errno
import ipaddress
import re
import socket
from dataclasses import dataclass, replace
from typing import Protocol

from lqglink_common.errors import InputError, NotYet

PLANT_PORT = 5600
LINK_PORT = 5601


class LinkAddress(Protocol):
    """An address of any transport. As text, it is what a user would write."""

    @property
    def scheme(self) -> str: ...


@dataclass(frozen=True)
class HostAddress:
    host: str  # a name, until it is resolved
    port: int  # 0 lets the system pick one
    scheme: str = "tcp"

    def __str__(self) -> str:
        host = f"[{self.host}]" if self.is_ipv6 else self.host
        return f"{self.scheme}://{host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    def resolved(self) -> "HostAddress":
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except UnicodeError:
            raise InputError(f"{self.host!r} is not a host's name") from None
        except OSError:
            raise NotYet(f"cannot find the host {self.host!r}") from None
        _, _, _, _, (numeric, *_) = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return replace(self, host=str(numeric))


def parse_address(text: str, default_port: int, scheme: str = "tcp") -> HostAddress:
    """Read HOST, HOST:PORT or SCHEME://HOST:PORT."""
    place = text.strip().removeprefix(f"{scheme}://")
    match = re.fullmatch(r"(?:\[([^\]]+)\]|([^:/\s]+))(?::([0-9]{1,5}))?", place)
    if not match or int(match[3] or 0) > 65535:
        raise InputError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:5600")
    host = match[1] or match[2]
    return HostAddress("0.0.0.0" if host == "*" else host, int(match[3] or default_port), scheme)


def cannot_listen(address: HostAddress, number: int | None, cause: str | None) -> Exception:
    is_early = number in (errno.EADDRNOTAVAIL, errno.ENETDOWN, errno.ENODEV)
    return (NotYet if is_early else InputError)(f"cannot listen on {address}: {cause}")
