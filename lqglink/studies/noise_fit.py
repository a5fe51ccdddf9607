"""The noise that a recorded run shows."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from lqglink.blas_threads import on_one_thread
from lqglink.results.offsets import UNEXPLAINED_OFFSET, Offsets
from lqglink.results.recorded_run import RecordedRun
from lqglink.results.replay import Block, Mask, Replay, plain, reading_column
from lqglink.results.residuals import gate_deviations, gate_for
from lqglink.results.screening import Screen, Screened
from lqglink.results.verdict import lost_at
from lqglink.results.whiteness import Whiteness, colour_advice
from lqglink.synthesis.regulator import regulate
from lqglink_common.arrays import Floats, covariance_root
from lqglink_common.covariances import residual_covariance
from lqglink_common.design import Design, Model
from lqglink_common.errors import InputError, counted
from lqglink_common.records.reader import Rows

FEWEST_SAMPLES, MOST_VALUES = 200, 2_000_000

_LAG = 5  # samples, over which a disturbance changes little and noise has died out
_REACH = math.log(1e6)  # how far the size of W or V is searched, either way
_ROUNDS = 3  # of screening and fitting, since a mistuned filter hides small outliers
_UNEXPLAINED = 0.9  # With less of a residual left after A and B are refitted, they are off.
_NOTICEABLE = 2.0  # in the log-likelihood


@dataclass(frozen=True)
class Fit:
    model: Model
    samples: int
    notices: list[str]
    left_out: dict[str, int]  # samples, by cause


@on_one_thread()
def fit_noise(recorded: RecordedRun) -> Fit:
    design, tally, state_known = recorded.design, recorded.tally(), recorded.info.state_known
    if tally.divergence.runaway:
        raise InputError(f"{tally.divergence.runaway}; fit needs a run that was under control")
    model, notices = design.model, recorded.gaps([])
    every, lost = _first_rows(recorded, notices), lost_at(tally)
    rows = every if lost is None else every[every["sample"] < lost]
    if lost is not None and len(rows) < FEWEST_SAMPLES:
        raise InputError(
            f"the loop was out of control from sample {lost:,}, and fit needs {FEWEST_SAMPLES} "
            "samples that were under control; `lqglink report` says what went wrong"
        )
    first = screened = Screen(model, design.sensor_gain, state_known).over(rows)
    if (samples := int(screened.is_usable.sum())) < FEWEST_SAMPLES:
        raise InputError(
            f"these records have {samples:,} usable samples with both a reading and an input, and "
            f"fit needs {FEWEST_SAMPLES}; 20,000 give each variance within a few percent"
        )
    if tally.stuck_readings.samples > samples / 2:
        raise InputError("the readings do not change, so they show no noise; check the sensor")
    if model.C is None:
        fitted = replace(model, W=_process_noise(model, screened))
        if model.load is not None and (gain := _sensor_gain(fitted)) is not None:
            screened = Screen(fitted, gain, True).over(rows)  # A mistuned filter has a memory.
        notices += _doubts_of_the_model(rows, screened) or _colour(design, first)
    else:
        fitted, screened = _likeliest_sizes(model, rows, state_known, screened, notices)
        notices += _colour(design, first)
    if screened.outliers and model.outlier_gate is None:
        fitted = _with_a_gate(fitted, screened, notices)
    fitted = _with_a_load(fitted, design, first, notices)
    left_out = {
        "outliers": screened.outliers,
        "missing": int(np.isnan(rows[reading_column(model, state_known)][:, 0]).sum()),
        "start_up": int(screened.is_start_up.sum()),
        "transients": int(screened.is_transient.sum()),
        "saturated": int(screened.is_saturated.sum()),
        "out_of_control": len(every) - len(rows),
    }
    return Fit(fitted, int(screened.is_usable.sum()), notices, left_out)


def _with_a_gate(fitted: Model, screened: Screened, notices: list[str]) -> Model:
    if (gain := _sensor_gain(fitted)) is None:
        return fitted
    gate = gate_for(screened, gate_deviations(fitted, gain))
    outliers = counted(screened.outliers, "outlier")
    notices.append(f"The readings had {outliers}, so `outlier_gate = {gate:g}` is added.")
    return replace(fitted, outlier_gate=gate)


def _with_a_load(fitted: Model, design: Design, screened: Screened, notices: list[str]) -> Model:
    offsets = Offsets(design)
    offsets.add(screened)
    if not (offset := offsets.offset()):
        return fitted
    disturbed = replace(fitted, load=offset.variances)
    if offset.disturbance is None or _sensor_gain(disturbed) is None:
        notices.append(UNEXPLAINED_OFFSET)
        return fitted
    notices.append("The plant had a steady load, so `load` is added to remove its offset.")
    return disturbed


def _colour(design: Design, screened: Screened) -> list[str]:
    whiteness = Whiteness(design)
    whiteness.add(screened)
    return [colour_advice(design.model)] if whiteness.is_coloured() else []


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


def _process_noise(model: Model, screened: Screened) -> Floats:
    """All of W. It is taken about the mean, since an offset is no noise."""
    if model.load is None:
        W = np.atleast_2d(np.cov(screened.residuals[screened.is_usable], rowvar=False))
    else:
        # With the estimated disturbance put back, a residual is Bd + w. Its change over m samples
        # has the covariance 2W, and m times that of the disturbance's own change.
        before = np.roll(screened.estimates[:, model.states :], 1, axis=0)
        forcing = screened.residuals + before @ model.B[:, model.load > 0].T
        near, far = (_spread_over(lag, forcing, screened.is_usable) for lag in (_LAG, 2 * _LAG))
        W = near - far / 2
    root = covariance_root(W)  # which leaves out what chance has made negative
    return root @ root.T


def _spread_over(lag: int, values: Floats, is_known: Mask) -> Floats:
    changes = (values[lag:] - values[:-lag])[is_known[lag:] & is_known[:-lag]]
    return changes.T @ changes / max(1, len(changes))


def _doubts_of_the_model(rows: Rows, screened: Screened) -> list[str]:
    after = np.flatnonzero(screened.is_usable)
    causes = np.hstack([rows["state"][after - 1], rows["input"][after - 1]])
    causes, residuals = (each - each.mean(0) for each in (causes, screened.residuals[after]))
    causes /= np.linalg.norm(causes, axis=0) + 1e-300
    left = residuals - causes @ np.linalg.lstsq(causes, residuals, 1e-9)[0]
    round_off = screened.resolution**2
    by_chance = 1 - 2 * causes.shape[1] / len(after)
    if not (left.var(0) + round_off < _UNEXPLAINED * by_chance * residuals.var(0)).any():
        return []
    return [
        "Much of what looks like noise follows the state and the input, so A, B or dt is off. "
        "Mend that first, or W has to stand in for it."
    ]


def _likeliest_sizes(
    model: Model, rows: Rows, state_known: bool, screened: Screened, notices: list[str]
) -> tuple[Model, Screened]:
    """Outputs cannot show all of W, so it keeps its shape, and V too."""
    from scipy.optimize import minimize

    likelihood = _Likelihood(model, rows, state_known, screened)
    steps = np.linspace(-_REACH, _REACH, 7)[1:-1]
    best = np.array(min(((a, b) for a in steps for b in steps), key=likelihood.negative_log))
    if likelihood.negative_log(best) == math.inf:
        raise InputError("W and V leave an output with no noise to fit; give a V above zero")
    for step in (1.0, *[0.2] * (_ROUNDS - 1)):
        options = {"initial_simplex": best + step * np.eye(3, 2), "xatol": 0.002, "fatol": 0.05}
        best = minimize(
            likelihood.negative_log,
            best,
            method="Nelder-Mead",
            bounds=[(-_REACH, _REACH)] * 2,
            options=options,
        ).x
        fitted = _scaled(model, best)
        again = Screen(fitted, regulate(fitted).sensor_gain, state_known).over(rows)
        if again.is_usable.sum() < FEWEST_SAMPLES:
            break
        screened, likelihood = again, _Likelihood(model, rows, state_known, again)
        # The new screen may leave the best sizes where they are.
        if _is_least(likelihood, best):
            break
    least = likelihood.negative_log(best)
    for key, direction in zip("WV", np.eye(2), strict=True):
        if likelihood.negative_log(best - direction) < least + _NOTICEABLE:
            notices.append(f"{key} is too small beside the other noise to be found well.")
    return fitted, screened


def _is_least(likelihood: "_Likelihood", exponents: Floats) -> bool:
    near = exponents + 0.05 * np.vstack([np.eye(2), -np.eye(2)])
    return min(map(likelihood.negative_log, near)) > likelihood.negative_log(exponents) - 0.01


def _scaled(model: Model, exponents: Any) -> Model:
    process, measurement = np.exp(exponents)
    return replace(model, W=process * model.W, V=None if model.V is None else measurement * model.V)


class _Likelihood:
    """Of the usable readings.

    A trial's filter skips the outliers. After each stretch that is left out, it starts from the
    screen's estimate, or else a slow filter would be blamed for remembering that stretch.
    """

    def __init__(self, model: Model, rows: Rows, state_known: bool, screened: Screened) -> None:
        self._model, self._state_known = replace(model, outlier_gate=None), state_known
        column = reading_column(model, state_known)
        readings = np.where(screened.is_outlier[:, None], np.nan, rows[column])
        columns = {"sample": rows["sample"], column: readings, "input": rows["input"]}
        is_break = screened.is_start_up | screened.is_transient | screened.is_saturated
        is_break |= np.diff(rows["sample"], prepend=-2) != 1
        usable = np.flatnonzero(screened.is_usable)
        firsts = usable[np.diff(np.cumsum(is_break)[usable], prepend=-1) > 0]
        self._pieces: list[tuple[Floats, Block, Mask]] = []
        for first, stop in pairwise([*firsts, len(rows)]):
            piece = {name: plain(values[first:stop]) for name, values in columns.items()}
            is_usable = screened.is_usable[first:stop].copy()
            is_usable[0] = False  # The estimate has used that reading.
            self._pieces.append((screened.estimates[first], piece, is_usable))

    def negative_log(self, exponents: Any) -> float:
        if (gain := _sensor_gain(trial := _scaled(self._model, exponents))) is None:
            return math.inf
        try:
            root = np.linalg.cholesky(residual_covariance(trial, gain))
        except np.linalg.LinAlgError:
            return math.inf
        replay, parts = Replay(trial, gain, self._state_known), []
        for state, piece, is_usable in self._pieces:
            replay.restart(piece["sample"][0], state)
            parts.append(replay.over(piece).residuals[is_usable])
        residuals = np.concatenate(parts)
        white = np.linalg.solve(root, (residuals - residuals.mean(0)).T)
        return float(np.sum(white**2) / 2 + white.shape[1] * np.log(np.diag(root)).sum())


def _sensor_gain(model: Model) -> Floats | None:
    try:
        return regulate(model).sensor_gain
    except InputError:
        return None
