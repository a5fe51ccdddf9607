"""Network addresses as users type them."""

import errno
import ipaddress
import re
import socket
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from lqglink_common.errors import InputError, NotYet
from lqglink_common.port_holders import another_program, holders_of_socket

PLANT_PORT = 5600
LINK_PORT = 5601


class LinkAddress(Protocol):
    """An address of any transport. As text, it is what a user would write."""

    @property
    def scheme(self) -> str: ...


@dataclass(frozen=True)
class HostAddress:
    host: str  # a name, until it is resolved. A link-local IPv6 address ends in %SCOPE.
    port: int  # 0 lets the system pick one
    scheme: str = "tcp"
    name: str = field(default="", compare=False)  # from which `host` was resolved, if it was

    def __str__(self) -> str:
        host = f"[{self.host}]" if self.is_ipv6 else self.host
        return f"{self.scheme}://{host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    def for_socket(self) -> tuple[Any, ...]:
        """Python drops a scope that is part of the host, and takes it only as a fourth item."""
        return socket.getaddrinfo(self.host, self.port, flags=socket.AI_NUMERICHOST)[0][4]

    def resolved(self) -> "HostAddress":
        return self.look_up(self.host)[0]

    def look_up(self, name: str) -> list["HostAddress"]:
        """This port at each address of the name, those of IPv4 first. It may block for seconds."""
        try:
            found = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
        except UnicodeError:
            raise InputError(f"{name!r} is not a host's name") from None
        except OSError:
            raise NotYet(f"cannot find the host {name!r}") from None
        if _is_numeric(name) and _lacks_scope(found[0][4]):
            raise InputError(
                f"{name} is link-local, so add its interface, as in [{name}%eth0]:{self.port}"
            )
        found.sort(key=lambda entry: (entry[0] != socket.AF_INET, _lacks_scope(entry[4])))
        kept = self.name if _is_numeric(name) else name
        return [replace(self, host=_host_of(entry[4], name), name=kept) for entry in found]


def _is_numeric(host: str) -> bool:
    return ":" in host or host.replace(".", "").isdigit()


def _lacks_scope(place: tuple[Any, ...]) -> bool:
    return len(place) == 4 and not place[3] and ipaddress.ip_address(place[0]).is_link_local


def _host_of(place: tuple[Any, ...], name: str) -> str:
    """With the scope as the user wrote it, or else with its number."""
    numeric, scope = str(place[0]).partition("%")[0], place[3] if len(place) == 4 else 0
    return f"{numeric}%{name.partition('%')[2] or scope}" if scope else numeric


def parse_address(text: str, default_port: int, scheme: str = "tcp") -> HostAddress:
    """Read HOST, HOST:PORT or SCHEME://HOST:PORT."""
    place = text.strip().removeprefix(f"{scheme}://")
    match = re.fullmatch(r"(?:\[([^\]]+)\]|([^:/\s]+))(?::([0-9]{1,5}))?", place)
    if not match or int(match[3] or 0) > 65535:
        raise InputError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:5600")
    host = match[1] or match[2]
    return HostAddress("0.0.0.0" if host == "*" else host, int(match[3] or default_port), scheme)


def cannot_listen(address: HostAddress, number: int | None, cause: str | None) -> Exception:
    if number == errno.EADDRINUSE:
        holder = another_program(holders_of_socket(address.scheme, address.port))
        cause = f"{holder} holds that port; stop it, or choose another port"
    is_early = number in (errno.EADDRNOTAVAIL, errno.ENETDOWN, errno.ENODEV)
    return (NotYet if is_early else InputError)(f"cannot listen on {address}: {cause}")
