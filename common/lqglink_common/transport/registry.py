"""From an address to the link that it names."""

from lqglink_common.context import NodeContext
from lqglink_common.protocol.datagram import DatagramClient, DatagramServer
from lqglink_common.protocol.link import Link, Terms
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES
from lqglink_common.protocol.stream import StreamClient, StreamServer
from lqglink_common.transport.addresses import LinkAddress, SerialAddress
from lqglink_common.transport.base import Transport
from lqglink_common.transport.serial_line import SerialTransport
from lqglink_common.transport.udp import UdpTransport


def open_link(context: NodeContext, address: LinkAddress, terms: Terms) -> Link:
    listens = context.role == "controller"
    carrier: Transport
    if isinstance(address, SerialAddress):
        carrier = SerialTransport(context, address, MAX_MESSAGE_BYTES)
    elif address.kind == "udp":
        carrier = UdpTransport(context, address, listens)
    else:
        return (StreamServer if listens else StreamClient)(context, address, terms)
    return (DatagramServer if listens else DatagramClient)(context, carrier, terms)
