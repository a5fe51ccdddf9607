"""How a plant really answered its inputs: with what gain, how late, or not at all.

The sensor's residual is linear in the input, so one replay of the readings and one of each input
give the residual for any gain and delay. These are compared by their prediction error. In a closed
loop the input follows a slow disturbance, and so would pass for its cause. Each is therefore also
tried with a noise model that can absorb such a disturbance.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink.results.history import Rows
from lqglink.results.replay import Replay
from lqglink_common.arrays import Floats, Ints, covariance_root
from lqglink_common.covariances import residual_covariance
from lqglink_common.design import Design

CLEAR = 10.0  # a difference in log-likelihood that chance gives once in 20,000 at the most

_MOST_INPUTS = 8  # that are tried one by one
_MOST_DELAY = 40  # samples
_MOST_ROWS = 1000
_NOISE_ORDER = 4
_TRIMMED = 0.05  # the share of the errors that may be knocks or glitches
_WEAK = 0.5  # a gain that is low, and yet shows a working actuator
_NEXT_TO_NOTHING = 0.1


class Response(NamedTuple):
    gain: float  # as a factor on B
    delay: int  # samples, beyond the design's
    evidence: float  # for it and against the model, as a difference in log-likelihood
    first_sample: int  # from which it fits better than the model
    input: int | None = None  # the one that it is about, or None for all


class InputResponse:
    """For the last rows of a run. Each method takes how many of those to look at."""

    def __init__(self, design: Design, rows: Rows) -> None:
        model = replace(design.model, outlier_gate=None)
        observer_gain = design.sensor_gain if design.sensor_gain.size else np.eye(model.states)
        # What a residual does to the wanted input. That weighs the outputs, whatever their units.
        weights = covariance_root(design.G).T @ design.K @ observer_gain
        self._samples, readings, inputs = _without_gaps(rows)

        def residuals(readings: Floats, inputs: Floats) -> Floats:
            block = {"sample": np.arange(len(inputs)), "state": readings, "input": inputs}
            return Replay(model, design.sensor_gain, False).over(block).residuals @ weights.T

        groups = np.eye(model.inputs) if model.inputs <= _MOST_INPUTS else np.ones((1, 1))
        self._of_readings = residuals(readings, 0 * inputs)
        self._of_each_input = [residuals(0 * readings, inputs * group) for group in groups]
        self._of_inputs = np.sum(self._of_each_input, axis=0)
        self._of_model = self._of_readings + self._of_inputs
        modelled = weights @ residual_covariance(model, design.sensor_gain) @ weights.T
        self._modelled_power = float(np.trace(modelled)) or math.ulp(1)
        # The replay starts with no estimate, and the plant need not have been at rest then.
        self.rows = len(inputs) - min(len(inputs) // 4, 50 if design.sensor_gain.size else 1)

    def noise_ratio(self, rows: int) -> float:
        """The residual's mean square, as a multiple of the model's."""
        return (
            float(np.mean(np.sum(self._last(self._of_model, rows) ** 2, 1))) / self._modelled_power
        )

    def predictable_share(self, rows: int) -> float:
        """Of the residual's mean square, from its own past. For white noise it is near 0."""
        errors = self._last(self._of_model, rows)
        return 1 - _mean_square(_whitened(errors, errors)[0]) / _mean_square(errors)

    def least_effective_input(self, rows: int) -> Response:
        """The input that comes closest to having no effect, or all of them together.

        The evidence for that is negative where every input shows that it works.
        """
        choices: list[tuple[int | None, Floats]] = [(None, self._of_inputs)]
        if len(self._of_each_input) > 1:
            choices += enumerate(self._of_each_input)
        of_model = self._last(self._of_model, rows)
        scores = [_score(of_model - self._last(effect, rows)) for _, effect in choices]
        score, (index, effect) = min(scores), choices[int(np.argmin(scores))]
        part = self._last(effect, rows)
        without, evidence = of_model - part, _score(of_model) - score
        if evidence <= CLEAR:
            return Response(0.0, 0, evidence, 0, index)
        gain, best = _best_gain(without, part)
        is_dead = abs(gain) < _NEXT_TO_NOTHING or score < best + CLEAR / 2
        evidence = max(0.0, _score(without + _WEAK * part) - score) * is_dead
        return Response(0.0, 0, evidence, self._first_sample(self._of_model - effect), index)

    def best_fit(self, rows: int) -> Response:
        """The gain and delay, for all inputs together, that explain the readings best."""
        rows, count = min(rows, _MOST_ROWS), len(self._samples)
        delays = range(1 + min(_MOST_DELAY, count // 4))
        effects = [np.pad(self._of_inputs, ((delay, 0), (0, 0)))[:count] for delay in delays]
        readings, *parts = (self._last(each, rows) for each in (self._of_readings, *effects))
        likely = {0}  # by plain least squares, on the signals and on their changes
        for order in (0, 1):
            without, *changes = (np.diff(each, order, axis=0) for each in (readings, *parts))
            sizes = [_mean_square(without + _regression(without, each) * each) for each in changes]
            likely.add(int(np.argmin(sizes)))
        fits = {delay: _best_gain(readings, parts[delay]) for delay in sorted(likely)}
        delay = min(fits, key=lambda delay: fits[delay][1] + CLEAR * (delay > 0))
        gain, score = fits[delay]
        evidence = _score(self._last(self._of_model, rows)) - score
        first = self._first_sample(self._of_readings + gain * effects[delay])
        return Response(gain, delay, evidence, first)

    def _last(self, values: Floats, rows: int) -> Floats:
        return values[-min(rows, self.rows) :]

    def _first_sample(self, errors: Floats) -> int:
        """Where the errors of another response become smaller than the model's, for good.

        An input that only counters a steady disturbance looks as if it had no effect. Its changes
        then show until when it worked.
        """
        first = int(np.argmax(self._advantage(self._of_model, errors)))
        changes = (np.diff(each, axis=0, prepend=each[:1]) for each in (self._of_model, errors))
        advantage = self._advantage(*changes)[first:]
        if advantage.max() > advantage[0] + 2 * CLEAR:
            first += int(np.argmax(advantage))
        return int(self._samples[first])

    def _advantage(self, of_model: Floats, errors: Floats) -> Floats:
        """Of the other errors from each row on, roughly as twice a log-likelihood."""
        ours, theirs = (np.sum(each**2, 1) + self._modelled_power for each in (of_model, errors))
        gains = np.log(ours / theirs)
        gains[: len(gains) - self.rows] = 0.0
        return np.cumsum(gains[::-1])[::-1]


def _without_gaps(rows: Rows) -> tuple[Ints, Floats, Floats]:
    """Samples, readings and inputs, with those that are missing filled in."""
    first = max(rows.sample[0], rows.sample[-1] - 2 * len(rows))
    samples = np.arange(first, rows.sample[-1] + 1)
    readings, inputs = (
        np.column_stack([np.interp(samples, rows.sample, column) for column in values.T])
        for values in (rows.reading, rows.input)
    )
    return samples, readings, inputs


def _best_gain(without: Floats, effect: Floats) -> tuple[float, float]:
    """The gain for which without + gain·effect has the least score, and that score."""
    gains = [_regression(without, effect)]
    for gain in (gains[0], 1.0):  # By Cochrane and Orcutt's iteration, from both ends.
        for _ in range(3):
            gain = _regression(*_whitened(without + gain * effect, without, effect))
        gains.append(gain)
    return min(((gain, _score(without + gain * effect)) for gain in gains), key=lambda t: t[1])


def _regression(without: Floats, effect: Floats) -> float:
    gain, kept = 0.0, np.ones(len(effect), bool)
    for _ in range(2):
        gain = -float(np.sum((without * effect)[kept]) / (np.sum(effect[kept] ** 2) or 1.0))
        kept = _is_usual(without + gain * effect)
    return gain


def _score(errors: Floats) -> float:
    """The negative log-likelihood as white noise, or with a noise model and a charge for that."""
    (whitened,) = _whitened(errors, errors)
    rows, order = len(whitened), len(errors) - len(whitened)
    charge = (order + 1) * math.log(rows) / 2
    as_white = rows / 2 * math.log(_mean_square(errors[order:]))
    return min(as_white, rows / 2 * math.log(_mean_square(whitened)) + charge)


def _whitened(errors: Floats, *signals: Floats) -> list[Floats]:
    """Each signal less its mean, through the filter that predicts `errors` from their past."""
    order = min(_NOISE_ORDER, len(errors) // 10)

    def lagged(signal: Floats) -> Floats:
        windows = np.lib.stride_tricks.sliding_window_view(signal, order + 1, axis=0)
        return windows - windows.mean(axis=0)

    past, kept = lagged(errors), np.ones(len(errors) - order, bool)
    for _ in range(2):
        table = past[kept].reshape(-1, order + 1)
        table = table - table.mean(axis=0)
        taps = np.append(-np.linalg.lstsq(table[:, :-1], table[:, -1], 1e-12)[0], 1.0)
        kept = _is_usual(past @ taps - np.median(past @ taps, axis=0))
    filtered = (lagged(signal) @ taps for signal in signals)
    return [values - values[kept].mean(axis=0) for values in filtered]


def _is_usual(errors: Floats) -> NDArray[np.bool]:
    sizes = np.sum(errors**2, axis=1)
    place = len(sizes) - 1 - math.ceil(_TRIMMED * len(sizes))
    return sizes <= np.partition(sizes, place)[place]


def _mean_square(errors: Floats) -> float:
    """Without the largest few."""
    return float(np.mean(errors[_is_usual(errors)] ** 2)) + 1e-300
