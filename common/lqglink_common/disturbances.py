"""An unknown load d that adds to the input, as more states: d⁺ = d + noise."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Design, Model

# Of a component's deviation, for a load at the input's limit. That costs under 0.07 bit.
_REMINDER_SHARE = 0.3
_LEAST_REACH = 100  # times the usual correction of a load


def disturbance_selector(model: Model) -> Floats:
    """A column for each input that has a load, with a one in that input's row."""
    return np.eye(model.inputs)[:, [] if model.load is None else model.load > 0]


@lru_cache(maxsize=8)
def augmented(model: Model) -> Model:
    """The plant that the filters follow: its own states, and then the loads. None reads those."""
    if model.load is None:
        return model
    inlet, variances = disturbance_selector(model), model.load[model.load > 0]
    loads, beside = len(variances), np.zeros((model.states, len(variances)))
    cross = np.zeros_like(model.B) if model.N is None else model.N
    C = np.eye(model.states) if model.C is None else model.C
    names = [
        f"load at {name}" for name, row in zip(model.input_names, inlet, strict=True) if row.any()
    ]
    return replace(
        model,
        A=np.block([[model.A, model.B @ inlet], [beside.T, np.eye(loads)]]),
        B=np.pad(model.B, ((0, loads), (0, 0))),
        W=np.block([[model.W, beside], [beside.T, np.diag(variances)]]),
        # The cost counts u + d.
        Q=np.block([[model.Q, cross @ inlet], [(cross @ inlet).T, inlet.T @ model.R @ inlet]]),
        N=np.vstack([cross, inlet.T @ model.R]),
        X0=np.pad(model.X0, (0, loads)),
        C=np.pad(C, ((0, 0), (0, loads))),
        V=np.zeros_like(model.W) if model.V is None else model.V,
        state_names=(*model.state_names, *names),
        load=None,
    )


class Consensus(NamedTuple):
    """A trace of its estimate of the loads, which the sensor adds to each packet.

    Each end takes off the trace of its own estimate, so it cancels as far as they agree. After a
    lost packet it draws them together.
    """

    gain: Floats  # no rows where the ends need not agree
    reach: Floats  # A load beyond this counts as this, so that no trace costs many bits.


def needs_consensus(design: Design) -> bool:
    """Whether the sensor would mistake when the input is clipped, if its loads were not the
    controller's. Nothing else closes such a gap, and without limits it does no harm."""
    return design.model.load is not None and design.model.has_limits


def resets_on_sync(design: Design) -> bool:
    """Whether a sync starts both filters afresh, since an outage can leave too wide a gap for the
    reminder. A coder that learns syncs after every loss, which would be too often."""
    return needs_consensus(design) and design.coder.name == "gaussian"


def new_consensus(design: Design) -> Consensus:
    model, gain = design.model, design.filter_gain[design.model.states :]
    if model.load is None or not needs_consensus(design):
        return Consensus(np.zeros((0, 0)), np.zeros(0))
    limits = abs(np.array(model.input_range))[:, model.load > 0]
    size = np.sqrt((gain**2).sum(axis=1)) + 1e-300
    usual = np.sqrt((gain**2 * (design.sigmas**2 + 1 / 12)).sum(axis=1)) + 1e-300
    reach = np.maximum(np.where(np.isfinite(limits), limits, 0).max(axis=0), _LEAST_REACH * usual)
    shares = _REMINDER_SHARE * design.sigmas[:, None] * (gain.T / size / reach)
    return Consensus(np.ascontiguousarray(shares), reach)
