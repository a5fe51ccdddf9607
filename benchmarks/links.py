"""Designs for delay, loss, bursts and events: their time to solve, and what they spend."""

import os
import time
from pathlib import Path
from typing import Any

import lqglink
from measuring import Finding, Findings

_EVENTS: dict[str, Any] = {"interval": "events"}
_CASES: list[tuple[float, dict[str, Any]]] = [
    (26, {"delay_ms": 10}),
    (30, {"delay_ms": 20}),
    (45, {"delay_ms": 50}),
    (23.5, {"loss": 0.05}),
    (24, {"loss": 0.2}),
    (30, {"delay_ms": 20, "loss": 0.05}),
    *((cost, _EVENTS) for cost in (23, 25, 30, 45)),
    (45, _EVENTS | {"delay_ms": 50}),
    (30, _EVENTS | {"loss": 0.05}),
]


_SEEDS, _STEPS = range(8), 1_000_000
# Published plants, each with a mean outage in ms, at 10% above γ_min.
_PUBLISHED = {"ctms_dc_motor_position": 50, "darex_satellite": 5000}


def _under_bursts(name: str, problem: lqglink.Problem, **options: Any) -> Findings:
    for interval in (1, "events"):
        began = time.perf_counter()
        design = lqglink.solve(problem, loss=0.05, interval=interval, **options)
        seconds, allowed = time.perf_counter() - began, design.target_cost - design.min_cost
        results = [lqglink.simulate(design, _STEPS, seed) for seed in _SEEDS]
        least, *_, most = sorted((result.excess_cost or 0) / allowed for result in results)
        measured = (
            f"{least:.2f} to {most:.2f} of the excess, {design.repeats} repeats, "
            f"{results[0].bits_per_sample:.3f} bits, {results[0].packets_per_second:.4g} "
            f"packets/s, solved in {seconds:.1f} s"
        )
        label = f"{name}: 5% loss, interval {interval}, {options}"
        yield Finding(label, measured, "0.8 to 1.05", 0.8 <= least <= most <= 1.05)


def links() -> Findings:
    pendulum = lqglink.load_problem("pendulum")
    lqglink.simulate(lqglink.solve(pendulum), 10)
    for cost, options in _CASES:
        began = time.perf_counter()
        design = lqglink.solve(pendulum, cost, **options)
        seconds, result = time.perf_counter() - began, lqglink.simulate(design)
        share = (result.excess_cost or 0) / (cost - design.min_cost)
        measured = (
            f"{share:.1%} of the excess, least cost {design.least_cost:.4f}, {design.repeats} "
            f"repeats, {result.bits_per_sample:.3f} bits, {result.packets_per_second:.1f} "
            f"packets/s, {result.bytes_per_second:.1f} bytes/s, solved in {seconds:.1f} s"
        )
        met = abs(share - 1) < 0.03 and seconds < 3
        yield Finding(f"γ = {cost}: {options}", measured, "± 3%, < 3 s", met)
    for cost in (26, 30):
        yield from _under_bursts("pendulum", pendulum, cost=cost, burst_ms=50)
    for name, burst_ms in _PUBLISHED.items() if (folder := os.environ.get("PLANTS")) else ():
        problem = lqglink.load_problem(Path(folder or "", f"{name}.json"))
        yield from _under_bursts(name, problem, excess=10, burst_ms=burst_ms)
