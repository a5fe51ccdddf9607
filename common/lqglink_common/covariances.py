"""Steady-state covariances: of any stable system, of a loop on a perfect link, and under loss."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Design, Model
from lqglink_common.disturbances import augmented
from lqglink_common.estimator import delayed_gains, feedback

_DOUBLINGS = 48

MAX_DIMENSION = 1000

_AGES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # samples; later than that, no packet is used
_LATE_SHARES = (1.0, 0.5, 0.1)
_WORK = 400  # states times ages tried, so that a large plant starts in seconds
_ROUNDS = 200
_ROUND_OFF = 1e-17  # A term that is this share of the first no longer changes their sum.


def stationary_covariance(A: Floats, noise: Floats) -> Floats | None:
    """That of x⁺ = Ax + w, or None where A is not stable."""
    with np.errstate(all="ignore"):
        powers = squarings(A)
    return None if powers is None else stationary_sum(powers, noise)


def squarings(A: Floats) -> list[Floats] | None:
    """A, A², A⁴ and so on while they matter, or None if they do not die out."""
    powers: list[Floats] = []
    for _ in range(_DOUBLINGS):
        if not 1e-20 < (size := abs(A).max()) < 1e60:
            return powers if size <= 1e-20 else None
        powers.append(A)
        A = A @ A
    return None


def stationary_sum(powers: list[Floats], noise: Floats) -> Floats:
    """X = A·X·Aᵀ + noise"""
    for power in powers:
        noise = noise + power @ noise @ power.T
    return noise


def sensed_noise(model: Model, sensor_gain: Floats) -> Floats:
    """The noise on what the sensor knows: W, or that which drives its own filter's estimate."""
    if augmented(model).C is None:
        return model.W
    return sensor_gain @ residual_covariance(model, sensor_gain) @ sensor_gain.T


def residual_covariance(model: Model, sensor_gain: Floats) -> Floats:
    """Of a measurement, about what the sensor expects of it."""
    model = augmented(model)
    if model.C is None or model.V is None:
        return model.W
    return model.C @ prior_covariance(model, sensor_gain) @ model.C.T + model.V


def prior_covariance(model: Model, sensor_gain: Floats) -> Floats:
    """Of the state and any disturbances, about what the sensor expects before it measures."""
    model = augmented(model)
    if model.C is None or model.V is None:
        return model.W
    moved = model.A @ sensor_gain
    powers = squarings(model.A - moved @ model.C) or []
    return stationary_sum(powers, model.W + moved @ model.V @ moved.T)


def input_deviations(design: Design) -> Floats:
    """Of each input about its equilibrium, from the noise alone and with no saturation."""
    K, (closed_loop, corrections) = design.K[:, : design.model.states], plant_loop(design)
    spread = stationary_covariance(closed_loop, corrections)
    return np.zeros(len(K)) if spread is None else np.sqrt(abs(np.diag(K @ spread @ K.T)))


def plant_loop(design: Design) -> tuple[Floats, Floats]:
    """A + BK, and the covariance of a sample's corrections, without d, which u cancels."""
    own = slice(design.model.states)
    gain = delayed_gains(design)[-1][own]
    variances = (design.sigmas**2 + 1 / 12) * design.packets_per_sample
    return feedback(design, 1.0)[own, own], gain * variances @ gain.T


class Moments(NamedTuple):
    excess: float  # the cost above γ_min, or infinity if the loop is not mean-square stable
    sigmas: Floats  # of the components that are quantized


class JumpSystem(NamedTuple):
    """The loop from just before one packet's arrival to just before the next one's."""

    timely: Floats  # the map at an arrival, if the packet comes
    missed: Floats  # and if it does not
    onward: Floats  # the map from then on
    noise: Floats  # that it adds
    weight: Floats  # of its mean cost
    fixed_cost: float  # of that noise
    innovations: list[slice]  # their places in the state, from the newest on

    def moments(self, design: Design, cost: float, covariance: Floats) -> Moments:
        if not 0 <= (excess := cost + self.fixed_cost) < math.inf:
            return Moments(math.inf, design.sigmas)
        return Moments(
            excess, np.sqrt((np.diag(covariance)[self.innovations[0]] - 1 / 12).clip(1e-12))
        )


def jump_system(design: Design, late_by: int = 0) -> JumpSystem:
    return _Loop(design, late_by).system()


def dimension(design: Design, kept: int) -> int:
    """The size of the matrices, where `kept` missing innovations are remembered."""
    slots = design.delay_samples // design.stride + 1 + kept
    model = augmented(design.model)
    return (2 + (model.C is not None)) * model.states + slots * design.rank


def exact_moments(design: Design, missing: float, late_by: int = 0) -> Moments:
    """The cost where this share of packets is lost, or else `late_by` samples late.

    While a packet is missing, the sensor mistakes the input. That error is in proportion to the
    innovation ν and feeds back into ν, which no formula for the age of a packet allows for. But
    from one arrival to the next the loop is one of two linear maps, chosen at random, so its
    covariance is known exactly.
    """
    with np.errstate(all="ignore"):
        return _independent_moments(design, jump_system(design, late_by), missing)


def _independent_moments(design: Design, system: JumpSystem, missing: float) -> Moments:
    timely, missed, onward, noise, weight, *_ = system
    mean = timely + missing * (missed - timely)
    spread = math.sqrt(missing * (1 - missing)) * (missed - timely)
    weight, shaken = mean.T @ weight @ mean + spread.T @ weight @ spread, onward @ spread
    unstable = Moments(math.inf, design.sigmas)
    if (powers := squarings(onward @ mean)) is None:
        return unstable
    # Each round adds what the last one's innovations cause by going missing.
    total = term = stationary_sum(powers, noise)
    ratio, least = math.inf, _ROUND_OFF * abs(np.sum(weight * total))
    for _ in range(_ROUNDS):
        if not (size := np.sum(weight * term)) > least or not spread.any():
            break
        term = stationary_sum(powers, shaken @ term @ shaken.T)
        total, last_ratio, ratio = total + term, ratio, float(np.sum(weight * term) / size)
        if abs(ratio - last_ratio) < 1e-3 * abs(1 - ratio) or ratio < 1e-6:
            if ratio >= 1:
                return unstable
            total = total + term * ratio / (1 - ratio)
            break
    else:
        return unstable
    return system.moments(design, float(np.sum(weight * total)), total)


@lru_cache(maxsize=8)
def usable_age(design: Design) -> int:
    """How many samples late a packet may be, and do no more harm than if it were lost.

    That must hold whether few packets are that late or all are, since steady lateness can make a
    stable plant diverge.
    """
    if design.rank == 0:
        return 0
    usable, lost = 0, None
    for age in _AGES[: max(1, _WORK // design.model.states)]:
        if dimension(design, age // design.stride + 1) > MAX_DIMENSION:
            break
        lost = lost or [_excess_if_lost(design, share) for share in _LATE_SHARES]
        for share, limit in zip(_LATE_SHARES, lost, strict=True):
            if not exact_moments(design, share, age).excess < limit:
                return usable
        usable = age
    return usable


def _excess_if_lost(design: Design, share: float) -> float:
    if share < 1:
        return exact_moments(design, share).excess
    noise = sensed_noise(design.model, design.sensor_gain)
    spread = stationary_covariance(augmented(design.model).A, noise)
    if spread is None:
        return math.inf
    return float(np.trace(design.K.T @ design.G @ design.K @ spread))


@lru_cache(maxsize=1)
def _carrying(design: Design) -> tuple[Floats, Floats]:
    return delayed_gains(design)[-1], feedback(design, design.carry)


class _Loop:
    """The parts of a `JumpSystem`.

    Its state is the sensor's error, the gap between the two ends' estimates, the error of the
    sensor's own filter if it has one, the innovations in flight, and those that are missing.
    """

    def __init__(self, design: Design, late_by: int) -> None:
        self._design, self._late_by = design, late_by
        self._model = model = augmented(design.model)
        states, rank, stride = model.states, design.rank, design.stride
        kept = late_by // stride + 1 if late_by else design.repeats
        self._size = dimension(design, kept)
        self._error, self._gap = slice(0, states), slice(states, 2 * states)
        first = self._size - (design.delay_samples // stride + 1 + kept) * rank
        self._drift = slice(2 * states, first)
        slots = [slice(start, start + rank) for start in range(first, self._size, rank)]
        self._in_flight, self._missing = slots[: len(slots) - kept], slots[len(slots) - kept :]
        self._gain, self._carry = _carrying(design)

    def system(self) -> JumpSystem:
        timely, missed = self._arrival(True), self._arrival(False)
        onward, noise, weight, cost = self._between_arrivals()
        slots = self._in_flight + self._missing
        return JumpSystem(timely, missed, onward, noise, weight, cost, slots)

    def _arrival(self, timely: bool) -> Floats:
        jump, due = np.eye(self._size), self._in_flight[-1]
        jump[due] = 0
        for slot in self._missing:
            jump[slot] = 0
        if timely and not self._late_by:  # Its redundancy has those that are missing.
            for packets, slot in enumerate(self._missing, start=1):
                jump[self._gap, slot] = -self._carried(packets * self._design.stride)
            return jump
        self._shift(jump, self._missing)
        if not timely:
            jump[self._gap, due] = self._gain
            for slot in self._missing[:1]:
                jump[slot, due] = np.eye(self._design.rank)
        return jump

    def _between_arrivals(self) -> tuple[Floats, Floats, Floats, float]:
        """The map, the noise that it adds, the weight of its mean cost, and that noise's cost."""
        design, stride = self._design, self._design.stride
        onward, (noise, weight), fixed_cost = (
            np.eye(self._size),
            np.zeros((2, *[self._size] * 2)),
            0.0,
        )
        step, disturbance = self._one_sample(), sensed_noise(design.model, design.sensor_gain)
        for phase in range(stride):
            if self._late_by and phase == self._late_by % stride:
                onward[self._gap] -= self._carried(self._late_by) @ onward[self._missing[-1]]
            since = (design.delay_samples + phase) % stride  # the last quantization
            input_error = self._input_error(since)
            cost = input_error.T @ design.G @ input_error / stride
            weight, fixed_cost = (
                weight + onward.T @ cost @ onward,
                fixed_cost + np.sum(cost * noise),
            )
            onward, noise = step @ onward, step @ noise @ step.T
            noise[self._error, self._error] += disturbance
            if since == stride - 1:
                quantize, rounding = self._quantization()
                onward, noise = quantize @ onward, quantize @ noise @ quantize.T + rounding
        return onward, noise, weight, float(fixed_cost)

    def _one_sample(self) -> Floats:
        model, step = self._model, np.eye(self._size)
        pushed = model.B @ self._design.K
        step[self._error, self._error], step[self._gap, self._gap] = model.A, model.A + pushed
        if model.C is None:
            step[self._error, self._gap] = -pushed
        else:  # The sensor's filter sees part of what it did not expect, and the rest later.
            seen = self._design.sensor_gain @ model.C
            for rows, share in ((self._error, seen), (self._drift, np.eye(model.states) - seen)):
                step[rows, self._gap], step[rows, self._drift] = -share @ pushed, share @ model.A
        # A gap in a disturbance never closes, but acts as more disturbance, and is counted so.
        for index in range(self._design.model.states, model.states):
            step[:, self._gap.start + index] = step[:, self._drift.start + index]
        return step

    def _quantization(self) -> tuple[Floats, Floats]:
        """ν = C·e + rounding, and e ← e − J·ν"""
        design, quantize = self._design, np.eye(self._size)
        for slot in self._in_flight:
            quantize[slot] = 0
        self._shift(quantize, self._in_flight)
        entry = np.zeros((self._size, design.rank))
        entry[self._in_flight[0]], entry[self._error] = np.eye(design.rank), -design.filter_gain
        quantize[:, self._error] += entry @ design.channel
        return quantize, entry @ entry.T / 12

    def _input_error(self, since: int) -> Floats:
        """K·x − u"""
        design = self._design
        rows = np.zeros((design.model.inputs, self._size))
        rows[:, self._error] = rows[:, self._gap] = design.K
        if self._model.C is not None:
            rows[:, self._drift] = design.K
        for packets, slot in enumerate(self._in_flight):
            power = np.linalg.matrix_power(self._model.A, since + packets * design.stride)
            rows[:, slot] = design.K @ power @ design.filter_gain
        return rows

    def _carried(self, samples: int) -> Floats:
        return np.linalg.matrix_power(self._carry, samples) @ self._gain

    def _shift(self, matrix: Floats, slots: list[slice]) -> None:
        for newer, older in pairwise(slots):
            matrix[older, newer] = np.eye(self._design.rank)
