"""The rate-distortion problem behind R(γ), and the check that every solver's answer must pass."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.regulator import Regulator
from lqglink_common.arrays import Floats

QUANTIZER_DEVIATION = math.sqrt(1 / 12)

_COST_TOLERANCE = 1e-7
# A marginal mode without noise costs no bits in the limit, but the filter would never correct
# it. So the filter assumes the most noise on it that costs less than this many bits.
_STIR_BITS = 2e-3
_STIRS = 10.0 ** -np.arange(2, 14)
_FAINT = 0.03


@dataclass(frozen=True, eq=False)
class RateProblem:
    """Least information per packet, for errors that grow by A and W, with Tr(ΘP) ≤ allowance."""

    A: Floats
    noise_root: Floats
    weight_root: Floats
    allowance: float

    def allowing(self, allowance: float) -> "RateProblem":
        return replace(self, allowance=allowance)


class Proposal(NamedTuple):
    """What a solver believes to be the best channel C, and its rate in bits."""

    channel: Floats
    bits: float


class Quantizer(NamedTuple):
    channel: Floats
    gain: Floats
    sigmas: Floats
    distortion: float  # Tr(ΘP)
    bits: float  # the information in a packet
    least_bits: float  # the same, less what stirring costs


def packet_to_packet(regulator: Regulator, interval: int, delay: int, loss: float) -> RateProblem:
    """The problem from one packet to the next. Its allowance is minus the cost of waiting.

    Θ and that cost are averaged over the age of the newest packet: the delay, plus the samples
    since one was due, plus an interval for each that was lost.
    """
    try:
        power, noise, weight, waiting = _over(regulator, interval)
        if loss:
            weight = linear.stationary_root(math.sqrt(loss) * power.T, math.sqrt(1 - loss) * weight)
            waiting += loss / (1 - loss) * float(np.sum((weight.T @ noise) ** 2))
        if delay:
            onward, meanwhile, _, _ = _over(regulator, delay)
            waiting += float(np.sum((weight.T @ meanwhile) ** 2))
            weight = onward.T @ weight
    except linear.Unsolved:
        return RateProblem(regulator.A, regulator.noise_root, regulator.weight_root, -math.inf)
    return RateProblem(power, noise, weight, -waiting)


def _over(regulator: Regulator, samples: int) -> tuple[Floats, Floats, Floats, float]:
    """Aᴺ, a root of the noise of N samples, one of their mean Θ, and that noise's mean cost."""
    power = np.eye(len(regulator.A))
    noise = weight = np.zeros((len(power), 0))
    waiting = 0.0
    for _ in range(samples):
        waiting += float(np.sum((regulator.weight_root.T @ noise) ** 2)) / samples
        noise = linear.narrowed(noise, power @ regulator.noise_root)
        weight = linear.narrowed(weight, power.T @ regulator.weight_root / math.sqrt(samples))
        power = regulator.A @ power
        if not abs(power).max() < 1e100:
            raise linear.Unsolved("the plant grows past all bounds")
    return power, noise, weight, waiting


def silent_quantizer(problem: RateProblem) -> Quantizer | None:
    """The quantizer of rank 0, if the plant meets the target with no news at all."""
    if not linear.is_stable(problem.A):
        return None
    distortion = _distortion(problem, linear.stationary_root(problem.A, problem.noise_root))
    nothing = np.zeros((0, len(problem.A)))
    quantizer = Quantizer(nothing, nothing.T, np.zeros(0), distortion, 0.0, 0.0)
    return quantizer if distortion <= problem.allowance else None


def realise(problem: RateProblem, proposal: Proposal) -> Quantizer:
    """Rebuild the filter from C alone, and trim C until that filter meets the cost."""
    if len(proposal.channel) == 0:
        raise linear.Unsolved("it found nothing to send")
    if not linear.unreached_modes(problem.A, problem.noise_root):
        return _fitted(problem, proposal.channel, problem.noise_root)
    size = np.linalg.norm(problem.noise_root)
    # If such a mode touches no other, the solver has left it out, and it needs a row of its own.
    unseen = linear.unreached_rows(problem.A.T, proposal.channel.T)
    channel = np.vstack([proposal.channel, unseen * _FAINT / size])
    everywhere = size * np.eye(len(problem.A))
    for stir in _STIRS:
        with suppress(linear.Unsolved):
            assumed = np.hstack([problem.noise_root, stir * everywhere])
            quantizer = _fitted(problem, channel, assumed)
            if abs(quantizer.bits - proposal.bits) <= _STIR_BITS:
                return quantizer._replace(least_bits=min(quantizer.bits, proposal.bits))
    raise linear.Unsolved("W leaves a mode that does not decay without noise; add some")


def _fitted(problem: RateProblem, channel: Floats, assumed_root: Floats) -> Quantizer:
    A, noise_root = problem.A, QUANTIZER_DEVIATION * np.eye(len(channel))
    gain, last_step, last_miss = None, 0.0, 0.0
    for _ in range(40):
        gain, _ = linear.kalman(A, channel, assumed_root, noise_root, gain)
        prior = linear.prior_root(A, channel, gain, problem.noise_root, noise_root)
        distortion = _distortion(problem, linear.posterior_root(prior, channel, gain, noise_root))
        # Aim just under the allowance, so that the tolerance never leads past it.
        miss = math.log(max(distortion / problem.allowance, 1e-300)) + _COST_TOLERANCE
        if abs(miss) < _COST_TOLERANCE:
            # Turning the rows leaves CᵀC alone, and makes the components uncorrelated.
            turn, sigmas, _ = np.linalg.svd(channel @ prior, full_matrices=False)
            # The SVD's signs differ between machines, and with them the bits of a run.
            rows = turn.T @ channel
            turn = turn * np.sign(rows[range(len(rows)), abs(rows).argmax(axis=1)])
            bits = float(np.sum(np.log1p(12 * sigmas**2)) / math.log(4))
            return Quantizer(turn.T @ channel, gain @ turn, sigmas, distortion, bits, bits)
        # The secant method on the logarithm of C's size. At high rates the slope is −2.
        slope = min((miss - last_miss) / last_step, -1e-9) if last_step else -2.0
        last_step, last_miss = float(np.clip(-miss / slope, -1, 1)), miss
        channel, gain = channel * math.exp(last_step), gain / math.exp(last_step)
    raise linear.Unsolved("its channel does not meet the cost target")


def _distortion(problem: RateProblem, error_root: Floats) -> float:
    return float(np.sum((problem.weight_root.T @ error_root) ** 2))
