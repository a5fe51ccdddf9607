"""The numbers in the rules of the link and the observer, so that the C has no copy of its own."""

import math

from lqglink_common.design import Design
from lqglink_common.node import DEFAULT_TIMEOUT
from lqglink_common.packets import PACKET_PATIENCE
from lqglink_common.protocol import (
    clock_recovery,
    datagram,
    datagram_client,
    datagram_server,
    frames,
    latency,
    medium_access,
    round_trip,
    set_point_changes,
)
from lqglink_common.readings import MOST_REJECTIONS, bridged_samples
from lqglink_common.serial_timing import SHORTEST_PACKET, framed_bytes
from lqglink_common.transport.serial_line import SerialTransport
from lqglink_controller.lateness import usable_latency
from lqglink_sensor import observer
from lqglink_sensor.node import SYNC_BYTES

_LARGEST_COUNT = 2**31 - 1
_MOST_ECHOES = 5  # A node takes more, since its first few run through cold code.
_LONG_TIME = 2**30 - 1  # microseconds, so that the sum of two times has 32 bits


def link_rules(design: Design) -> dict[str, int]:
    """Each becomes a macro in lqglink_rules.h."""
    dt, packets = design.model.dt or 0.0, design.packets_per_sample
    pattern = medium_access.TrafficPattern.of(design)
    seconds = {
        "RETRY": datagram.RETRY_SECONDS,
        "MOST_BACKOFF": medium_access.MOST_BACKOFF_SECONDS,
        "INVITATION": datagram_server.INVITATION_SECONDS,
        "KEEPALIVE": pattern.keepalive_seconds,
        "DOUBT": pattern.doubt_seconds,
        "MOST_HELD": pattern.most_held,
        "BUCKET": medium_access.BUCKET_SECONDS,
        "TIMEOUT": DEFAULT_TIMEOUT,
        "MOST_SILENT": datagram_server.MOST_SILENT_SECONDS,
        "LONG_PAUSE": frames.LONG_PAUSE,
        "ECHO_TIMEOUT": round_trip.ECHO_TIMEOUT,
        "ENOUGH_ECHOES": round_trip.ENOUGH_SECONDS,
        "QUICK_TRIP": latency.QUICK_TRIP,
        "UNEVEN": latency.uneven_seconds(dt),
        "WINDOW": latency.WINDOW_SECONDS,
        "TOLERANCE": latency.TOLERANCE * dt,
        "FIRST_CHECK": latency.FIRST_CHECK_SECONDS,
        "MOST_CHECK": latency.MOST_CHECK_SECONDS,
        "PACKET_PATIENCE": PACKET_PATIENCE * dt,
        "DELAY": pattern.delay,
        "USABLE": usable_latency(design),
        "PACKET_GRID": pattern.period or math.inf,
        "PACKET_PERIOD": dt / packets if dt and packets else math.inf,
    }
    micros = {
        f"{name}_MICROS": round(min(1e6 * each, _LONG_TIME)) for name, each in seconds.items()
    }
    return (
        micros
        | _airtime_rules(design)
        | {
            "LONG_TIME": _LONG_TIME,
            "FRAME_VERSION": frames.VERSION,
            "RETRY_BYTES": framed_bytes(datagram.RETRY_BYTES),
            "SYNC_BYTES": SYNC_BYTES,
            "SHORTEST_PACKET": SHORTEST_PACKET,
            "BAD_HELLOS_TO_TELL": datagram.BAD_HELLOS_TO_TELL,
            "JOINING_BODY": datagram_client.JOINING_BODY,
            "SLOT_BODY": datagram_client.SLOT_BODY,
            "WINDOW_PACKETS": latency.WINDOW_PACKETS,
            "UNEVEN_ECHOES": latency.UNEVEN_TRIES,
            "GOLDEN_STEP": round(latency.GOLDEN_RATIO % 1 * 256),
            "CHECK_GROWTH": latency.CHECK_GROWTH,
            "FRAMES_FOR_AN_ECHO": datagram_server.FRAMES_FOR_AN_ECHO,
            "MOST_UNANSWERED_PROBES": datagram_server.MOST_UNANSWERED_PROBES,
            "BYE_COPIES": SerialTransport.bye_copies,
            "FEWEST_ECHOES": round_trip.FEWEST_TRIES,
            "MOST_ECHOES": _MOST_ECHOES,
            "LEAD_RETRIES": set_point_changes.LEAD_RETRIES,
            "LOCKSTEP_LEAD": set_point_changes.lockstep_lead(design),
            "QUICK_TRIES": set_point_changes.QUICK_TRIES,
            "RESTORING_TRIES": set_point_changes.RESTORING_TRIES,
            "SLOW_RETRIES": set_point_changes.SLOW_RETRIES,
            "MOST_WANDER_ONE_IN": round(1 / latency.MOST_WANDER),
            "MOST_DRIFT_ONE_IN": round(1 / clock_recovery.MOST_DRIFT),
        }
    )


def _airtime_rules(design: Design) -> dict[str, int]:
    """How long the duty cycle takes to make good a frame, and each of its bytes. 0 without one."""
    frame = byte = 0
    if duty := design.duty_cycle:
        empty, one = (1e6 * medium_access.refill_seconds(duty, size) for size in (0, 1))
        frame, byte = math.floor(empty) + 1, math.ceil(one - empty)
    return {"AIRTIME_FRAME_MICROS": frame, "AIRTIME_BYTE_MICROS": byte}


def observer_rules(design: Design) -> dict[str, float]:
    """For glitches and missing readings. Each becomes a macro there too."""
    return {
        "BRIDGED_SAMPLES": min(bridged_samples(design), _LARGEST_COUNT),
        "GAP_ROWS": len(observer.AGES),
        "FIRST_READINGS": observer.gap_tables(design.model, design.sensor_gain).first_readings,
        "MOST_REJECTIONS": MOST_REJECTIONS,
        "WIDENING": observer.WIDENING,
        "NARROWING": observer.NARROWING,
    }
