"""Telling the samples that show a plant's ordinary noise from those that do not.

Plain variances will not do: a few outliers, or one start-up, make up almost all of them. Leaving
out only what Gaussian noise never reaches keeps the variances of a clean run unbiased.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink.results.replay import OUTLYING, Block, Mask, Replay, Replayed, Spread
from lqglink_common.arrays import Floats
from lqglink_common.design import Model
from lqglink_common.reference_tracking import is_at_a_limit

BATCH = 16  # samples
FEWEST = 100  # samples, for any statistic

_FEWEST_BATCHES = 4
_MAD = 1.4826  # from the median absolute deviation to a Gaussian's standard deviation
_FOR_A_MEDIAN = 2000  # samples
_PASSES = 8
_BY_CHANCE, _GROSS = 2, 8.0  # outliers, and standard deviations
_LEAST_TRANSIENT = 3.0  # times the usual variance
_LEAST_DEVIATION = 0.02  # of how much a reading moves in a sample
_WORSE = 1.5  # times the variance elsewhere
_LONGEST_START = 2**20  # values, in the least squares for the first state


class Screened(NamedTuple):
    estimates: Floats  # of a filter that skipped the outliers, and knew the first state
    residuals: Floats
    is_usable: Mask
    is_outlier: Mask
    is_start_up: Mask
    is_transient: Mask  # any later stretch that is far from the usual
    is_saturated: Mask  # only where the model does worse at an input's limit
    resolution: Floats  # the least residual of each value that means anything

    @property
    def outliers(self) -> int:
        """Their count, unless they are so few and so mild that chance may have made them."""
        outliers, usable = self.residuals[self.is_outlier], self.residuals[self.is_usable]
        if not (len(outliers) and len(usable)):
            return 0
        deviation = np.maximum(usable.std(axis=0), self.resolution)
        is_gross = abs(outliers - usable.mean(axis=0)) > _GROSS * deviation
        return len(outliers) if len(outliers) > _BY_CHANCE or is_gross.any() else 0


class Screen:
    def __init__(self, model: Model, gain: Floats, state_known: bool) -> None:
        self._model = model
        self._replay = Replay(replace(model, outlier_gate=None), gain, state_known)

    @np.errstate(all="ignore")
    def over(self, rows: Block) -> Screened:
        """Each call stands alone."""
        resolution = self._resolution(rows[self._replay.column])
        at_a_limit = self._after(is_at_a_limit(rows["input"], *self._model.input_range))
        replayed, spread = self._without_outliers(rows, resolution, at_a_limit)
        squares = ((replayed.residuals - spread.centre) / spread.deviation) ** 2
        rounding = (2 * resolution / spread.deviation) ** 2  # what an encoder alone can cause
        is_saturated = at_a_limit & _is_worse(squares, rounding, replayed.is_settled, at_a_limit)
        is_usable = replayed.is_settled & ~is_saturated
        states = replayed.estimates[:, : self._model.states]
        is_far = self._after(_is_far(states) | _is_far(rows["input"])) & is_usable
        is_far &= _is_worse(squares, rounding, is_usable, is_far)
        is_unusual = is_far | _unusual_samples(squares, rounding, is_usable & ~is_far)
        is_start_up = is_unusual | _first_move(states)
        is_start_up &= np.logical_and.accumulate(is_start_up | ~is_usable)
        return Screened(
            replayed.estimates,
            replayed.residuals,
            is_usable & ~is_unusual & ~is_start_up,
            replayed.is_rejected,
            is_start_up,
            is_unusual & ~is_start_up,
            is_saturated & ~is_start_up,
            resolution,
        )

    def _without_outliers(
        self, rows: Block, resolution: Floats, at_a_limit: Mask
    ) -> tuple[Replayed, Spread]:
        """Outliers widen a filter's residuals, so each pass can find smaller ones."""
        replay, spread = self._replay, None
        state = np.zeros(len(replay.forgetting))
        for _ in range(_PASSES):
            replay.restart(rows["sample"][0], state)
            replayed = replay.over(rows, spread)
            if replay.settling > 1 or self._model.load is not None:
                state = state + self._first_error(replayed)
                replay.restart(rows["sample"][0], state)
                replayed = replay.over(rows, spread)
            is_plain = replayed.is_settled & ~at_a_limit
            is_plain = is_plain if is_plain.sum() >= FEWEST else replayed.is_settled
            before, spread = spread, _spread(replayed.residuals, is_plain, resolution)
            if before is None:
                sizes = abs(replayed.residuals[1:] - spread.centre)
                if not (sizes > OUTLYING * spread.deviation).any():
                    break
            elif (spread.deviation > 0.9 * before.deviation).all():
                break
        assert spread is not None
        return replayed, spread

    def _first_error(self, replayed: Replayed) -> Floats:
        """An error e in the first state adds C·Fᵏ·e to residual k, so least squares finds it."""
        effects, power = self._replay.observer.C[None], self._replay.forgetting
        rows = len(replayed.residuals)
        while len(effects) < rows and effects.size < _LONGEST_START and abs(power).max() > 1e-4:
            effects, power = np.concatenate([effects, effects @ power]), power @ power
        effects, later = effects[:rows], replayed.residuals[len(effects) :][:_FOR_A_MEDIAN]
        residuals = replayed.residuals[: len(effects)]
        offset = np.median(later, axis=0) if len(later) >= FEWEST else 0.0
        counts = residuals.any(axis=1) & ~replayed.is_rejected[: len(effects)]
        counts[0] = False  # Nothing can show whether that one is an outlier.
        units = np.sqrt(np.mean(residuals**2, axis=0))
        units[units == 0] = np.inf
        causes = (effects[counts] / units[:, None]).reshape(-1, len(power))
        target, sizes = ((residuals[counts] - offset) / units).ravel(), _norms(causes)
        if not (np.isfinite(causes).all() and np.isfinite(target).all()):
            return np.zeros(len(power))
        return np.linalg.lstsq(causes / sizes, target, 1e-6)[0] / sizes

    def _resolution(self, readings: Floats) -> Floats:
        """One count of an encoder is no outlier, though it may stand still between its counts."""
        sizes = np.zeros((3, readings.shape[1]))
        readings = readings[: 4 * _FOR_A_MEDIAN]
        if len(readings := readings[~np.isnan(readings[:, 0])]) > 2:
            changes, bends = np.diff(readings, axis=0), abs(np.diff(readings, 2, axis=0))
            level = np.median(abs(_thinned(readings)), axis=0)
            count = bends.min(axis=0, initial=np.inf, where=bends > 1e-6 * level)
            count[np.isinf(count)] = 0.0
            if self._model.C is None:
                count = np.maximum(count, abs(self._model.A) @ count)
            motion = _MAD * np.median(abs(_thinned(changes)), axis=0)
            sizes[:] = count / 2, _LEAST_DEVIATION * motion, 1e-9 * level
        return np.maximum(sizes.max(axis=0), 1e-100)

    def _after(self, is_cause: Mask) -> Mask:
        """The samples whose residual shows what the plant did in these."""
        if not is_cause.any():
            return is_cause
        reach = np.append(0, np.ones(max(1, self._replay.recovery)))
        return np.convolve(is_cause, reach)[: len(is_cause)] > 0


def unusual_batches(means: Floats, is_whole: Mask, least: Floats | float) -> Mask:
    """Of mean squares, a column for each quantity: the stretches that are far above the rest.

    A stretch must pass `least`, and takes in its flanks down to the usual level. The cube root of
    a mean square is nearly Gaussian, however much its samples are correlated.
    """
    roots, is_unusual = np.cbrt(np.nan_to_num(means, nan=np.inf)), np.zeros(len(means), np.bool)
    for _ in range(2):  # A long stretch widens the first spread.
        if (is_usual := is_whole & ~is_unusual).sum() < _FEWEST_BATCHES:
            break
        centre, deviation = _spread(roots, is_usual, np.zeros(1))
        is_far = roots > np.maximum(centre + OUTLYING * deviation, np.cbrt(least))
        if not is_far.any():
            break
        for column in np.flatnonzero(is_far.any(axis=0)):
            is_high = roots[:, column] > centre[column] + deviation[column]
            stretch = np.cumsum(~is_high)
            is_unusual |= is_high & np.isin(stretch, stretch[is_far[:, column]])
    return is_unusual


def _unusual_samples(squares: Floats, least: Floats, is_usable: Mask) -> Mask:
    firsts = np.arange(0, len(squares), BATCH)
    counts = np.add.reduceat(is_usable, firsts, dtype=np.int64)
    totals = np.add.reduceat(np.where(is_usable[:, None], squares, 0.0), firsts)
    means = totals / np.maximum(counts, BATCH / 2)[:, None]
    is_unusual = unusual_batches(means, counts >= BATCH / 2, np.maximum(least, _LEAST_TRANSIENT))
    return np.repeat(is_unusual, BATCH)[: len(squares)]


def _first_move(states: Floats) -> Mask:
    """The way in from a far start, on which even a small error in A or B outweighs the noise."""
    moves = np.diff(states[::BATCH], axis=0) ** 2
    is_moving = unusual_batches(moves, np.ones(len(moves), np.bool), 0.0)
    return np.arange(len(states)) < BATCH * np.logical_and.accumulate(is_moving).sum()


def _is_far(values: Floats) -> Mask:
    centre, deviation = _spread(values, ~np.isnan(values[:, 0]), np.zeros(1))
    return np.asarray((abs(values - centre) > OUTLYING * deviation).any(axis=1))


def _is_worse(squares: Floats, least: Floats, is_settled: Mask, is_suspect: Mask) -> bool:
    """Whether the model fits the suspects clearly less well. If not, they do no harm."""
    suspects, others = is_settled & is_suspect, is_settled & ~is_suspect
    if not suspects.any() or others.sum() < FEWEST:
        return False
    squares = np.minimum(squares, OUTLYING**2)
    chance = OUTLYING * np.sqrt(2 / suspects.sum() + 2 / others.sum())
    bound = max(_WORSE, 1 + chance) * squares[others].mean(axis=0)
    return bool((squares[suspects].mean(axis=0) > np.maximum(bound, least)).any())


def _spread(values: Floats, counts: Mask, least: Floats) -> Spread:
    if not len(values := values[_thinned(np.flatnonzero(counts))]):
        return Spread(np.zeros(values.shape[1]), np.full(values.shape[1], np.inf))
    centre = np.median(values, axis=0)
    return Spread(centre, np.fmax(_MAD * np.median(abs(values - centre), axis=0), least))


def _thinned(values: NDArray[Any]) -> NDArray[Any]:
    """At most a few thousand. The stride is odd, so as not to fall in step with the packets."""
    return values[:: len(values) // _FOR_A_MEDIAN | 1]


def _norms(columns: Floats) -> Floats:
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms > 0, norms, 1.0)
