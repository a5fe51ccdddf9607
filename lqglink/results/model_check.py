"""Whether the plant behaved as its model says, and what to change where it did not."""

from collections import Counter
from typing import Any, Protocol

from lqglink.results.residuals import UNEXPLAINED_OFFSET, Offset
from lqglink.results.tally import Tally

_FIT = "From the run's records, `lqglink fit` writes a problem file"
_MISMATCH_FACTOR = 2.0
_FEWEST_PACKETS_TO_JUDGE = 100


class ModelFigures(Protocol):
    """The part of a `Result` that the model check fills in."""

    @property
    def innovation_ratio(self) -> float | None: ...
    @property
    def packet_rate_ratio(self) -> float | None: ...
    @property
    def outliers(self) -> int | None: ...


def model_figures(tally: Tally) -> dict[str, Any]:
    """For a `Result`."""
    design, samples = tally.design, tally.samples["sensor"]
    has_events = design.heartbeat and samples
    return {
        "innovation_ratio": None if design.heartbeat else tally.innovations.ratio,
        "packet_rate_ratio": tally.sent.count / samples / design.event_rate if has_events else None,
        "outliers": None,
    }


def model_check_line(result: ModelFigures) -> str | None:
    if result.innovation_ratio is not None:
        return f"innovation variance {result.innovation_ratio:.3g} times the design's"
    if result.packet_rate_ratio is not None:
        return f"rate of packets {result.packet_rate_ratio:.3g} times the design's"
    return None


def model_check(tally: Tally, has_failed: bool) -> list[str]:
    # In these cases the verdict has the likelier cause.
    if tally.stuck_readings.samples > tally.samples["plant"] / 2 or tally.divergence.runaway:
        return []
    if offset := tally.residuals.offset():
        return [_offset_advice(offset)]
    return [] if has_failed else _noise_check(tally)


def _offset_advice(offset: Offset) -> str:
    noise = f"Apart from that, its noise is {offset.noise_ratio:.3g} times the model's."
    if offset.disturbance is None:
        return f"{UNEXPLAINED_OFFSET} {noise}"
    load = ", ".join(f"{value:.3g}" for value in offset.disturbance[:12])
    return (
        f"The plant has a steady offset, as from a load of {load} at the input. {noise} More W "
        f"would not remove the offset, but `load` in the problem does. {_FIT} that has both."
    )


def _noise_check(tally: Tally) -> list[str]:
    ratio, finding = tally.innovations.ratio, "the innovation variance is"
    if tally.design.heartbeat and ratio:  # The threshold fixes the innovation, so noise shows here.
        ratio = tally.sent.count / tally.samples["sensor"] / tally.design.event_rate
        finding = "the rate of packets is"
    if ratio is None or tally.innovations.count < _FEWEST_PACKETS_TO_JUDGE:
        return []
    if 1 / _MISMATCH_FACTOR <= ratio <= _MISMATCH_FACTOR:
        return []
    finding += f" {ratio:.3g} times the design's"
    if tally.counts.get("plant", Counter())["saturated_inputs"] > tally.samples["plant"] / 20:
        return [
            f"The loop does not match its model: {finding}. Clipped inputs can cause that, so "
            "put input_min and input_max in the problem, where both ends know of them, or raise R."
        ]
    mishaps = (tally.lost_packets or 0) + max(tally.missed_deadlines, tally.late_packets)
    if mishaps > tally.sent.count * (0.05 + tally.design.loss):
        return [
            f"The loop does not match its model: {finding}. Lost or late messages can cause that, "
            "so mend the link first."
        ]
    return [
        f"The plant does not match its model: {finding}. Check A, B and dt; then "
        f"{'raise' if ratio > 1 else 'lower'} W, and design again. {_FIT} with the noise it had."
    ]
