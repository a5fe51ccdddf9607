"""The time-invariant Kalman filter that runs at both ends of the link."""

from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, Ints, copy, multiply
from lqglink_common.coders.base import Coder
from lqglink_common.compiled import kernel
from lqglink_common.design import Design

# A + BK is stable, so predicting over a longer gap than this changes nothing that matters.
LONGEST_COAST = 20_000


class LinkFilter(NamedTuple):
    closed_loop: Floats  # A + BK
    gain: Floats  # J
    K: Floats
    estimate: Floats  # x̂
    control: Floats  # u = K·x̂
    symbols: Ints  # q; a coder may pad it with zeros
    dither: Floats  # δ
    innovation: Floats  # ν = q − δ
    scratch: Floats


def new_filter(design: Design, coder: Coder) -> LinkFilter:
    """A filter that shares its symbols and dither with `coder`."""
    model = design.model
    closed_loop = model.A.copy()
    # Term by term, because a BLAS product rounds differently from one machine to the next.
    for column, row in zip(model.B.T, design.K, strict=True):
        closed_loop += np.outer(column, row)
    return LinkFilter(
        closed_loop=closed_loop,
        gain=np.ascontiguousarray(design.filter_gain),
        K=np.ascontiguousarray(design.K),
        estimate=np.zeros(model.states),
        control=np.zeros(model.inputs),
        symbols=coder.symbols,
        dither=coder.dither[: design.rank],
        innovation=np.zeros(design.rank),
        scratch=np.zeros(model.states),
    )


@kernel
def subtract_dither(link: LinkFilter, innovation: Floats) -> None:
    """ν = q − δ"""
    for component in range(len(innovation)):
        innovation[component] = link.symbols[component] - link.dither[component]


@kernel
def correct(link: LinkFilter, innovation: Floats, estimate: Floats) -> None:
    """x̂ ← x̂ + J·ν"""
    for state in range(len(estimate)):
        for component in range(len(innovation)):
            estimate[state] += link.gain[state, component] * innovation[component]


@kernel
def propagate(link: LinkFilter, estimate: Floats) -> None:
    """x̂ ← (A + BK)·x̂"""
    multiply(link.closed_loop, estimate, link.scratch)
    copy(link.scratch, estimate)


@kernel
def control_and_predict(link: LinkFilter) -> None:
    multiply(link.K, link.estimate, link.control)
    propagate(link, link.estimate)
