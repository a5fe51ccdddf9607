"""From an address to the link that it names."""

from lqglink_common.context import Station
from lqglink_common.protocol.datagram import AnsweringLink, CallingLink
from lqglink_common.protocol.link import Link, Terms
from lqglink_common.protocol.messages import MAX_MESSAGE_BYTES
from lqglink_common.protocol.stream import ConnectingLink, ListeningLink
from lqglink_common.transport.addresses import LinkAddress, SerialAddress
from lqglink_common.transport.base import Carrier
from lqglink_common.transport.serial_line import SerialCarrier
from lqglink_common.transport.udp import UdpCarrier


def open_link(station: Station, address: LinkAddress, terms: Terms) -> Link:
    listens = station.role == "controller"
    carrier: Carrier
    if isinstance(address, SerialAddress):
        carrier = SerialCarrier(station, address, MAX_MESSAGE_BYTES)
    elif address.kind == "udp":
        carrier = UdpCarrier(station, address, listens)
    else:
        return (ListeningLink if listens else ConnectingLink)(station, address, terms)
    return (AnsweringLink if listens else CallingLink)(station, carrier, terms)
