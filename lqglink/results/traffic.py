"""Where the bytes on the measured link went."""

from collections import Counter
from typing import Any

from lqglink.results.tally import Packets, Tally
from lqglink_common.packets import layout_of
from lqglink_common.transport.base import Transport
from lqglink_common.transport.registry import transport_named
from lqglink_common.transport.tcp_traffic import framing_bytes

# Without the kernel's counters: IPv4 and TCP with timestamps, and one acknowledgement a segment.
_TCP_IP_HEADER = 52
_SEGMENTS_PER_CONNECTION = 14

# Each part's `bytes`, `bytes_per_packet`, and `basis`: "measured" or "estimated".
Traffic = dict[str, dict[str, Any]]
_Parts = dict[str, tuple[float, bool]]  # the bytes, and whether they are measured

_LABELS = {
    "codewords": "codewords",
    "repeats": "earlier codewords, repeated",
    "padding": "padding to whole bytes",
    "header": "packet header",
    "unused": "packets that came and were not used",
    "zmq_framing": "ZeroMQ framing and encryption",
    "check": "tag or CRC",
    "line_framing": "framing on the line",
    "udp_ip": "UDP/IP headers",
    "setup": "set-up",
    "keepalive": "keep-alives and probes",
    "set_point": "set-point changes",
    "resync": "resynchronisation",
    "resent": "packets sent again",
    "unreadable": "damaged or foreign frames",
    "tcp_ip": "TCP/IP headers and acks",
}


def part_label(name: str) -> str:
    """A transport may give its framing a name of its own."""
    return _LABELS.get(name, name.replace("_", " "))


def traffic_of(tally: Tally) -> Traffic:
    carried = tally.sent if tally.samples["sensor"] else tally.used
    packets, header = carried.count, layout_of(tally.design).header_bytes
    payload = sum(size * count for size, count in carried.sizes.items())
    parts: _Parts = {
        "codewords": ((carried.bits - carried.repeat_bits) / 8, True),
        **({"repeats": (carried.repeat_bits / 8, True)} if tally.design.repeats else {}),
        "padding": (payload - header * packets - carried.bits / 8, True),
        "header": (header * packets, True),
    }
    if not transport_named(tally.info.link).is_reliable:
        parts |= {name: (size, True) for name, size in _frame_parts(tally, payload).items()}
    elif "setup_bytes" in (totals := tally.link_totals.get("sensor", Counter())):
        parts |= _tcp_parts(totals, carried, payload, tally.info.encrypted)
    return {
        name: {
            "bytes": size,
            "bytes_per_packet": size / packets if packets else None,
            "basis": "measured" if measured else "estimated",
        }
        for name, (size, measured) in parts.items()
    }


def bytes_through(traffic: Traffic, last: str) -> int | None:
    """The total of the parts up to and including `last`, if that one is known."""
    if last not in traffic:
        return None
    names = list(traffic)
    return round(sum(traffic[name]["bytes"] for name in names[: names.index(last) + 1]))


def wire_bytes(traffic: Traffic) -> int | None:
    return round(sum(part["bytes"] for part in traffic.values())) if "setup" in traffic else None


def plant_link_bytes(tally: Tally) -> dict[str, int] | None:
    """By role, for those that reached the plant over TCP."""
    sizes = {
        role: totals["local_plant_bytes"] + totals["remote_plant_bytes"]
        for role, totals in tally.link_totals.items()
    }
    return {role: size for role, size in sizes.items() if size} or None


def _frame_parts(tally: Tally, payload: int) -> dict[str, int]:
    """Each direction as its sender counted it, or where that did not, as it was heard."""
    sums: Counter[str] = Counter()
    for role, other in (("sensor", "controller"), ("controller", "sensor")):
        has_counted = any(key.startswith("sent_") for key in tally.link_totals.get(role, ()))
        witness, way = (role, "sent_") if has_counted else (other, "heard_")
        for key, size in tally.link_totals.get(witness, {}).items():
            if key.startswith(way):
                sums[key.removeprefix(way)] += size
    framing = transport_named(tally.info.link).framing_name
    sums[framing] = sums.pop("framing", 0)
    sums["unused"] = max(0, sums.pop("payload", 0) - payload)
    names = [framing if name == Transport.framing_name else name for name in _LABELS]
    return {name: sums[name] for name in names if sums[name] or name == "setup"}


def _tcp_parts(totals: Counter[str], carried: Packets, payload: int, encrypted: bool) -> _Parts:
    link = {
        "zmq_framing": sum(framing_bytes(size, encrypted) * n for size, n in carried.sizes.items()),
        "setup": totals["setup_bytes"],
        **({"set_point": size} if (size := totals["set_point_bytes"]) else {}),
        "resync": totals["resync_bytes"],
    }
    # These follow from ZeroMQ's rules. They count as measured where the kernel saw just that.
    is_measured = payload + sum(link.values()) == totals["tcp_stream_bytes"]
    parts: _Parts = {name: (size, is_measured) for name, size in link.items()}
    if totals["tcp_segments"]:
        return parts | {"tcp_ip": (totals["tcp_header_bytes"] + totals["tcp_resent_bytes"], True)}
    segments = 2 * (carried.count + totals["messages"])
    segments += _SEGMENTS_PER_CONNECTION * totals["connections"]
    return parts | {"tcp_ip": (_TCP_IP_HEADER * segments, False)}
