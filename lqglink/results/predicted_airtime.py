"""How long a design's packets keep a radio on air, as frames of a serial line with keys."""

from lqglink_common.airtime import DutyCycle
from lqglink_common.design import Design
from lqglink_common.packets import layout_of
from lqglink_common.protocol.frames import LONG_PAUSE
from lqglink_common.serial_timing import line_bytes


def frame_airtime(design: Design, duty_cycle: DutyCycle, bits_per_sample: float) -> float:
    """In seconds, on average. The padding to whole bytes is taken at its worst."""
    bits = bits_per_sample / design.packets_per_sample + (design.repeats > 0)
    packet = layout_of(design).header_bytes + (bits + 7) / 8
    framing = line_bytes(int(packet), keyed=True) - int(packet)
    leading_zero = design.longest_gap * (design.model.dt or 0.0) > LONG_PAUSE
    return duty_cycle.airtime(packet + framing + leading_zero)


def airtime_share(design: Design, bits_per_sample: float) -> float:
    """Of the time, for a design with a duty cycle."""
    if design.duty_cycle is None or not design.rank or not design.model.dt:
        return 0.0
    seconds = frame_airtime(design, design.duty_cycle, bits_per_sample)
    return seconds * design.packets_per_sample / design.model.dt
