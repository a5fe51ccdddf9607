"""The noise that a recorded run shows."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.results.recorded_run import RecordedRun
from lqglink.results.replay import Replay, Replayed
from lqglink.results.residuals import UNEXPLAINED_OFFSET
from lqglink.synthesis import linear
from lqglink.synthesis.regulator import regulate
from lqglink_common.arrays import Floats, covariance_root
from lqglink_common.covariances import residual_covariance
from lqglink_common.design import Model
from lqglink_common.errors import InputError
from lqglink_common.records.reader import Rows

FEWEST_SAMPLES, MOST_VALUES = 200, 2_000_000

_LAG = 5  # samples, over which a disturbance changes little and noise has died out
_REACH = math.log(1e6)  # how far the size of W or V is searched, either way
_UNEXPLAINED = 0.9  # With less of a residual left after A and B are refitted, they are off.
_NOTICEABLE = 2.0  # in the log-likelihood


@dataclass(frozen=True)
class Fit:
    model: Model
    samples: int
    notices: list[str]


@linear.on_one_thread()
def fit_noise(recorded: RecordedRun) -> Fit:
    design, tally = recorded.design, recorded.tally()
    if tally.divergence.runaway:
        raise InputError(f"{tally.divergence.runaway}; fit needs a run that was under control")
    model, notices = design.model, recorded.gaps([])
    rows = _first_rows(recorded, notices)
    replayed = Replay(model, design.sensor_gain, recorded.info.state_known).over(rows)
    if (samples := int(replayed.is_settled.sum())) < FEWEST_SAMPLES:
        raise InputError(
            f"these records have {samples:,} usable samples with both a reading and an input, and "
            f"fit needs {FEWEST_SAMPLES}; 20,000 give each variance within a few percent"
        )
    if tally.stuck_readings.samples > samples / 2:
        raise InputError("the readings do not change, so they show no noise; check the sensor")
    if model.C is None:
        fitted = replace(model, W=_process_noise(model, replayed))
        if model.load is not None and (gain := _sensor_gain(fitted)) is not None:
            replayed = Replay(fitted, gain, True).over(rows)  # A mistuned filter has a memory.
        notices += _doubts_of_the_model(rows, replayed)
    else:
        fitted = _likeliest_sizes(model, rows, recorded.info.state_known, notices)
    if offset := tally.residuals.offset():
        disturbed = replace(fitted, load=offset.variances)
        if offset.disturbance is None or _sensor_gain(disturbed) is None:
            notices.append(UNEXPLAINED_OFFSET)
        else:
            fitted = disturbed
            notices.append("The plant had a steady load, so `load` is added to remove its offset.")
    return Fit(fitted, samples, notices)


def _first_rows(recorded: RecordedRun, notices: list[str]) -> Rows:
    most, blocks, count = MOST_VALUES // recorded.design.model.states, [], 0
    for rows in recorded.blocks("plant"):
        blocks.append(rows[: most - count])
        if (count := count + len(rows)) > most:
            notices.append(f"The first {most:,} samples were used.")
            break
    if not blocks:
        raise InputError("fit needs the plant's record, or those of both ends with their devices")
    return np.concatenate(blocks)


def _process_noise(model: Model, replayed: Replayed) -> Floats:
    """All of W. It is taken about the mean, since an offset is no noise."""
    if model.load is None:
        W = np.atleast_2d(np.cov(replayed.residuals[replayed.is_settled], rowvar=False))
    else:
        # With the estimated disturbance put back, a residual is Bd + w. Its change over m samples
        # has the covariance 2W, and m times that of the disturbance's own change.
        before = np.roll(replayed.estimates[:, model.states :], 1, axis=0)
        forcing = replayed.residuals + before @ model.B[:, model.load > 0].T
        near, far = (_spread_over(lag, forcing, replayed.is_settled) for lag in (_LAG, 2 * _LAG))
        W = near - far / 2
    root = covariance_root(W)  # which leaves out what chance has made negative
    return root @ root.T


def _spread_over(lag: int, values: Floats, is_known: NDArray[np.bool]) -> Floats:
    changes = (values[lag:] - values[:-lag])[is_known[lag:] & is_known[:-lag]]
    return changes.T @ changes / max(1, len(changes))


def _doubts_of_the_model(rows: Rows, replayed: Replayed) -> list[str]:
    after = np.flatnonzero(replayed.is_settled)
    causes = np.hstack([rows["state"][after - 1], rows["input"][after - 1]])
    causes, residuals = (each - each.mean(0) for each in (causes, replayed.residuals[after]))
    causes /= np.linalg.norm(causes, axis=0) + 1e-300
    left = residuals - causes @ np.linalg.lstsq(causes, residuals, 1e-9)[0]
    round_off = 1e-20 * rows["state"][after].var(0)
    by_chance = 1 - 2 * causes.shape[1] / len(after)
    if not (left.var(0) + round_off < _UNEXPLAINED * by_chance * residuals.var(0)).any():
        return []
    return [
        "Much of what looks like noise follows the state and the input, so A, B or dt is off. "
        "Mend that first, or W has to stand in for it."
    ]


def _likeliest_sizes(model: Model, rows: Rows, state_known: bool, notices: list[str]) -> Model:
    """Outputs cannot show all of W, so it keeps its shape, and V too."""
    from scipy.optimize import minimize

    def scaled(exponents: Any) -> Model:
        process, measurement = np.exp(exponents)
        V = None if model.V is None else measurement * model.V
        return replace(model, W=process * model.W, V=V)

    def negative_log_likelihood(exponents: Any) -> float:
        if (gain := _sensor_gain(trial := scaled(exponents))) is None:
            return math.inf
        try:
            root = np.linalg.cholesky(residual_covariance(trial, gain))
        except np.linalg.LinAlgError:
            return math.inf
        _, residuals, is_settled = Replay(trial, gain, state_known).over(rows)
        white = np.linalg.solve(root, (residuals[is_settled] - residuals[is_settled].mean(0)).T)
        return float(np.sum(white**2) / 2 + white.shape[1] * np.log(np.diag(root)).sum())

    steps = np.linspace(-_REACH, _REACH, 7)[1:-1]
    start = np.array(min(((a, b) for a in steps for b in steps), key=negative_log_likelihood))
    if negative_log_likelihood(start) == math.inf:
        raise InputError("W and V leave an output with no noise to fit; give a V above zero")
    options = {"initial_simplex": start + np.eye(3, 2), "xatol": 0.002, "fatol": 0.05}
    best = minimize(
        negative_log_likelihood,
        start,
        method="Nelder-Mead",
        bounds=[(-_REACH, _REACH)] * 2,
        options=options,
    )
    for key, step in zip("WV", np.eye(2), strict=True):
        if negative_log_likelihood(best.x - step) < best.fun + _NOTICEABLE:
            notices.append(f"{key} is too small beside the other noise to be found well.")
    return scaled(best.x)


def _sensor_gain(model: Model) -> Floats | None:
    try:
        return regulate(model).sensor_gain
    except InputError:
        return None
