"""Bits per sample at equal, measured cost."""

from collections import Counter

import numpy as np

import lqglink as api
from lqglink.simulation.loop import Loop
from lqglink_common.dither import draw_dither
from measuring import Finding, lqglink

_GOALS = {22.82: 4.96, 23: 2.28, 25: 0.89, 30: 0.43, 45: 0.23}


def _described(result):
    share = result["excess_cost"] / (result["target_cost"] - result["min_cost"])
    return (
        f"{result['bits_per_sample']:.3f} bits at {share:.1%} of the allowed excess",
        share <= 1.02,
    )


def _symbol_entropy(cost):
    """The entropy of the symbols of the very run that `simulate` makes, rebuilt from its states."""
    design = api.solve(api.load_problem("pendulum"), cost=cost)
    closed_loop = design.model.A + design.model.B @ design.K
    estimate, dither, counts = np.zeros(design.model.states), np.zeros(design.rank), Counter()
    for blocks in Loop(design, seed=0, drop=0.0, noise_scale=1.0).blocks(400_000):
        for sample, state in zip(blocks["plant"]["sample"], blocks["plant"]["state"], strict=True):
            draw_dither(dither, 0, sample)
            symbols = np.floor(design.channel @ (state - estimate) + dither + 0.5)
            estimate = closed_loop @ (estimate + design.filter_gain @ (symbols - dither))
            counts[tuple(symbols)] += 1
    shares = np.array(list(counts.values())) / counts.total()
    return -shares @ np.log2(shares)


def losses():
    for drop in (0.01, 0.05, 0.2):
        excess = lqglink(f"simulate pendulum --cost 23 --drop {drop}")["excess_cost"]
        target = ("≤ 1.3", excess <= 1.3) if drop == 0.05 else ()
        yield Finding(f"γ = 23: excess cost with {drop:.0%} lost", f"{excess:.3f}", *target)


def rates():
    for cost, goal in _GOALS.items():
        best = lqglink(f"simulate pendulum --cost {cost} --interval auto")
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
            text, on_cost = _described(lqglink(f"simulate pendulum --cost {cost} --coder {coder}"))
            yield Finding(f"γ = {cost}: {coder}", text, met=on_cost)
        yield Finding(f"γ = {cost}: empirical H(q) + 2", f"{_symbol_entropy(cost) + 2:.3f} bits")
