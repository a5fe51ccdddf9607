"""Robustness margins: how far the real plant may be from its model before the loop is unstable.

They are those of the linear loop, with no saturation and no lost packet, and for an
event-triggered design with a packet in every sample. Both ends keep the model as it is.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink.blas_threads import on_one_thread
from lqglink.results.frequency_response import Complexes, OpenLoop, Response
from lqglink_common.arrays import Floats, Ints
from lqglink_common.design import MAX_INTERVAL, Design, checked_design
from lqglink_common.errors import counted

LONGEST_DELAY = MAX_INTERVAL  # samples: the search for a delay margin ends here.
GAIN_ERROR = 2.0  # A model is easily this far off, so a smaller margin is worth a word.

_LEAST_GAIN = 1e-4  # A lower edge below this is an integrator's, which is at 0 but for round-off.
_NEARLY_REAL = 1e-3
_PIECES, _ROUNDS = 8, 2  # into which a step between two angles is cut, and how often
_MOST_HALVINGS = 20
_BATCH_ENTRIES = 2e6
_SCAN_WORK, _FEWEST_DELAYS = 1e10, 12  # multiplications; past them, not every delay is tried
_OVERHEAD = 5000  # of each angle at each delay, counted in the same way


class Margins(NamedTuple):
    gain: tuple[float, float | None]  # An open end is 0 or None.
    delay_samples: int | None  # None if no delay up to LONGEST_DELAY makes the loop unstable

    def allows_gain(self, factor: float) -> bool:
        low, high = self.gain
        return low < factor < (high or math.inf)

    def tolerates(self, error: float) -> bool:
        """Whether the gain may be off by this factor, up or down."""
        return self.allows_gain(error) and self.allows_gain(1 / error)


def gain_margin(design: Design) -> tuple[float, float | None]:
    """The range of factors on the plant's B over which the loop is stable, as (low, high).

    An open end is 0 or None. With events it is that of the loop with a packet in every sample, and
    with loss that of the loop without it.
    """
    return margins_of(checked_design("gain_margin", design)).gain


def delay_margin_samples(design: Design) -> int | None:
    """The most whole samples by which the input may be later than the design allows for.

    It is None if the loop is stable with every further delay up to 1,000 samples.
    """
    return margins_of(checked_design("delay_margin_samples", design)).delay_samples


@lru_cache(maxsize=16)
@on_one_thread()
def margins_of(design: Design) -> Margins:
    if design.rank == 0:  # Nothing is fed back.
        return Margins((0.0, None), None)
    loop = OpenLoop(design)
    if not loop.is_stable:
        return Margins((1.0, 1.0), 0)
    response = Response(loop, loop.angles())
    return Margins(_gain_margin(loop, response), _delay_margin(loop, response))


@on_one_thread()
def is_stable_with(design: Design, gain: float = 1.0, delay: int = 0) -> bool:
    """On a plant with `gain` times the modelled B, whose input comes `delay` samples late."""
    if design.rank == 0:
        return True
    loop = OpenLoop(design)
    return loop.is_stable and _is_stable(loop, gain, delay)


def margin_figures(design: Design) -> dict[str, Any]:
    margins = margins_of(design)
    return {"gain_margin": list(margins.gain), "delay_margin_samples": margins.delay_samples}


def delay_words(margins: Margins, dt: float | None) -> str:
    if (samples := margins.delay_samples) is None:
        return f"stable with any further delay up to {LONGEST_DELAY:,} samples, the most tried"
    if samples == 0:
        return "none: unstable with one sample of further delay"
    seconds = samples * (dt or 0.0)
    time = f" ({seconds:,.6g} s)" if seconds >= 1 else f" ({1000 * seconds:.6g} ms)" * bool(dt)
    return f"stable with up to {counted(samples, 'sample')}{time} of further delay"


def margin_cells(margins: Margins) -> tuple[str, str]:
    """For a table."""
    (low, high), delay = margins
    gain = f"{_factor(low)}–{'∞' if high is None else _factor(high)}"
    return gain, f"≥ {LONGEST_DELAY:,}" if delay is None else f"{delay:,}"


def margin_advice(design: Design) -> list[str]:
    """For a run that has failed: a sentence on each margin that is small enough to be the cause."""
    margins, advice = margins_of(design), []
    if not margins.tolerates(GAIN_ERROR):
        advice.append(
            f"The gain margin is small: the loop is stable only with {gain_words(margins)}. Check "
            "B against the plant. A shorter --interval or a higher R often widens the margin."
        )
    if margins.delay_samples == 0:
        advice.append(
            "There is no delay margin: one sample more than the design allows for makes the loop "
            "unstable. Give all the delay of the sensor, the link and the actuator as --delay."
        )
    return advice


def gain_words(margins: Margins) -> str:
    """Such as "0.464 to 16.9 times the modelled gain"."""
    low, high = margins.gain
    if high is None:
        return f"over {_factor(low)} times the modelled gain" if low else "any gain"
    return f"{_factor(low) if low else 'up'} to {_factor(high)} times the modelled gain"


def _factor(value: float) -> str:
    """With enough digits to tell it from 1."""
    digits = max(3, 2 - math.floor(math.log10(abs(value - 1) or 1)))
    return f"{value:,.0f}" if value >= 1000 else f"{value:.{digits}g}"


def _gain_margin(loop: OpenLoop, response: Response) -> tuple[float, float | None]:
    """A pole is on the unit circle at the gain 1 + 1/λ, for each real eigenvalue λ of H there.

    So the edges are where the characteristic loci cross the real axis farthest out. Unlike a scan
    over gains, this cannot step over a narrow range in which the loop is unstable.
    """
    angles, loci = response.angles, np.linalg.eigvals(response.H)
    ends = np.linalg.eigvals(response.H[[0, -1]].real).ravel()
    at_ends = ends.real[abs(ends.imag) <= _NEARLY_REAL * abs(ends)]
    for rounds_left in range(_ROUNDS, -1, -1):
        before, after = loci[:-1], _successors(loci)
        crosses = before.imag * after.imag < 0
        start, end = before[crosses], after[crosses]
        between = (start.real * end.imag - end.real * start.imag) / (end.imag - start.imag)
        crossings = np.concatenate([at_ends, between])
        least, most = crossings.min(initial=-1.0), crossings.max(initial=0.0)
        # A locus that passes near the axis may cross it and return within one step.
        length = abs(after - before)
        is_near = np.minimum(abs(before.imag), abs(after.imag)) <= length
        reach = np.maximum(before.real + length - most, least - before.real + length)
        steps = np.flatnonzero((is_near & (reach > 0)).any(axis=1))
        if not (rounds_left and len(steps)):
            break
        steps = steps[np.argsort(-reach[steps].max(axis=1))][: loop.most_angles // (2 * _PIECES)]
        added = np.linspace(angles[steps], angles[steps + 1], _PIECES + 1)[1:-1].ravel()
        angles, loci = _merged(angles, loci, added, np.linalg.eigvals(Response(loop, added).H))
    low = float(1 + 1 / least)
    return low if low > _LEAST_GAIN else 0.0, float(1 + 1 / most) if most > 0 else None


def _successors(loci: Complexes) -> Complexes:
    """For each eigenvalue at one angle, the nearest at the next."""
    nearest = abs(loci[:-1, :, None] - loci[1:, None, :]).argmin(axis=2)
    return np.take_along_axis(loci[1:], nearest, axis=1)


def _delay_margin(loop: OpenLoop, response: Response) -> int | None:
    """A longer delay can be stable again, so they are tried in order."""

    def is_unstable(delay: int) -> bool:
        return not _is_stable(loop, 1.0, delay)

    tried = np.zeros(1, np.int64)
    for delays in _delays_to_try(loop, len(response.angles)):
        tried = np.append(tried, delays)
        # The angles at hand only point to a delay, and closer ones decide.
        suspects = delays[_encircles(_turns(response.return_differences(1.0, delays))[0])]
        if first := next(filter(is_unstable, suspects.tolist()), None):
            earlier = tried[tried < first].tolist()
            while earlier[-1] and is_unstable(earlier[-1]):
                first = earlier.pop()
            return earlier[-1] + bisect_left(range(earlier[-1] + 1, first), True, key=is_unstable)
    return None


def _delays_to_try(loop: OpenLoop, angles: int) -> Iterator[Ints]:
    """In growing batches: every one, or for a large plant as many as there is time for."""
    work = angles * (10.0 * loop.rank**3 + _OVERHEAD)
    if loop.interval > 1:
        work += angles * loop.rank * loop.states**2 + loop.states**3 * math.log2(loop.interval)
    count = max(_FEWEST_DELAYS, round(_SCAN_WORK / work))
    delays = np.arange(1, LONGEST_DELAY + 1)
    if count < LONGEST_DELAY:
        delays = np.unique(np.geomspace(1, LONGEST_DELAY, count).round().astype(np.int64))
    done, largest = 0, math.ceil(_BATCH_ENTRIES / (angles * loop.rank**2))
    while done < len(delays):
        size = min(4 + done, largest)
        yield delays[done : done + size]
        done += size


def _is_stable(loop: OpenLoop, gain: float, delay: int) -> bool:
    """By the Nyquist criterion, with more angles wherever the curve passes close to the origin."""

    def curve_at(angles: Floats) -> Complexes:
        return Response(loop, angles).return_differences(gain, np.array([delay]))[0]

    angles = loop.angles(delay)
    curve = curve_at(angles)
    turns, is_sharp = _turns(curve)
    for _ in range(_MOST_HALVINGS):
        steps = np.flatnonzero(is_sharp)[: loop.most_angles // _PIECES]
        if not len(steps):
            break
        added = (angles[steps] + angles[steps + 1]) / 2
        angles, curve = _merged(angles, curve, added, curve_at(added))
        turns, is_sharp = _turns(curve)
    return not _encircles(turns)


def _turns(curves: Complexes) -> tuple[Floats, NDArray[np.bool_]]:
    """By how much the determinant turns from each angle to the next, and if too far to be sure."""
    before, after, rank = curves[..., :-1, :, :], curves[..., 1:, :, :], curves.shape[-1]
    if rank == 1:
        turns = np.angle(after * before.conj())[..., 0, 0]
        return turns, abs(turns) > math.pi / 2
    ratios = np.linalg.solve(before, after)
    turns = np.angle(np.linalg.det(ratios))
    # Loops that are alike turn together, and the determinant alone would hide a whole circle.
    is_large = math.sqrt(rank) * np.linalg.norm(ratios - np.eye(rank), axis=(-2, -1)) > 1
    each, is_sharp = np.angle(np.linalg.eigvals(ratios[is_large])), is_large.copy()
    turns[is_large], is_sharp[is_large] = each.sum(axis=1), (abs(each) > math.pi / 2).any(axis=1)
    return turns, is_sharp


def _encircles(turns: Floats) -> Any:
    """From 0 to π, each unstable pole turns the determinant by half a circle."""
    return abs(turns.sum(axis=-1)) > math.pi / 2


def _merged(
    angles: Floats, values: Complexes, more_angles: Floats, more_values: Complexes
) -> tuple[Floats, Complexes]:
    merged, order = np.unique(np.append(angles, more_angles), return_index=True)
    return merged, np.concatenate([values, more_values])[order]
