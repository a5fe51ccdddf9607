"""The numbers in the rules of the link and the observer, so that the C has no copy of its own."""

from lqglink_common.design import Design
from lqglink_common.node import DEFAULT_TIMEOUT
from lqglink_common.packets import MAX_SAMPLE, PACKET_PATIENCE
from lqglink_common.protocol import clock_recovery, datagram, frames, round_trip
from lqglink_common.readings import MOST_REJECTIONS, bridged_samples
from lqglink_common.serial_timing import SHORTEST_PACKET, framed_bytes
from lqglink_common.transport.serial_line import SerialTransport
from lqglink_sensor import observer
from lqglink_sensor.node import SYNC_BYTES

_LARGEST_COUNT = 2**31 - 1


def link_rules(design: Design) -> dict[str, int]:
    """Each becomes a macro in lqglink_rules.h."""
    dt, packets = design.model.dt or 0.0, design.packets_per_sample
    seconds = {
        "RETRY": datagram.RETRY_SECONDS,
        "KEEPALIVE": datagram.KEEPALIVE_SECONDS,
        "DOUBT": datagram.DOUBT_SECONDS,
        "TIMEOUT": DEFAULT_TIMEOUT,
        "MOST_SILENT": datagram.MOST_SILENT_SECONDS,
        "LONG_PAUSE": frames.LONG_PAUSE,
        "ECHO_TIMEOUT": round_trip.ECHO_TIMEOUT,
        "ENOUGH_ECHOES": round_trip.ENOUGH_SECONDS,
        "PACKET_PATIENCE": PACKET_PATIENCE * dt,
        "JUMP": clock_recovery.JUMP * dt,
        "PACKET_PERIOD": dt / packets if dt and packets else MAX_SAMPLE,
    }
    micros = {
        f"{name}_MICROS": round(min(1e6 * each, MAX_SAMPLE)) for name, each in seconds.items()
    }
    return micros | {
        "FRAME_VERSION": frames.VERSION,
        "RETRY_BYTES": framed_bytes(datagram.RETRY_BYTES),
        "SYNC_BYTES": SYNC_BYTES,
        "SHORTEST_PACKET": SHORTEST_PACKET,
        "BAD_HELLOS_TO_TELL": datagram.BAD_HELLOS_TO_TELL,
        "HELLOS_FOR_AN_INVITATION": datagram.HELLOS_FOR_AN_INVITATION,
        "MOST_UNANSWERED_PROBES": datagram.MOST_UNANSWERED_PROBES,
        "BYE_COPIES": SerialTransport.bye_copies,
        "FEWEST_ECHOES": round_trip.FEWEST_TRIES,
        "MOST_ECHOES": round_trip.MOST_ECHOES,
        "MOST_DRIFT_ONE_IN": round(1 / clock_recovery.MOST_DRIFT),
    }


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
