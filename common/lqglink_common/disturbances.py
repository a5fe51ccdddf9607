"""Input disturbances: an unknown d that adds to the input, as more states with d⁺ = d + noise.

A problem gives the variance of that noise under the key `load`.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Design, Model

# Of a component's deviation, for a disturbance that saturates the input. It costs under 0.07 bit.
_CONSENSUS_SHARE = 0.3
_LEAST_BOUND = 100  # times the usual correction of a disturbance


def disturbance_selector(model: Model) -> Floats:
    """A column for each input that has a disturbance, with a one in that input's row."""
    return np.eye(model.inputs)[:, [] if model.load is None else model.load > 0]


@lru_cache(maxsize=8)
def augmented(model: Model) -> Model:
    """The plant that the estimators follow: its states, and then the unmeasured disturbances."""
    if model.load is None:
        return model
    selector, variances = disturbance_selector(model), model.load[model.load > 0]
    count, zeros = len(variances), np.zeros((model.states, len(variances)))
    cross = np.zeros_like(model.B) if model.N is None else model.N
    C = np.eye(model.states) if model.C is None else model.C
    names = [
        f"load at {name}"
        for name, row in zip(model.input_names, selector, strict=True)
        if row.any()
    ]
    return replace(
        model,
        A=np.block([[model.A, model.B @ selector], [zeros.T, np.eye(count)]]),
        B=np.pad(model.B, ((0, count), (0, 0))),
        W=np.block([[model.W, zeros], [zeros.T, np.diag(variances)]]),
        # The cost counts u + d.
        Q=np.block(
            [[model.Q, cross @ selector], [(cross @ selector).T, selector.T @ model.R @ selector]]
        ),
        N=np.vstack([cross, selector.T @ model.R]),
        X0=np.pad(model.X0, (0, count)),
        C=np.pad(C, ((0, 0), (0, count))),
        V=np.zeros_like(model.W) if model.V is None else model.V,
        state_names=(*model.state_names, *names),
        load=None,
        track=model.track and tuple(i + count * (i >= model.states) for i in model.track),
        tracked_C=None
        if model.tracked_C is None
        else np.pad(model.tracked_C, ((0, 0), (0, count))),
        full_state_names=model.reading_names if model.C is None else None,
    )


class Consensus(NamedTuple):
    """Keeps the two ends' estimates of the disturbances together.

    The sensor adds gain·d̂ to what it quantizes, and each end subtracts the same of its own d̂. That
    cancels while they agree, and draws them together after a lost packet.
    """

    gain: Floats  # no rows where the ends need not agree
    bound: Floats  # d̂ is clamped to this, so that the term never costs many bits.


def needs_consensus(design: Design) -> bool:
    """With a d̂ of its own, the sensor would mistake when the input saturates.

    Nothing else closes a gap in d̂, and without saturation one does no harm.
    """
    return design.model.load is not None and design.model.has_limits


def resets_on_sync(design: Design) -> bool:
    """Whether a sync resets both estimators, since an outage can leave too wide a gap to close.

    A coder that learns syncs after every loss, which would be too often.
    """
    return needs_consensus(design) and design.coder.name == "gaussian"


def new_consensus(design: Design) -> Consensus:
    model, gain = design.model, design.filter_gain[design.model.states :]
    if model.load is None or not needs_consensus(design):
        return Consensus(np.zeros((0, 0)), np.zeros(0))
    saturation = abs(np.array(model.input_range))[:, model.load > 0]
    size = np.sqrt((gain**2).sum(axis=1)) + 1e-300
    usual = np.sqrt((gain**2 * (design.sigmas**2 + 1 / 12)).sum(axis=1)) + 1e-300
    bound = np.maximum(
        np.where(np.isfinite(saturation), saturation, 0).max(axis=0), _LEAST_BOUND * usual
    )
    shares = _CONSENSUS_SHARE * design.sigmas[:, None] * (gain.T / size / bound)
    return Consensus(np.ascontiguousarray(shares), bound)
