"""What a run cost."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from lqglink.results.bursts import burst_check
from lqglink.results.diagnostics import link_check, margin_check, set_point_check, wire_check
from lqglink.results.loss_of_control import final_errors
from lqglink.results.margins import margin_figures
from lqglink.results.model_check import model_check, model_figures
from lqglink.results.tally import Tally
from lqglink.results.traffic import Traffic, bytes_through, plant_link_bytes, traffic_of, wire_bytes
from lqglink.results.verdict import failure_of, verdict_of
from lqglink_common.design import Design
from lqglink_common.reference_tracking import tracked_names
from lqglink_common.transport.registry import transport_named

_FLOAT32_BYTES = 4


@dataclass(frozen=True)
class Result:
    """The attributes are the keys that `--json` prints. One that is not known is None.

    A name that ends in `_ci` is the half-width of a 95% confidence interval.
    """

    name: str
    dt: float | None
    min_cost: float
    least_cost: float
    target_cost: float
    rank: int
    interval: int | str
    delay_samples: int
    loss: float
    burst_ms: float | None = field(repr=False)
    repeats: int = field(repr=False)
    heartbeat: int | None = field(repr=False)
    baud: int | None = field(repr=False)
    duty_cycle: float | None = field(repr=False)
    solver: str
    gain_margin: list[float | None] = field(repr=False)
    delay_margin_samples: int | None = field(repr=False)
    lower_bound_bits: float | None
    upper_bound_bits: float | None
    coder: str
    seed: int
    steps: int
    total_bits: int | None
    bits_per_sample: float | None
    bits_per_sample_ci: float | None
    bits_per_second: float | None
    cost: float | None
    cost_ci: float | None
    estimated_cost: float | None = field(repr=False)
    estimated_cost_ci: float | None = field(repr=False)
    excess_cost: float | None
    excess_cost_ci: float | None
    innovation_ratio: float | None
    packet_rate_ratio: float | None = field(repr=False)
    outliers: int | None = field(repr=False)
    packets: int | None
    packets_per_second: float | None
    bytes_per_second: float | None
    link: str | None
    wire_bytes: int | None
    wire_bytes_per_second: float | None
    lost_packets: int | None
    unsent_packets: int | None
    bursts: int | None = field(repr=False)
    mean_burst_ms: float | None = field(repr=False)
    longest_burst_ms: float | None = field(repr=False)
    fitted_burst_ms: float | None = field(repr=False)
    loop_seconds: float | None
    notices: list[str]
    error: str | None
    verdict: str
    open_samples: int = field(repr=False)
    rejected_readings: int = field(repr=False)
    missing_readings: int = field(repr=False)
    run: str = field(repr=False)
    realtime: bool = field(repr=False)
    encrypted: bool = field(repr=False)
    authenticated: bool = field(repr=False)
    payload_bytes: int | None = field(repr=False)
    zmq_bytes: int | None = field(repr=False)
    ip_bytes: int | None = field(repr=False)
    plant_link_bytes: dict[str, int] | None = field(repr=False)
    raw_float32_bytes: int = field(repr=False)
    traffic: Traffic = field(repr=False)
    missed_deadlines: int = field(repr=False)
    skipped_samples: int = field(repr=False)
    late_inputs: int = field(repr=False)
    late_packets: int = field(repr=False)
    round_trip_ms: float | None = field(repr=False)
    driver_read_ms: float | None = field(repr=False)
    clock_drift_ppm: float | None = field(repr=False)
    latency_ms: dict[str, float] | None = field(repr=False)
    jitter_ms: dict[str, float] | None = field(repr=False)
    read_ms: dict[str, float] | None = field(repr=False)
    apply_ms: dict[str, float] | None = field(repr=False)
    counts: dict[str, dict[str, int]] = field(repr=False)
    events: list[dict[str, Any]] = field(repr=False)
    track: list[str] | None = field(repr=False)
    tracking_error: list[float] | None = field(repr=False)
    tracking_error_ci: list[float | None] | None = field(repr=False)
    final_tracking_error: list[float] | None = field(repr=False)
    set_point_cost: float | None = field(repr=False)
    settled_cost: float | None = field(repr=False)
    clipped_samples: int | None = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def design_figures(design: Design) -> dict[str, Any]:
    shared = "min_cost least_cost target_cost rank interval delay_samples loss repeats solver"
    figures = {key: getattr(design, key) for key in shared.split()}
    # The time of an event carries information that its bits do not count, so no bound holds.
    for key in ("lower_bound_bits", "upper_bound_bits"):
        figures[key] = None if design.heartbeat else getattr(design, key)
    figures |= {"heartbeat": design.heartbeat or None, "coder": design.coder.name}
    figures |= {"baud": design.baud or None, "burst_ms": design.burst_ms or None}
    figures["duty_cycle"] = design.duty_cycle and design.duty_cycle.share
    return {"name": design.model.name, "dt": design.model.dt, **figures, **margin_figures(design)}


def result_of(
    tally: Tally,
    notices: Sequence[str] = (),
    error: str | None = None,
    cut_short: Sequence[str] = (),
) -> Result:
    error = error or failure_of(tally)
    design, info, samples = tally.design, tally.info, tally.samples
    steps = max(samples.values(), default=0)
    link_samples = samples["sensor"] or samples["controller"]
    carried = tally.sent if samples["sensor"] else tally.used
    total_bits = carried.bits
    # Over the samples that the bits were recorded for, or a gap would pass for a saving.
    bits_per_sample = total_bits / link_samples if link_samples else None
    dt = design.model.dt
    traffic = traffic_of(tally) if link_samples else {}
    payload, seconds = bytes_through(traffic, "header"), link_samples * (dt or 0.0)
    on_the_wire, link = wire_bytes(traffic), None if info.simulated else info.link
    running = None if on_the_wire is None else on_the_wire - traffic["setup"]["bytes"]
    errors = tally.tracking.errors if tally.tracking and tally.tracking.errors[0].count else []
    excursion = tally.control.excursion
    return Result(
        **design_figures(design),
        seed=info.seed,
        steps=steps,
        total_bits=total_bits if link_samples else None,
        bits_per_sample=bits_per_sample,
        bits_per_sample_ci=tally.bits.half_width,
        bits_per_second=None if bits_per_sample is None or dt is None else bits_per_sample / dt,
        cost=tally.cost.mean,
        cost_ci=tally.cost.half_width,
        estimated_cost=tally.estimated_cost.mean,
        estimated_cost_ci=tally.estimated_cost.half_width,
        excess_cost=tally.excess.mean,
        excess_cost_ci=tally.excess.half_width,
        **model_figures(tally),
        packets=carried.count if link_samples else None,
        packets_per_second=carried.count / seconds if seconds else None,
        bytes_per_second=(payload or 0) / seconds if seconds else None,
        link=link if link_samples else None,
        wire_bytes=on_the_wire,
        wire_bytes_per_second=running / seconds if running is not None and seconds else None,
        lost_packets=tally.lost_packets,
        unsent_packets=_unsent_packets(tally),
        **tally.bursts.figures(is_known=tally.lost_packets is not None),
        loop_seconds=tally.loop_seconds if steps else None,
        notices=[
            *notices,
            *link_check(tally),
            *(() if _had_restart(tally) else burst_check(tally.bursts, design)),
            *wire_check(tally, on_the_wire),
            *set_point_check(tally),
            *margin_check(tally),
            *model_check(tally, has_failed=bool(error)),
        ],
        error=error,
        verdict=verdict_of(tally, error, cut_short),
        open_samples=max(tally.open_samples.values()),
        rejected_readings=sum(counts["rejected_readings"] for counts in tally.counts.values()),
        missing_readings=sum(counts["missing_readings"] for counts in tally.counts.values()),
        run=info.run,
        realtime=info.realtime,
        encrypted=info.encrypted,
        authenticated=info.authenticated or info.encrypted,
        payload_bytes=payload,
        zmq_bytes=bytes_through(traffic, "resync") if link == "tcp" else None,
        ip_bytes=on_the_wire if transport_named(info.link).is_ip else None,
        plant_link_bytes=plant_link_bytes(tally),
        raw_float32_bytes=_FLOAT32_BYTES * design.model.outputs * steps,
        traffic=traffic,
        missed_deadlines=tally.missed_deadlines,
        skipped_samples=tally.skipped_samples,
        late_inputs=tally.late_inputs,
        late_packets=tally.late_packets,
        round_trip_ms=tally.start_check.get("round_trip_ms"),
        driver_read_ms=tally.start_check.get("read_ms"),
        clock_drift_ppm=tally.start_check.get("clock_drift_ppm"),
        latency_ms=tally.latency.milliseconds(),
        jitter_ms=tally.jitter.milliseconds(),
        read_ms=tally.read_time.milliseconds(),
        apply_ms=tally.apply_time.milliseconds(),
        counts={role: dict(counts) for role, counts in tally.counts.items() if counts},
        events=[event._asdict() for event in sorted(tally.events)],
        track=tracked_names(design) if design.model.track else None,
        tracking_error=[error.mean or 0.0 for error in errors] or None,
        tracking_error_ci=[error.half_width for error in errors] or None,
        final_tracking_error=final_errors(excursion) if errors and excursion else None,
        set_point_cost=tally.tracking.steps_cost if tally.tracking else None,
        settled_cost=tally.tracking.settled.mean if tally.tracking else None,
        clipped_samples=tally.saturated_samples
        if design.model.has_limits and samples["plant"]
        else None,
    )


def _had_restart(tally: Tally) -> bool:
    """Then the longest outage was a node's, and not the link's."""
    return any(event.kind in ("rejoined", "left") for event in tally.events)


def _unsent_packets(tally: Tally) -> int | None:
    if tally.lost_packets is None or not tally.samples["sensor"]:
        return None
    return max(0, tally.missing_packets - tally.lost_packets)
