"""From an address to the link that it names."""

from lqglink_common.links.answering import AnsweringLink
from lqglink_common.links.base import Link, Terms
from lqglink_common.links.calling import CallingLink
from lqglink_common.links.carrier import Carrier
from lqglink_common.links.serial_line import SerialCarrier
from lqglink_common.links.udp import UdpCarrier
from lqglink_common.links.zeromq import ConnectingLink, ListeningLink
from lqglink_common.net.addresses import LinkAddress, SerialAddress
from lqglink_common.net.station import Station
from lqglink_common.wire.messages import MAX_MESSAGE_BYTES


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
