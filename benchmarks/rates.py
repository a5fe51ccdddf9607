"""Bits per sample at equal, measured cost."""

from collections import Counter
from typing import Any

import numpy as np

import lqglink
from lqglink.simulation.loop import Loop
from lqglink_common.dither import draw_dither
from measuring import Finding, Findings, command_json

_GOALS = {22.82: 4.96, 23: 2.28, 25: 0.89, 30: 0.43, 45: 0.23}


def _described(result: dict[str, Any]) -> tuple[str, bool]:
    share = result["excess_cost"] / (result["target_cost"] - result["min_cost"])
    return (
        f"{result['bits_per_sample']:.3f} bits at {share:.1%} of the allowed excess",
        share <= 1.02,
    )


def _symbol_entropy(cost: float) -> float:
    """The entropy of the symbols of the very run that `simulate` makes, rebuilt from its states."""
    design = lqglink.solve(lqglink.load_problem("pendulum"), cost=cost)
    closed_loop = design.model.A + design.model.B @ design.K
    estimate, dither = np.zeros(design.model.states), np.zeros(design.rank)
    counts: Counter[tuple[float, ...]] = Counter()
    for blocks in Loop(design, seed=0, drop=0.0).blocks(400_000):
        for sample, state in zip(blocks["plant"]["sample"], blocks["plant"]["state"], strict=True):
            draw_dither(dither, 0, sample)
            symbols = np.floor(design.channel @ (state - estimate) + dither + 0.5)
            estimate = closed_loop @ (estimate + design.filter_gain @ (symbols - dither))
            counts[tuple(symbols)] += 1
    shares = np.array(list(counts.values())) / counts.total()
    return float(-shares @ np.log2(shares))


def losses() -> Findings:
    for drop in (0.01, 0.05, 0.2):
        excess = command_json(f"simulate pendulum --cost 23 --drop {drop}")["excess_cost"]
        target = ("≤ 1.3", excess <= 1.3) if drop == 0.05 else ()
        yield Finding(f"γ = 23: excess cost with {drop:.0%} lost", f"{excess:.3f}", *target)


def rates() -> Findings:
    for cost, goal in _GOALS.items():
        best = command_json(f"simulate pendulum --cost {cost} --interval auto")
        yield Finding(f"γ = {cost}: R(γ)", f"{best['lower_bound_bits']:.3f} bits")
        text, on_cost = _described(best)
        met = on_cost and best["bits_per_sample"] <= goal
        yield Finding(f"γ = {cost}: gaussian, interval {best['interval']}", text, f"≤ {goal}", met)
        for coder in (
            "gaussian",
            "adaptive --cutoffs 8191,3,3,3",
            "adaptive",
            "markov",
            "envelope",
        ):
            text, on_cost = _described(
                command_json(f"simulate pendulum --cost {cost} --coder {coder}")
            )
            yield Finding(f"γ = {cost}: {coder}", text, met=on_cost)
        yield Finding(f"γ = {cost}: empirical H(q) + 2", f"{_symbol_entropy(cost) + 2:.3f} bits")
