"""TCP addresses as users type them, and the local ones that `run` makes for itself."""

import ipaddress
import re
import secrets
import socket
import sys
from dataclasses import dataclass

from lqglink_common.errors import InputError, NotYet

PLANT_PORT = 5600
LINK_PORT = 5601


@dataclass(frozen=True)
class Address:
    host: str  # a name, until it is resolved
    port: int  # 0 lets the system pick one

    def __str__(self) -> str:
        host = f"[{self.host}]" if self.is_ipv6 else self.host
        return f"tcp://{host}:{self.port}"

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
        return Address(str(numeric), self.port)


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
