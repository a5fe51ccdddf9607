"""Where the bytes on the measured link went."""

from typing import Any

from lqglink.results.tally import Tally
from lqglink_common.wire.packets import layout_of
from lqglink_common.wire.zmtp import framing_bytes

# Without the kernel's counters: IPv4 and TCP with timestamps, and one acknowledgement a segment.
_TCP_IP_HEADER = 52
_SEGMENTS_PER_CONNECTION = 14

# Each part's `bytes`, `bytes_per_packet`, and `basis`: "measured" or "estimated".
Traffic = dict[str, dict[str, Any]]

LABELS = {
    "codewords": "codewords",
    "repeats": "earlier codewords, repeated",
    "padding": "padding to whole bytes",
    "header": "packet header",
    "zmq_framing": "ZeroMQ framing and encryption",
    "setup": "set-up",
    "resync": "resynchronisation",
    "tcp_ip": "TCP/IP headers and acks",
}


def traffic_of(tally: Tally) -> Traffic:
    carried = tally.sent if tally.samples["sensor"] else tally.used
    packets, header = carried.count, layout_of(tally.design).header_bytes
    payload = sum(size * count for size, count in carried.sizes.items())
    parts: dict[str, tuple[float, bool]] = {
        "codewords": ((carried.bits - carried.repeat_bits) / 8, True),
        **({"repeats": (carried.repeat_bits / 8, True)} if tally.design.repeats else {}),
        "padding": (payload - header * packets - carried.bits / 8, True),
        "header": (header * packets, True),
    }
    if totals := tally.link_totals:
        encrypted = tally.info.encrypted
        framing = sum(framing_bytes(size, encrypted) * n for size, n in carried.sizes.items())
        link = {
            "zmq_framing": framing,
            "setup": totals["setup_bytes"],
            "resync": totals["resync_bytes"],
        }
        # These follow from ZeroMQ's rules. They count as measured where the kernel saw just that.
        stream = sum(size for size, _ in parts.values()) + sum(link.values())
        parts |= {name: (size, stream == totals["tcp_stream_bytes"]) for name, size in link.items()}
        if totals["tcp_segments"]:
            parts["tcp_ip"] = totals["tcp_header_bytes"] + totals["tcp_resent_bytes"], True
        else:
            segments = (
                2 * (packets + totals["messages"])
                + _SEGMENTS_PER_CONNECTION * totals["connections"]
            )
            parts["tcp_ip"] = _TCP_IP_HEADER * segments, False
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
