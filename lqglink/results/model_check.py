"""Whether the plant behaved as its model says, and what to change where it did not."""

import math
from collections import Counter
from typing import Any, Protocol

from lqglink.results.innovations import Ratio
from lqglink.results.offsets import UNEXPLAINED_OFFSET, Offset
from lqglink.results.residuals import Findings
from lqglink.results.screening import FEWEST
from lqglink.results.tally import Tally
from lqglink.results.whiteness import colour_advice
from lqglink_common.errors import counted

_FIT = "From the run's records, `lqglink fit` writes a problem file"
_MISMATCH_FACTOR = 2.0
_CLEAR = 3.0  # standard errors
_MOSTLY_MISLED = 0.25  # of the samples
_MANY_TRANSIENTS = 0.1  # of the samples
_MANY_REJECTIONS = 0.005  # of the samples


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
    findings, has_events = tally.residuals.findings(), bool(tally.design.heartbeat)
    ratio = tally.innovations.ratio()
    if ratio and not has_events:
        ratio = _screened_ratio(tally) or ratio
    return {
        "innovation_ratio": ratio.value if ratio and not has_events else None,
        "packet_rate_ratio": ratio.value if ratio and has_events else None,
        "outliers": findings.outliers if findings.samples else None,
    }


def model_check_line(result: ModelFigures) -> str | None:
    outliers = counted(result.outliers, "outlier") if result.outliers else None
    if result.innovation_ratio is not None:
        line = f"innovation variance {result.innovation_ratio:.3g} times the design's"
        return f"{line}, apart from {outliers}" if outliers else line
    if result.packet_rate_ratio is not None:
        line = f"rate of packets {result.packet_rate_ratio:.3g} times the design's"
        return f"{line}, with {outliers}" if outliers else line
    return outliers


def model_check(tally: Tally, has_failed: bool) -> list[str]:
    findings = tally.residuals.findings()
    is_explained = (loss := tally.control.loss) and loss.cause
    notices = [] if is_explained else _outlier_check(tally, findings)
    # In these cases the verdict has the likelier cause.
    is_stuck = tally.stuck_readings.samples > tally.samples["plant"] / 2
    if has_failed or is_stuck or tally.divergence.runaway:
        return notices
    notices += _gate_check(findings)
    if offset := findings.offsets.offset():
        return [*notices, _offset_advice(offset, findings)]
    if findings.whiteness.is_coloured():
        return [*notices, colour_advice(tally.design.model)]
    if _has_ungated_outliers(tally):
        return notices
    return notices + _noise_check(tally) + _transient_check(findings)


def _has_ungated_outliers(tally: Tally) -> bool:
    findings, has_gate = tally.residuals.findings(), tally.design.model.outlier_gate is not None
    return findings.outliers > 1.25 * findings.gated_outliers * has_gate


def _screened_ratio(tally: Tally) -> Ratio | None:
    """Where the sensor's filter was misled, what it quantized says little of the noise."""
    findings = tally.residuals.findings()
    if _has_ungated_outliers(tally) or findings.misled_samples > _MOSTLY_MISLED * findings.samples:
        value = findings.offsets.noise_ratio()
        return None if value is None else Ratio(value, findings.offsets.count, 0.0)
    return None


def _outlier_check(tally: Tally, findings: Findings) -> list[str]:
    if not _has_ungated_outliers(tally):
        return []
    finding = f"The readings had {counted(findings.outliers, 'outlier')}"
    gate, ratio = tally.design.model.outlier_gate, findings.offsets.noise_ratio()
    if gate is None:
        finding += ", which the sensor took for real."
        finding += " They inflate the reported cost too." * (not tally.info.follows_model)
        advice = f"Put `outlier_gate = {findings.gate:g}` in the problem, and design again."
        if findings.outliers > 1.25 * findings.gated_outliers:
            advice = f"W or V is too large for `outlier_gate` to tell them from noise. {_FIT} that "
            advice += "has the noise without them, and a gate."
    else:
        finding += f", and `outlier_gate = {gate:g}` rejected {findings.gated_outliers:,} of them."
        advice = f"Lower the gate, or W and V. {_FIT} that has the noise without them."
    if ratio is not None and not 1 / _MISMATCH_FACTOR <= ratio <= _MISMATCH_FACTOR:
        finding += f" Apart from them, the noise is {ratio:.3g} times the model's."
        advice += f" {_FIT} that has both." * (_FIT not in advice)
    return [f"{finding} {advice}"]


def _gate_check(findings: Findings) -> list[str]:
    ordinary = findings.rejected - findings.gated_outliers
    if ordinary <= 10 + findings.outliers + _MANY_REJECTIONS * findings.samples:
        return []
    return [
        f"`outlier_gate` rejected {findings.rejected:,} readings, and {ordinary:,} of them do not "
        "look like glitches. The gate is too tight for how far the plant strays from its model, "
        f"so raise it, or mend the model. {_FIT} with the noise it had."
    ]


def _offset_advice(offset: Offset, findings: Findings) -> str:
    noise = f"Apart from that, its noise is {findings.offsets.noise_ratio():.3g} times the model's."
    if offset.disturbance is None:
        return f"{UNEXPLAINED_OFFSET} {noise}"
    load = ", ".join(f"{value:.3g}" for value in offset.disturbance[:12])
    return (
        f"The plant has a steady offset, as from a load of {load} at the input. {noise} More W "
        f"would not remove the offset, but `load` in the problem does. {_FIT} that has both."
    )


def _transient_check(findings: Findings) -> list[str]:
    if findings.transient_samples < max(FEWEST, _MANY_TRANSIENTS * findings.samples):
        return []
    return [
        f"In {findings.transient_samples:,} samples, the first near sample "
        f"{findings.first_transient:,}, the plant was much further from its model than in the "
        "others. They do not count as noise. Look there for a changing load, a knock, or a move "
        "that A and B do not describe."
    ]


def _noise_check(tally: Tally) -> list[str]:
    finding = "the innovation variance is"
    if (ratio := _screened_ratio(tally)) is None:
        ratio = tally.innovations.ratio()
        finding = "the rate of packets is" if tally.design.heartbeat else finding
    if ratio is None or ratio.packets < FEWEST:
        return []
    factor = max(_MISMATCH_FACTOR, math.exp(_CLEAR * ratio.error))
    if 1 / factor <= ratio.value <= factor:
        return []
    finding += f" {ratio.value:.3g} times the design's"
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
        f"{'raise' if ratio.value > 1 else 'lower'} W, and design again. {_FIT} with the noise it "
        "had."
    ]
