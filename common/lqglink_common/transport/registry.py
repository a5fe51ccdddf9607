"""Every transport, by the scheme of its addresses. A new one needs a line in the list."""

from lqglink_common.errors import InputError, unknown_name
from lqglink_common.transport import memory, serial_line, udp, unix_socket, zeromq
from lqglink_common.transport.addresses import LinkAddress
from lqglink_common.transport.base import Transport

_TRANSPORTS: list[type[Transport]] = [
    zeromq.ZeroMQTransport,
    udp.UdpTransport,
    serial_line.SerialTransport,
    unix_socket.UnixSocketTransport,
    memory.MemoryTransport,
]

TRANSPORTS = {transport.scheme: transport for transport in _TRANSPORTS}
DEFAULT_SCHEME = zeromq.ZeroMQTransport.scheme


def user_transports() -> dict[str, type[Transport]]:
    """Those that a user may choose for the measured link."""
    return {scheme: transport for scheme, transport in TRANSPORTS.items() if transport.form}


def transport_named(scheme: str) -> type[Transport]:
    if scheme not in TRANSPORTS:
        raise unknown_name("link", scheme, user_transports())
    return TRANSPORTS[scheme]


def parse_link_address(text: str, default_baud: int = 0) -> LinkAddress:
    scheme, separator, _ = text.strip().partition("://")
    transports = user_transports()
    if not separator and not text.startswith("/"):
        scheme = DEFAULT_SCHEME
    if scheme not in transports:
        *forms, last = (transport.form for transport in transports.values())
        raise InputError(f"{text!r} is not an address; write {', '.join(forms)} or {last}")
    return transports[scheme].parse(text.strip(), default_baud)
