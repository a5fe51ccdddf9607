"""Whether a run ended out of control, from which sample, and why.

A high cost alone proves nothing, since a loop may be settling, or be noisier than its model. So a
run fails only on a symptom of an excursion that will not die away, or on a plant whose answer to
its inputs shows that the loop cannot work.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqglink.results.excursion import FAR, FEWEST_SAMPLES, Excursion, state_covariance
from lqglink.results.history import History, Rows
from lqglink.results.input_response import CLEAR, Response
from lqglink.results.margins import gain_words, is_stable_with, margins_of
from lqglink_common.arrays import Floats
from lqglink_common.design import Design
from lqglink_common.errors import counted
from lqglink_common.records.format import RunInfo
from lqglink_common.reference_tracking import set_points_of, tracked_names, tracked_rows

_RAISED = 2.0  # times the expected cost
_UNREACHED = 0.25  # of the way to a set-point
_DEVIATIONS = 6.0
_NO_EFFECT = 0.1  # times the modelled gain


class Loss(NamedTuple):
    sample: int  # the first that was out of control
    symptom: str
    cause: str | None


class Control:
    """It is shown a run's rows in order, and judges them when asked."""

    def __init__(self, design: Design, info: RunInfo) -> None:
        self._design, self._info = design, info
        self._history = History(design.target_cost)

    def add(self, rows: Rows) -> None:
        self._history.add(rows)
        for stale in ("excursion", "loss"):
            vars(self).pop(stale, None)

    @cached_property
    def excursion(self) -> Excursion | None:
        """None for a run that is too short to judge."""
        if self._history.rows < FEWEST_SAMPLES:
            return None
        with np.errstate(all="ignore"):
            return Excursion(self._design, self._info, self._history.course())

    @cached_property
    def loss(self) -> Loss | None:
        with np.errstate(all="ignore"):
            return _loss_in(self.excursion) if self.excursion else None


def final_errors(excursion: Excursion) -> list[float]:
    """The mean of each tracked value's, over the run's last tenth or since its last step."""
    course = excursion.course
    start = max(0.9 * course.end, float(course.place_of(excursion.last_change)))
    return _errors(excursion, course.rows_from(min(start, course.end - 1))).mean(axis=0).tolist()


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.3g}'):,.0f} times" if 1e3 <= ratio < 1e9 else f"{ratio:.3g} times"


def _loss_in(excursion: Excursion) -> Loss | None:
    loss = _symptom(excursion) if excursion.length else None
    response = None
    if excursion.design.rank and not excursion.is_approaching:
        response = _dead_input(excursion) or _unstable_response(excursion)
    if response is None:
        return loss
    # Once it has fallen, a plant is far from its model, and its input only sits at a limit.
    is_pinned = _has_fallen(excursion) and excursion.saturated_share > 0.9
    if loss and is_pinned and response.first_sample >= loss.sample - 2:
        return loss
    return _explained(excursion, loss, response)


def _has_fallen(excursion: Excursion) -> bool:
    is_limited = excursion.last_level > FAR and excursion.saturated_share > 0
    return is_limited and excursion.recovery_time == math.inf


def _explained(excursion: Excursion, loss: Loss | None, response: Response) -> Loss:
    course, cause = excursion.course, _response_words(excursion.design, response)
    first = min(loss.sample if loss else excursion.first_sample, response.first_sample)
    cost = course.cost(course.place_of(first), course.end)
    return Loss(first, loss.symptom if loss else f"it then cost {times(cost)} its target", cause)


def _symptom(excursion: Excursion) -> Loss | None:
    first, is_far = excursion.first_sample, excursion.late_level > FAR
    ended = f"it ended at {times(excursion.late_cost)} its target cost"
    is_saturated = (share := excursion.saturated_share) > 0.5
    at_limit = f"an input was at its limit for {share:.0%} of the last samples"
    check = "check the load, the limits and the sign of B" if is_saturated else None
    if _has_fallen(excursion):
        return Loss(
            first, f"the plant fell past what its limited input can recover, and {ended}", None
        )
    if excursion.is_falling:
        return None
    if is_far and (period := excursion.period) and not excursion.is_noise_driven:
        seconds = f" ({period * dt:.3g} s)" if (dt := excursion.design.model.dt) else ""
        swing = f"it swung in a limit cycle with a period of {period} samples{seconds}"
        return Loss(first, f"{swing}, and {ended}", _causes_of_a_cycle(excursion.design))
    if excursion.is_lasting and (offsets := _offsets_from_set_point(excursion)):
        offsets += f", and {at_limit}" * is_saturated
        if excursion.had_settled:
            return Loss(first, f"it lost the set-point, as {offsets}", check)
        first = min(first, excursion.last_change)
        return Loss(first, f"the set-point was never reached, as {offsets}", check)
    if is_saturated and (excursion.is_lasting or (is_far and excursion.outruns_model)):
        return Loss(first, f"{at_limit}, and {ended}", check)
    is_gone = is_far and excursion.has_risen and (excursion.is_lasting or excursion.is_growing)
    if is_gone and not excursion.is_noise_driven:
        return Loss(first, f"it left its usual range and did not come back, and {ended}", None)
    return None


def _errors(excursion: Excursion, rows: Rows) -> Floats:
    set_points = set_points_of(excursion.design, excursion.schedule)
    return rows.tracked - set_points.values[set_points.segments(rows.sample)]


def _offsets_from_set_point(excursion: Excursion) -> str | None:
    """Of the tracked values that stay a good part of the way from where they were sent."""
    design, rows = excursion.design, tracked_rows(excursion.design.model)
    if design.model.track is None:
        return None
    errors = _errors(excursion, excursion.late_rows)
    values = set_points_of(design, excursion.schedule).values
    way = np.maximum(np.ptp(values, axis=0), abs(values[-1] - excursion.course.first_tracked))
    modelled = np.sum(rows @ state_covariance(design) * rows, axis=1)
    noise, error = _DEVIATIONS * np.sqrt(np.maximum(errors.var(0), modelled)), errors.mean(0)
    is_short = (abs(error) > _UNREACHED * way) & (abs(error) > noise) & (way > noise)
    each = [
        f"{name} stayed {abs(value):.3g} {'above' if value > 0 else 'below'} it"
        for name, value, counts in zip(tracked_names(design), error, is_short, strict=True)
        if counts
    ]
    return " and ".join(each[:4]) or None


def _dead_input(excursion: Excursion) -> Response | None:
    """From ever longer stretches at the end, until one shows that the inputs work.

    A quiet plant needs no input, and small ones may be lost in friction. So the cost must be up.
    """
    course = excursion.course
    lengths = np.unique(np.geomspace(FEWEST_SAMPLES, len(course.tail), 12).astype(int))
    is_raised = course.level(course.end - lengths, course.end) > _RAISED
    for index in range(np.flatnonzero(is_raised).max(initial=-1) + 1):
        found = excursion.response.least_effective_input(int(lengths[index]))
        if found.evidence < -CLEAR:
            return None
        if found.evidence > CLEAR and is_raised[index]:
            return found
    return None


def _unstable_response(excursion: Excursion) -> Response | None:
    """A gain or delay that is beyond doubt, and with which the loop cannot work."""
    if excursion.last_level < FAR or (excursion.is_falling and not excursion.is_lasting):
        return None
    # The excursion may have begun with a knock, or else some time after the fault.
    lengths = excursion.length * 2 // 3, excursion.length * 3 // 2 + excursion.window // 4
    fits = (excursion.response.best_fit(max(FEWEST_SAMPLES, length)) for length in lengths)
    found = max(fits, key=lambda fit: fit.evidence)
    if found.evidence < 2 * CLEAR:
        return None
    can_work = found.gain > _NO_EFFECT and is_stable_with(excursion.design, found.gain, found.delay)
    return None if can_work else found


def _response_words(design: Design, response: Response) -> str:
    names, margins = design.model.input_names, margins_of(design)
    if abs(response.gain) < _NO_EFFECT:
        which = (
            names[response.input or 0]
            if len(names) == 1 or response.input is not None
            else "the inputs"
        )
        return (
            f"the readings show no effect of {which}, so the actuator is dead or at a limit of its "
            "own, the plant is against a stop, or the sensor is stuck"
        )
    if response.gain < 0 and not response.delay:
        return "the plant answers its input with the wrong sign, so check B and the wiring"
    gain = f"{response.gain:.3g} times the modelled gain"
    if not response.delay:
        return (
            f"the plant answers its input with about {gain}, which is outside the design's gain "
            f"margin ({gain_words(margins)}); correct B, or design for a wider margin"
        )
    late = (
        _samples(response.delay)
        + " late"
        + f" and with about {gain}" * (abs(response.gain - 1) > 0.2)
    )
    return (
        f"the plant answers its input about {late}, and the design's delay margin is "
        f"{_samples(margins.delay_samples)}; design with more --delay, or put the lag in the model"
    )


def _causes_of_a_cycle(design: Design) -> str:
    margins = margins_of(design)
    return (
        "unless a periodic disturbance drives that, look for backlash or friction, or for an error "
        f"past the design's gain margin ({gain_words(margins)}) or its delay margin "
        f"({_samples(margins.delay_samples)})"
    )


def _samples(count: int | None) -> str:
    return "unlimited" if count is None else counted(count, "sample")
