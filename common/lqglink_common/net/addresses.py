"""TCP addresses as users type them."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from lqglink_common.errors import InputError

PLANT_PORT = 5600
LINK_PORT = 5601


@dataclass(frozen=True)
class Address:
    host: str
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


def parse_address(text: str, default_port: int) -> Address:
    """Read HOST, HOST:PORT or tcp://HOST:PORT. A name is looked up once, here."""
    match = re.fullmatch(r"(?:tcp://)?(?:\[([^\]]+)\]|([^:/\s]+))(?::([0-9]{1,5}))?", text.strip())
    if not match or int(match[3] or 0) > 65535:
        raise InputError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:5600")
    host = match[1] or match[2]
    try:
        found = socket.getaddrinfo(
            "0.0.0.0" if host == "*" else host, None, type=socket.SOCK_STREAM
        )
    except (OSError, UnicodeError):
        raise InputError(f"cannot find the host {host!r}") from None
    _, _, _, _, (numeric, *_) = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return Address(str(numeric), int(match[3] or default_port))
