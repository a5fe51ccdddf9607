"""A result in words, for the terminal and the report page alike."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lqglink.results.margins import Margins, delay_words, gain_words, margins_of
from lqglink.results.model_check import model_check_line
from lqglink.results.predicted_airtime import airtime_share
from lqglink.results.result import Result
from lqglink.results.traffic import part_label
from lqglink_common.design import Design
from lqglink_common.errors import counted
from lqglink_common.packets import layout_of
from lqglink_common.records.format import RunInfo
from lqglink_common.reference_tracking import tracked_names
from lqglink_common.transport.registry import transport_named

Line = tuple[str, str]

TRAFFIC_HEADINGS = ("On the measured link", "bytes", "per packet", "basis")
_SPREAD = "median {median:.3g} ms, 99th percentile {p99:.3g} ms, worst {worst:.3g} ms"


def design_lines(design: Design, predicted_bits: float) -> list[Line]:
    model = design.model
    sizes = f"{counted(model.states, 'state')}, {counted(model.inputs, 'input')}"
    if model.C is not None:
        sizes += f", {counted(model.outputs, 'noisy output')}"
    above = design.target_cost - design.min_cost
    lines = [
        ("Plant", sizes + (f", {1 / model.dt:g} Hz" if model.dt else "")),
        (
            "Cost",
            f"target {design.target_cost:.6g}, {above:.4g} above the minimum {design.min_cost:.6g}",
        ),
        *_rig_lines(design),
        *_allowance_lines(design),
        ("Lower bound", _rate(design.lower_bound_bits, model.dt)),
        ("Predicted", f"{_rate(predicted_bits, model.dt)}, with the {design.coder.name} coder"),
        ("Upper bound", _rate(design.upper_bound_bits, model.dt)),
        ("Channel", f"rank {design.rank}, {_schedule(design)}"),
        ("Solver", design.solver),
    ]
    if design.heartbeat:
        lines = [line for line in lines if not line[0].endswith("bound")]
        size = layout_of(design).header_bytes + math.ceil(predicted_bits / design.event_rate / 8)
        lines.insert(-1, ("Packets", _flow(design.event_rate, design.event_rate * size, model.dt)))
    if radio := design.duty_cycle:
        use = f"packets are on air for {100 * airtime_share(design, predicted_bits):.3g}%"
        lines.insert(-1, ("Duty cycle", f"{100 * radio.share:g}% of the time; {use}"))
        lines.insert(-1, ("Radio", f"assumed to have {radio.radio}"))
    if design.rank:
        lines.insert(-1, ("Deviations", f"{numbers(design.sigmas.tolist())} quantizer steps"))
    gain = _gain_lines(design) if design.K.size <= 24 else []
    return lines + gain + _margin_lines(design, margins_of(design))


def table_words(size: int, cost_bits: float) -> str:
    amount = f"{cost_bits:.3f}" if cost_bits >= 0.001 else "under 0.001"
    cost = f"; their bound costs {amount} bits per sample" if cost_bits else ""
    return f"{size:,} bytes at each end{cost}"


def loss_words(loss: float, burst_ms: float | None) -> str:
    return f"{100 * loss:g}% loss" + (f" in outages of {burst_ms:g} ms" if burst_ms else "")


def setup_lines(design: Design, info: RunInfo) -> list[Line]:
    """What the plant ran with, as far as its record says, and the gain."""
    lines = []
    if info.driver is not None:
        scales = np.ravel(info.noise_scale).tolist()
        noise = f", with {numbers(scales)} times the modelled noise" * (scales != [1])
        load = f", under a load of {numbers(info.plant_load)}" if info.plant_load else ""
        lines.append(("Driver", info.driver + noise + load))
    if info.limits is not None:
        given = [
            f"{key.replace('_', ' ')} {numbers(value)}"
            for key, value in info.limits.items()
            if not (key.startswith("operating") and getattr(design.model, key, None) is not None)
        ]
        lines.append(("Device limits", "; ".join(given) or "none were given; the safe input is 0"))
    if info.watchdog is not None:
        lines.append(
            ("Watchdog", f"{info.watchdog:g} s, then the safe input, and {info.on_silence}")
        )
    return lines + _rig_lines(design) + _gain_lines(design)


def title(result: Result) -> str:
    pace = " in real time" if result.realtime else ""
    length = counted(result.steps, "sample")
    return f"{result.name}: {length}{pace}, {result.coder} coder, seed {result.seed}"


def result_lines(result: Result) -> list[Line]:
    lines = []
    if result.bits_per_sample is not None:
        rate = with_interval(result.bits_per_sample, result.bits_per_sample_ci, 4)
        rate += " bits per sample"
        if result.bits_per_second is not None:
            rate += f", {_amount(result.bits_per_second)} per second"
        if result.unsent_packets is None and result.lost_packets:
            rate += ", in the packets that came"
        lines.append(("Bitrate", rate))
    if result.lower_bound_bits is not None:
        bounds = f"{result.lower_bound_bits:.4g} (lower) to {result.upper_bound_bits:.4g} (upper)"
        lines.append(("Bounds", f"{bounds} bits per sample"))
    lines += _allowance_lines(result)
    cost, half_width, label = result.cost, result.cost_ci, "Cost"
    if cost is None:
        cost, half_width, label = result.estimated_cost, result.estimated_cost_ci, "Estimated cost"
    if cost is not None:
        aim = f"target {result.target_cost:.6g}, minimum {result.min_cost:.6g}"
        if has_steps := (result.set_point_cost or 0) > 1e-3 * result.target_cost:
            aim += f"; the set-point's steps add {result.set_point_cost:.4g}"
        lines.append((label, f"{with_interval(cost, half_width, 5)} ({aim})"))
        if has_steps and result.settled_cost is not None:
            lines.append(("Between steps", f"a cost of {result.settled_cost:.4g}"))
    if result.excess_cost is not None:
        excess = with_interval(result.excess_cost, result.excess_cost_ci, 4)
        lines.append(
            ("Excess cost", f"{excess} (target {result.target_cost - result.min_cost:.4g})")
        )
    errors = result.track or [], result.tracking_error or [], result.tracking_error_ci or []
    if each := [
        f"{name} {with_interval(mean, ci, 3)}" for name, mean, ci in zip(*errors, strict=False)
    ]:
        lines.append(("Mean error", ", ".join(each)))
    finals = zip(result.track or [], result.final_tracking_error or [], strict=False)
    if each := [f"{name} {error:.3g}" for name, error in finals]:
        lines.append(("Final error", ", ".join(each)))
    if result.clipped_samples is not None:
        lines.append(("At a limit", f"the input, in {counted(result.clipped_samples, 'sample')}"))
    if result.packets is not None:
        lost = "" if result.lost_packets is None else f", {result.lost_packets:,} lost"
        if result.unsent_packets:
            lost += f", {result.unsent_packets:,} more never sent"
        elif result.unsent_packets is None and result.lost_packets:
            lost += " or never sent"
        schedule = _schedule(result)
        lines.append(
            ("Packets", f"{result.packets:,} in {result.payload_bytes:,} bytes{lost}; {schedule}")
        )
        samples = (result.total_bits or 0) / result.bits_per_sample if result.bits_per_sample else 0
        if samples and result.payload_bytes:
            rates = result.packets / samples, result.payload_bytes / samples
            lines.append(("Flow", _flow(*rates, result.dt)))
    if result.rejected_readings or result.missing_readings:
        rejected = f"{result.rejected_readings:,} rejected by the outlier gate"
        lines.append(("Readings", f"{rejected}, {result.missing_readings:,} missing"))
    lines += _burst_lines(result) + _link_lines(result)
    low, high = result.gain_margin
    lines += _margin_lines(result, Margins((low or 0.0, high), result.delay_margin_samples))
    if check := model_check_line(result):
        lines.append(("Model check", check))
    return lines + _timing_lines(result) + _fault_lines(result)


def traffic_rows(result: Result) -> list[tuple[str, str, str, str]]:
    """The byte breakdown under TRAFFIC_HEADINGS, or nothing where no wire was watched."""
    if result.wire_bytes is None:
        return []

    def row(label: str, size: float, basis: str) -> tuple[str, str, str, str]:
        each = f"{size / result.packets:.2f}" if result.packets else ""
        return label, f"{size:,.0f}", each, basis

    parts = {
        name: part for name, part in result.traffic.items() if part["bytes"] or name != "resync"
    }
    rows = [row(part_label(name), part["bytes"], part["basis"]) for name, part in parts.items()]
    estimated = any(part["basis"] == "estimated" for part in parts.values())
    total = (
        "total on the line"
        if result.link and not transport_named(result.link).is_ip
        else "total in IP packets"
    )
    rows.append(row(total, result.wire_bytes, "estimated" if estimated else "measured"))
    rows.append(
        row("compare: the readings as float32, no headers", result.raw_float32_bytes, "computed")
    )
    return rows


def traffic_remark(result: Result) -> str | None:
    wire, bits = result.wire_bytes, result.total_bits
    if result.baud or not (wire and bits and wire > bits / 2):  # A line's bytes are paid for.
        return None
    thinner = ", and so does --link udp or serial" * (result.link == "tcp")
    return (
        f"Headers dwarf the codewords, which are {bits / 8 / wire:.2%} of these bytes. Fewer "
        f"packets (--interval) is what saves bytes{thinner}."
    )


def with_interval(value: float, half_width: float | None, digits: int) -> str:
    return f"{value:.{digits}g}" + (f" ± {float(f'{half_width:.2g}'):g}" if half_width else "")


def _rig_lines(design: Design) -> list[Line]:
    model, lines = design.model, []
    if model.track:
        lines.append(("Tracks", ", ".join(tracked_names(design))))
    if model.load is not None:
        lines.append(
            ("Load", f"changes with a variance of {numbers(model.load.tolist())} a sample")
        )
    if model.operating_point is not None:
        lines.append(("Operating point", numbers(model.operating_point.tolist())))
    if model.operating_input is not None:
        lines.append(("Operating input", numbers(model.operating_input.tolist())))
    if model.has_limits:
        origin = 0.0 if model.operating_input is None else model.operating_input
        least, most = (numbers((each + origin).tolist()) for each in model.input_range)
        units = ", in the device's units" * (model.operating_input is not None)
        lines.append(("Input", f"from {least} to {most}{units}"))
    if model.outlier_gate is not None:
        lines.append(("Outlier gate", f"{model.outlier_gate:g} standard deviations"))
    return lines


def _gain_lines(design: Design) -> list[Line]:
    rows = design.K[:, : design.model.states].tolist()
    return [("K in u = Kx" * (index == 0), numbers(row)) for index, row in enumerate(rows)]


def _burst_lines(result: Result) -> list[Line]:
    if not result.bursts:
        return []
    text = f"{counted(result.bursts, 'run')} of lost packets"
    if result.mean_burst_ms and result.longest_burst_ms:
        mean, longest = _amount(result.mean_burst_ms), _amount(result.longest_burst_ms)
        text += f", {mean} ms on average and {longest} ms at most"
    if result.fitted_burst_ms:
        text += f"; that fits outages of {_amount(float(f'{result.fitted_burst_ms:.2g}'))} ms"
    return [("Bursts", text)]


def _link_lines(result: Result) -> list[Line]:
    lines = []
    if result.link is not None:
        keys = "with keys but not encrypted" if result.authenticated else "without keys"
        text = f"{result.link}, {'encrypted' if result.encrypted else keys}"
        if (rate := result.wire_bytes_per_second) is not None:
            text += f"; {_amount(rate)} bytes per second in both directions, set-up aside"
        lines.append(("Link", text))
    if sizes := result.plant_link_bytes:
        each = ", ".join(f"{size:,} with the {role}" for role, size in sizes.items())
        lines.append(("Plant's links", f"IP bytes: {each}"))
    if (drift := result.clock_drift_ppm) is not None:
        pace = f"{abs(drift):,.0f} ppm {'slow' if drift < 0 else 'fast'}"
        lines.append(
            ("Sensor's clock", f"about {pace}, by the controller's over the last few seconds")
        )
    return lines


def _timing_lines(result: Result) -> list[Line]:
    spreads = {"Loop latency": result.latency_ms, "Jitter": result.jitter_ms}
    lines = [(label, _SPREAD.format(**ms)) for label, ms in spreads.items() if ms]
    if result.realtime:
        measured = {"round trip": result.round_trip_ms, "driver's read": result.driver_read_ms}
        figures = (
            f"{name} {'not measured' if ms is None else f'{ms:.3g} ms'}"
            for name, ms in measured.items()
        )
        lines.append(("At the start", ", ".join(figures)))
        causes = f"late inputs {result.late_inputs:,}, late packets {result.late_packets:,}"
        if result.skipped_samples:
            causes += f", skipped samples {result.skipped_samples:,}"
        lines.append(("Deadlines", f"{result.missed_deadlines:,} missed ({causes})"))
    return lines


def _fault_lines(result: Result) -> list[Line]:
    lines = []
    restarts = Counter(event["role"] for event in result.events if event["kind"] == "rejoined")
    if restarts:
        lines.append(("Restarts", ", ".join(f"{role} {count}" for role, count in restarts.items())))
    if trips := sum(event["kind"] == "watchdog" for event in result.events):
        is_sure = all(event["kind"] != "unsafe" for event in result.events)
        deed = "applied the safe input" if is_sure else "tried to apply the safe input"
        lines.append(("Watchdog", f"{deed} {counted(trips, 'time')}"))
    for role, counts in result.counts.items():
        if each := [
            f"{count:,} {kind.replace('_', ' ')}"
            for kind, count in counts.items()
            if kind not in ("rejected_readings", "missing_readings")
        ]:
            lines.append((f"At the {role}", ", ".join(each)))
    return lines


def _allowance_lines(of: Design | Result) -> list[Line]:
    dt = of.model.dt if isinstance(of, Design) else of.dt
    parts = []
    if of.delay_samples:
        delay = f"{1000 * of.delay_samples * (dt or 0):g} ms"
        parts.append(f"a delay of {delay} ({counted(of.delay_samples, 'sample')})")
    if of.baud:
        parts.insert(0, f"{of.baud} baud")
    if of.loss:
        parts.append(
            f"{loss_words(of.loss, of.burst_ms)}, with {counted(of.repeats, 'repeat')} in a packet"
        )
    least = f"; the least cost is then {of.least_cost:.6g}"
    return [("Designed for", " and ".join(parts) + least)] if parts else []


def _margin_lines(of: Design | Result, margins: Margins) -> list[Line]:
    dt = of.model.dt if isinstance(of, Design) else of.dt
    lines = [
        ("Gain margin", f"stable with {gain_words(margins)}"),
        ("Delay margin", delay_words(margins, dt)),
    ]
    if of.rank and (of.heartbeat or of.loss):
        loop = ["a packet in every sample, as after a large error"] * bool(of.heartbeat)
        loop += ["no packet lost"] * bool(of.loss)
        lines.append(("Margins are for", f"the loop with {', and '.join(loop)}"))
    return lines


def _schedule(of: Design | Result) -> str:
    if of.rank == 0:
        return "the target needs no packets"
    if of.heartbeat:
        return f"a packet on a large innovation, or after {counted(of.heartbeat, 'sample')}"
    return "a packet every sample" if of.interval == 1 else f"a packet every {of.interval} samples"


def _flow(packets: float, payload: float, dt: float | None) -> str:
    """Both are per sample."""
    time, unit = (dt, "second") if dt else (1.0, "sample")
    return f"{_amount(packets / time)} packets and {_amount(payload / time)} bytes per {unit}"


def _rate(bits_per_sample: float, dt: float | None) -> str:
    return f"{bits_per_sample:.4g} bits per sample" + (
        f", {_amount(bits_per_sample / dt)} per second" if dt else ""
    )


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def numbers(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.5g}" for value in values[:12]) + (", …" if len(values) > 12 else "")
