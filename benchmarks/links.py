"""Designs for delay, loss and events on the pendulum: their time to solve, and what they spend."""

import time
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
