"""What any kind of link says of a peer that is away, turned away or refused."""

import logging

from lqglink_common.errors import InputError, RunError
from lqglink_common.net.addresses import LinkAddress
from lqglink_common.net.station import Station


def silence_of(
    station: Station,
    peer: str,
    address: LinkAddress,
    ever_admitted: bool,
    turned_away: bool,
    hint: str | None = None,
) -> str:
    """For the end that connects, of a peer that has been away for the whole time-out."""
    place, seconds, role = f"the {peer} at {address}", station.timeout, station.role
    if turned_away:
        return f"{place} turned this {role} away for {seconds:g} s: another {role} holds the link"
    if ever_admitted:
        return f"{place} has been quiet for {seconds:g} s" + (f"; {hint}" if hint else "")
    hint = hint or "start it, or check the address"
    return f"{place} did not answer within {seconds:g} s; {hint}"


def note_rival(station: Station, peer: str) -> None:
    waiting = f"another {station.role} holds the link to the {peer}; waiting for its seat"
    station.recorder.event("turned_away", waiting, logging.WARNING)


def refusal(
    station: Station, peer: str, address: LinkAddress, ever_admitted: bool, reason: str
) -> Exception:
    kind = RunError if ever_admitted else InputError
    return kind(f"the {peer} at {address} refused this {station.role}: {reason}")


def absence_of(
    station: Station, role: str, address: LinkAddress, ever_heard: bool, hint: str | None
) -> str:
    """The same for the end that listens."""
    if ever_heard:
        quiet = f"the {role} on {address} has been quiet for {station.timeout:g} s"
        return f"{quiet}; {hint}" if hint else quiet
    hint = hint or "start it, or check its address and keys"
    return f"no {role} joined {address} within {station.timeout:g} s; {hint}"


def note_refusal(station: Station, reason: str) -> str:
    """Returns the hint for `absence_of`."""
    station.recorder.count("refused")
    station.recorder.event("refused", f"refused a peer: {reason}", logging.WARNING)
    return f"one was refused: {reason}"
