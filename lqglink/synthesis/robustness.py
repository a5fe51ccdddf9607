"""The warning for a design whose savings leave little gain margin, with a remedy that was tried."""

import logging
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np

from lqglink.results.margins import GAIN_ERROR, gain_words, margins_of
from lqglink.synthesis.candidates import candidates_for, predicted_bits
from lqglink.synthesis.linear import spectral_radius
from lqglink.synthesis.remedies import changed_options, rounded_up, unlogged, with_cost
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.arrays import Floats
from lqglink_common.design import Design
from lqglink_common.disturbances import augmented
from lqglink_common.errors import InputError

log = logging.getLogger("lqglink")

_EXCESS_SHARES = (1 / 2, 1 / 4, 1 / 10, 1 / 30, 1 / 100)  # of the target's room over the least cost
_BAUDS = (300, 1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200, 230_400, 460_800, 921_600)
_MOST_SEARCHES = 3  # for a bitrate or loss, each of which takes as long as the design did
_QUICK_STATES = 12  # A plant up to this size is solved in a few hundredths of a second.
_SLOW_STATES = 64  # Past this size, one more design for loss takes many seconds.
_TO_SPARE = 1.002  # Another solver's design differs a little.

Remedy = tuple[DesignSpec, Design]


def warn_of_gain_margin(
    design: Design, spec: DesignSpec, solve: Callable[[DesignSpec], Design]
) -> None:
    if not log.isEnabledFor(logging.WARNING) or margins_of(design).tolerates(GAIN_ERROR):
        return
    if design.model.states > _QUICK_STATES and not _is_robust_without_link(design):
        return
    finding = (
        f"A gain error of a factor of {GAIN_ERROR:g} would destabilise this loop, which is stable "
        f"only with {gain_words(margins_of(design))}."
    )
    if design.model.states > _SLOW_STATES and spec.loss:
        log.warning("%s A shorter --interval or a lower cost may avoid that.", finding)
        return
    with unlogged():
        remedy = _remedy(design, spec, solve)
    if remedy is not None:
        log.warning(
            "%s Fewer savings avoid that: %s makes it stable with %s.",
            finding,
            changed_options(spec, remedy[0]),
            gain_words(margins_of(remedy[1])),
        )


def _is_robust(design: Design) -> bool:
    return margins_of(design).tolerates(GAIN_ERROR * _TO_SPARE)


def _is_robust_without_link(design: Design) -> bool:
    """If even the plain LQG loop is not, a slow search is not worth its time."""
    plant, model, K = design.model, augmented(design.model), design.K

    def loop(gain: float) -> Floats:
        if model.C is None:
            return plant.A + gain * plant.B @ K
        taken = design.sensor_gain @ model.C
        estimate = np.hstack([taken[:, : plant.states], np.eye(model.states) - taken])
        state = plant.A @ np.eye(plant.states, estimate.shape[1]) + gain * plant.B @ K @ estimate
        return np.vstack([state, (model.A + model.B @ K) @ estimate])

    return all(spectral_radius(loop(gain)) < 1 for gain in (GAIN_ERROR, 1 / GAIN_ERROR))


def _remedy(
    design: Design, spec: DesignSpec, solve: Callable[[DesignSpec], Design]
) -> Remedy | None:
    """The first options that save less and give a robust design."""

    def tried(other: DesignSpec) -> Remedy | None:
        with suppress(InputError):
            if _is_robust(found := solve(other)):
                return other, found
        return None

    if spec.baud:
        interval = spec.interval if spec.interval == "auto" else 1
        faster = [
            replace(spec, baud=baud, interval=interval) for baud in _BAUDS if baud > spec.baud
        ]
        remedy = cache(lambda place: tried(faster[place]))
        first = bisect_left(range(len(faster)), True, key=lambda place: remedy(place) is not None)
        return remedy(first) if first < len(faster) else None
    guesses = _robust_by_formula(design, spec)
    if not (spec.bitrate or spec.loss or spec.radio):
        return next(guesses, None)
    return next(filter(None, (tried(other) for other, _ in islice(guesses, _MOST_SEARCHES))), None)


def _robust_by_formula(design: Design, spec: DesignSpec) -> Iterator[Remedy]:
    """Shorter intervals at the same cost, and then lower costs with a packet in every sample."""
    candidates = candidates_for(design.model, spec)
    cost, least = design.target_cost, candidates.least_cost(1)
    longest = 1 if design.heartbeat else design.stride // 2
    tries = [(longest >> halvings, cost) for halvings in range(longest.bit_length())]
    tries += [(1, least + share * (cost - least)) for share in _EXCESS_SHARES]
    for interval, aim in tries:
        other = replace(spec, interval=interval, heartbeat=None)
        if aim < cost and not spec.bitrate:
            other, aim = with_cost(other, aim, least, design.min_cost)
        guess = candidates.attempt(interval, aim - candidates.least_cost(interval))
        if guess is None or not _is_robust(guess):
            continue
        if spec.bitrate:
            bits = predicted_bits(replace(guess, repeats=design.repeats)) / (design.model.dt or 1.0)
            other = replace(other, bitrate=max(spec.bitrate, rounded_up(bits, bits)))
        yield other, guess
