"""The rate-distortion problem behind R(γ), and the check that every solver's answer must pass."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.descent import WhitenedChannel
from lqglink.synthesis.regulator import Regulator
from lqglink_common.arrays import Floats
from lqglink_common.loss_model import LossModel

QUANTIZER_DEVIATION = math.sqrt(1 / 12)

COST_TOLERANCE = 1e-7
# How far a design's own rate may lie above the certified bound, unless the user is told.
_GAP_SHARE, _GAP_BITS = 0.005, 1e-6


@dataclass(frozen=True, eq=False)
class RateProblem:
    """Least information per packet, for errors that grow by A and W, with Tr(ΘP) ≤ allowance."""

    A: Floats
    noise_root: Floats
    weight_root: Floats
    allowance: float

    def allowing(self, allowance: float) -> "RateProblem":
        return replace(self, allowance=allowance)


class Quantizer(NamedTuple):
    channel: Floats
    gain: Floats
    sigmas: Floats
    distortion: float  # Tr(ΘP)
    bits: float  # the information in a packet
    least_bits: float  # certainly no more than any channel takes

    @property
    def is_certified(self) -> bool:
        return self.bits - self.least_bits <= allowed_gap(self.least_bits)


class _Span(NamedTuple):
    """So many samples without a packet, from a known state."""

    power: Floats  # Aᴺ
    noise: Floats  # a root of the noise that they add
    weight: Floats  # a root of the sum of their Θ
    waiting: float  # the sum of what that noise costs in them

    def then(self, other: "_Span") -> "_Span":
        if not abs(power := other.power @ self.power).max() < 1e100:
            raise linear.Unsolved("the plant grows past all bounds")
        return _Span(
            power,
            linear.narrowed(other.power @ self.noise, other.noise),
            linear.narrowed(self.weight, self.power.T @ other.weight),
            self.waiting + other.waiting + float(np.sum((other.weight.T @ self.noise) ** 2)),
        )


def allowed_gap(least_bits: float) -> float:
    return max(_GAP_SHARE * least_bits, _GAP_BITS)


def packet_to_packet(
    regulator: Regulator, interval: int, delay: int, loss: LossModel
) -> RateProblem:
    """The problem from one packet to the next. Its allowance is minus the cost of waiting.

    Θ and that cost are averaged over the age of the newest packet: the delay, plus the samples
    since one was due, plus an interval for each that was lost.
    """
    try:
        power, noise, weight, waiting = _over(regulator, interval)
        if share := loss.share:
            again = loss.lost_again(interval)
            lost = linear.stationary_root(math.sqrt(again) * power.T, math.sqrt(1 - again) * weight)
            waiting += share / (1 - again) * float(np.sum((lost.T @ noise) ** 2))
            parts = math.sqrt(1 - share) * weight, math.sqrt(share) * power.T @ lost
            weight = linear.narrowed(*parts) if loss.memory else lost
        if delay:
            onward, meanwhile, _, _ = _over(regulator, delay)
            waiting += float(np.sum((weight.T @ meanwhile) ** 2))
            weight = onward.T @ weight
    except linear.Unsolved:
        return RateProblem(regulator.A, regulator.noise_root, regulator.weight_root, -math.inf)
    return RateProblem(power, noise, weight, -waiting)


def _over(regulator: Regulator, samples: int) -> tuple[Floats, Floats, Floats, float]:
    """Aᴺ, a root of the noise of N samples, one of their mean Θ, and that noise's mean cost."""
    span = one = _Span(regulator.A, regulator.noise_root, regulator.weight_root, 0.0)
    for digit in f"{samples:b}"[1:]:
        span = span.then(span).then(one) if digit == "1" else span.then(span)
    return span.power, span.noise, span.weight / math.sqrt(samples), span.waiting / samples


def silent_quantizer(problem: RateProblem) -> Quantizer | None:
    """The quantizer of rank 0, if the plant meets the target with no packets at all."""
    if not linear.is_stable(problem.A):
        return None
    distortion = _distortion(problem, linear.stationary_root(problem.A, problem.noise_root))
    nothing = np.zeros((0, len(problem.A)))
    quantizer = Quantizer(nothing, nothing.T, np.zeros(0), distortion, 0.0, 0.0)
    return quantizer if distortion <= problem.allowance else None


def realise(
    problem: RateProblem, whitened: WhitenedChannel, assumed_root: Floats, least_bits: float
) -> Quantizer:
    """Rebuild the filter from C alone, and trim C until that filter meets the cost."""
    channel = QUANTIZER_DEVIATION * whitened.rows @ whitened.inward
    gain = whitened.outward @ whitened.rows.T / QUANTIZER_DEVIATION  # only to start from
    A, noise_root = problem.A, QUANTIZER_DEVIATION * np.eye(len(channel))
    last_step = last_miss = 0.0
    for _ in range(40):
        gain, _ = linear.kalman(A, channel, assumed_root, noise_root, gain)
        prior = linear.prior_root(A, channel, gain, problem.noise_root, noise_root)
        distortion = _distortion(problem, linear.posterior_root(prior, channel, gain, noise_root))
        # Aim just under the allowance, so that the tolerance never leads past it.
        miss = math.log(max(distortion / problem.allowance, 1e-300)) + COST_TOLERANCE
        if abs(miss) < COST_TOLERANCE:
            # Turning the rows leaves CᵀC alone, and makes the components uncorrelated.
            turn, sigmas, _ = np.linalg.svd(channel @ prior, full_matrices=False)
            # The SVD's signs differ between machines, and with them the bits of a run.
            rows = turn.T @ channel
            turn = turn * np.sign(rows[range(len(rows)), abs(rows).argmax(axis=1)])
            bits = float(np.sum(np.log1p(12 * sigmas**2)) / math.log(4))
            if least_bits > bits + allowed_gap(bits) / 100:
                raise linear.Unsolved(f"round-off gave a bound of {least_bits:.6g} for {bits:.6g}")
            least_bits = min(least_bits, bits)
            return Quantizer(turn.T @ channel, gain @ turn, sigmas, distortion, bits, least_bits)
        # The secant method on the logarithm of C's size. At high rates the slope is −2.
        slope = min((miss - last_miss) / last_step, -1e-9) if last_step else -2.0
        last_step, last_miss = float(np.clip(-miss / slope, -1, 1)), miss
        channel, gain = channel * math.exp(last_step), gain / math.exp(last_step)
    raise linear.Unsolved("its channel does not meet the cost target")


def _distortion(problem: RateProblem, error_root: Floats) -> float:
    return float(np.sum((problem.weight_root.T @ error_root) ** 2))
