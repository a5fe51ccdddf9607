"""The excursion that a run ends in: the time since its cost was last within its usual range."""

import math
from functools import cached_property

import numpy as np

from lqglink.results.costs import NoiseFreeLoop
from lqglink.results.history import Course, Rows
from lqglink.results.input_response import InputResponse
from lqglink_common.arrays import Floats
from lqglink_common.covariances import plant_loop, stationary_covariance
from lqglink_common.design import Design
from lqglink_common.disturbances import augmented
from lqglink_common.records.format import RunInfo
from lqglink_common.reference_tracking import is_at_a_limit

FEWEST_SAMPLES = 20

# Levels of the cost over a window, as multiples of what the design expects:
IN_RANGE = 5.0  # A healthy loop passes this often, but never stays past it.
FAR = 25.0  # five standard deviations

_SETTLING_TIMES = 3  # An excursion that lasts this many has not died away as it should.
_PREDICTABLE = 0.75  # the share of a residual past which it is no mere noise
_LOOK_AHEAD = 20_000  # samples


class Excursion:
    """Its length is 0 where the run ends in range. `late` means in its second half."""

    def __init__(self, design: Design, info: RunInfo, course: Course) -> None:
        self.design, self.course, self._info = design, course, info
        end, places = course.end, course.places[1:]
        self._correlation_time = _correlation_time(design)
        self.window = window = int(np.clip(self._correlation_time, 10, max(10, end // 20)))
        self._levels = course.level(places - window, places)  # of the window up to each place
        self.last_level = float(self._levels[-1])
        # A plant that is noisier than its model has a range of its own.
        grid = np.linspace(window, end, 200)
        calmest = max(1.0, float(np.quantile(course.level(grid - window, grid), 0.05)))
        in_range = IN_RANGE * (calmest if self.last_level > FAR * calmest else 1.0)
        self._start = int(places[self._levels <= in_range].max(initial=0))
        self.length = end - self._start
        self.first_sample = course.sample_at(self._onset(in_range))
        self._middle = end - (math.ceil(self.length / 2) or window)
        self.schedule = [row for row in info.set_point if row[0] <= course.tail.sample[-1]]
        # The sample of the set-point's last change, or else the run's first.
        self.last_change = int(self.schedule[-1][0]) if self.schedule else course.sample_at(0)

    @property
    def chance_level(self) -> float:
        """The level that a healthy loop's mean over a run of this length passes once in 100 runs.

        That mean is close to a χ² variable, and this is Wilson and Hilferty's form of its quantile.
        """
        variance = 2 / 9 / max(1.0, self.course.end / self._correlation_time)
        return (1 - variance + 2.33 * math.sqrt(variance)) ** 3

    @property
    def cost(self) -> float:
        """As a multiple of the target."""
        return float(self.course.cost(self._start, self.course.end))

    @property
    def late_cost(self) -> float:
        return float(self.course.cost(self._middle, self.course.end))

    @property
    def late_level(self) -> float:
        return float(self.course.level(self._middle, self.course.end))

    @property
    def late_rows(self) -> Rows:
        return self.course.rows_from(self._middle)

    @cached_property
    def response(self) -> InputResponse:
        return InputResponse(self.design, self.course.tail)

    @property
    def saturated_share(self) -> float:
        """Of the late samples."""
        return float(np.mean(is_at_a_limit(self.late_rows.input, *self._limits)))

    @property
    def is_falling(self) -> bool:
        return self._trend(self._start) == -1

    @property
    def is_rising(self) -> bool:
        return self._trend(self._start) == 1

    @property
    def is_approaching(self) -> bool:
        """Whether the cost has been coming down ever since a far start or a step."""
        change = float(self.course.place_of(self.last_change))
        is_far = self.length > 0 and self.course.cost(change, change + 3) > FAR
        return is_far and self._trend(change, 1.1) == -1

    @property
    def is_lasting(self) -> bool:
        """Whether it has gone on for much longer than the design takes to settle."""
        design, model = self.design, augmented(self.design.model)
        lag = self.window + design.delay_samples + 1 / (design.packets_per_sample or 1)
        if design.model.load is not None:  # Its estimate is often the slowest part of the loop.
            error = model.A - design.sensor_gain @ model.output_matrix @ model.A
            lag += 1 / max(1e-9, 1 - abs(np.linalg.eigvals(error)).max())
        allowed = self.length / _SETTLING_TIMES
        return allowed > lag and allowed > lag + self.recovery_time

    @property
    def had_settled(self) -> bool:
        """Whether the cost was low at some time since the set-point's last change."""
        places = self.course.places
        ends = places[places >= self.course.place_of(self.last_change) + self.window]
        return bool((self.course.cost(ends - self.window, ends) < FAR).any())

    @property
    def has_risen(self) -> bool:
        """Whether the loop had been far calmer, for a good while."""
        ends = self.course.places[1:][self.course.places[1:] <= self._start]
        if self._start <= 3 * self.window:
            return False
        # Not their levels, since a loop that is on its way to a set-point is not calm yet.
        return self.late_level > FAR * float(np.median(self.course.cost(ends - self.window, ends)))

    @property
    def is_growing(self) -> bool:
        """Its residual too. That of a knock dies away, and that of a disturbance levels off."""
        if self.length < FEWEST_SAMPLES or self._trend(self._start, 3.0) != 1:
            return False
        last, both = (self.response.noise_ratio(self.length * part // 3) for part in (1, 2))
        return last > 3 * (2 * both - last)

    @property
    def is_noise_driven(self) -> bool:
        """Whether the late residual is white enough, and large enough, to explain the cost."""
        rows = max(FEWEST_SAMPLES, self.length // 2)
        if FAR * self.response.noise_ratio(rows) < self.late_level:  # as after a knock
            return not (self.is_lasting or self.is_growing)
        return self.response.predictable_share(rows) < _PREDICTABLE

    @property
    def outruns_model(self) -> bool:
        """Whether the cost went on rising, where the model has it fall or rise far less."""
        rows = self.late_rows
        if len(rows) < FEWEST_SAMPLES or not self.is_rising:
            return False
        return bool(rows.cost[-5:].min() > 2 * self._modelled_costs(rows, len(rows))[-5:].max())

    @cached_property
    def recovery_time(self) -> float:
        """The samples that the model takes to settle from where the run ended, or infinity.

        It is tried from three of the last rows, since one may be a glitch or a passing swing.
        """
        times, last = [], self.course.tail[-max(5, self.length // 8) :]
        for row in (0, len(last) // 2, len(last) - 1):
            costs = self._modelled_costs(last[row:], _LOOK_AHEAD)
            settled = max(self.design.target_cost, costs[0] / 100)
            if 0.99 * costs[_LOOK_AHEAD // 2] < costs[-1] < costs[0] / 2:  # A limit holds it there.
                settled = max(settled, 1.5 * costs[-1])
            is_lost = not costs[-1] < 1e4 * max(settled, costs[0])
            times.append(math.inf if is_lost else np.flatnonzero(costs > settled).max(initial=0))
        return float(np.median(times))

    @property
    def period(self) -> int | None:
        """In samples, if much of the late cost is a regular swing with an even amplitude."""
        design, rows = self.design, self.late_rows
        states, inputs = (values - values.mean(axis=0) for values in (rows.state, rows.input))
        cost = np.sum(states @ design.model.Q * states) + np.sum(inputs @ design.model.R * inputs)
        swings = states @ design.K[:, : design.model.states].T
        swing = swings[:, np.argmax(swings.var(axis=0) * np.diag(design.G))]
        power = np.mean(swing**2)
        # The kurtosis of a sine is 1.5, and that of noise is 3.
        if cost < rows.cost.sum() / 4 or not np.mean(swing**4) < 2.2 * power**2:
            return None
        lags = np.arange(len(swing) // 3)
        spectrum = abs(np.fft.rfft(swing, 2 * len(swing))) ** 2
        correlation = np.fft.irfft(spectrum)[lags] / (len(swing) - lags) / power
        has_reversed = np.minimum.accumulate(correlation) < -0.3
        for first in np.flatnonzero((correlation > 0.7) & has_reversed)[:1]:
            period = int(first + np.argmax(correlation[first : first * 3 // 2 + 1]))
            # Under a steady disturbance, each packet makes a ripple.
            return period if period > design.stride and len(swing) >= FEWEST_SAMPLES else None
        return None

    def _onset(self, in_range: float) -> int:
        """The start, or a later place if the loop had often been past its range before that."""
        places = self.course.places[1:]
        before = self._levels[places <= self._start]
        usual = np.quantile(before, 0.95) if len(before) > 3 * self.window else 0.0
        if not in_range < usual < self.last_level / FAR:
            return self._start
        return int(places[self._levels <= 2 * usual].max())

    def _trend(self, start: float, factor: float = 1.4) -> int:
        """1 if the cost rose by this factor from each third to the next, or -1 if it fell so."""
        edges = np.linspace(start, self.course.end, 4)
        costs = self.course.cost(edges[:-1], edges[1:])
        earlier, later = costs[:-1], costs[1:]
        return int((later > factor * earlier).all()) - int((earlier > factor * later).all())

    @cached_property
    def _limits(self) -> Floats:
        """The problem's, and any that a device's own options have clipped the inputs to."""
        limits, inputs = np.array(self.design.model.input_range), self.course.tail.input
        if {"input_min", "input_max"} & set(self._info.limits or ()):
            for side, extremes in enumerate((inputs.min(axis=0), inputs.max(axis=0))):
                is_limit = np.sum(inputs == extremes, axis=0) > 2
                limits[side, is_limit] = extremes[is_limit]
        return limits

    def _modelled_costs(self, rows: Rows, samples: int) -> Floats:
        """From the first of these rows on, with no noise."""
        loop = NoiseFreeLoop(self.design, self.schedule, rows.state[0], self._limits)
        return loop.costs(rows.sample[0] + np.arange(samples))


def state_covariance(design: Design) -> Floats:
    """Of the plant about its equilibrium, roughly: the link's own error is left out."""
    closed_loop, corrections = plant_loop(design)
    spread = stationary_covariance(closed_loop, corrections + design.model.W)
    return design.model.W if spread is None else spread


def _correlation_time(design: Design) -> float:
    """Of the closed loop's cost, in samples."""
    K, spread = design.K[:, : design.model.states], state_covariance(design)
    weight = design.model.Q + K.T @ design.model.R @ K
    later = stationary_covariance(plant_loop(design)[0], spread)
    if later is None or not np.sum(weight * spread) > 0:
        return 1.0
    return float(2 * np.sum(weight * later) / np.sum(weight * spread))
