"""The frequency response of a design's loop, cut open where the sensor quantizes.

With dither the quantizer only adds noise, so the loop is linear, and from one packet to the next
it is time-invariant. An innovation ν moves the estimate and so the input. If the plant gets an
input w on top of the one that the filters assume, their errors carry w into later innovations.
H(z) is that round trip for w = u, and H_τ(z) the same for w = u of τ samples ago. A plant with
g times the modelled B, whose input is τ samples late, closes the loop ν = (g·H_τ − H)·ν.

H has the size of the quantizer's rank, however long the interval and the delay are.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Floats, Ints
from lqglink_common.design import Design
from lqglink_common.disturbances import augmented

Complexes = NDArray[np.complexfloating]

_ROUND_OFF = 1e-9  # in the size of a pole
_STEP = 0.1  # from one angle to the next, as a share of the distance to the nearest pole
_NEAR_ZERO = 1e-4  # the first angle, as the same share
_STEP_OF_DELAY = 0.25  # the radians by which a delay may turn H from one angle to the next
_MOST_ENTRIES, _MOST_CUBES = 6e6, 3e8  # which bound the memory and the time for a large plant
_FEWEST_ANGLES, _MOST_ANGLES = 64, 20_000


class Resolvent:
    """(zI − A)⁻¹·B at many z, by one Schur decomposition."""

    def __init__(self, A: Floats, B: Floats) -> None:
        from scipy.linalg import matrix_balance, rsf2csf, schur

        with np.errstate(invalid="ignore"):  # It casts a large scale to an index that it drops.
            balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
        self._triangle, basis = rsf2csf(*schur(balanced))
        self._inputs = basis.conj().T @ (B / scale[:, None])
        self._basis = scale[:, None] * basis
        self.poles: Complexes = np.diag(self._triangle)

    def at(self, z: Complexes) -> Complexes:
        """A matrix for each z."""
        states, columns = self._inputs.shape
        solution = np.tile(self._inputs, len(z))
        _substitute_back(self._triangle, np.repeat(z, columns), solution)
        return (solution.T @ self._basis.T).reshape(len(z), columns, states).swapaxes(1, 2)


def _substitute_back(triangle: Complexes, z: Complexes, columns: Complexes) -> None:
    """Solve (zI − T)·x = column in place, with a z for each column."""
    if len(triangle) == 1:
        columns /= z - triangle[0, 0]
        return
    half = len(triangle) // 2
    _substitute_back(triangle[half:, half:], z, columns[half:])
    columns[:half] += triangle[:half, half:] @ columns[half:]
    _substitute_back(triangle[:half, :half], z, columns[:half])


class OpenLoop:
    """The filters' errors and the controller's estimate, from one packet to the next."""

    def __init__(self, design: Design) -> None:
        model, self.interval, self.delay = (
            augmented(design.model),
            design.stride,
            design.delay_samples,
        )
        A, B, channel, gain = _error_dynamics(design)
        closed_loop = model.A + model.B @ design.K
        self._errors = errors = len(A)
        self._sample = np.block(
            [[A, B @ design.K], [np.zeros((model.states, errors)), closed_loop]]
        )
        period = np.linalg.matrix_power(self._sample, self.interval)
        corrected = period[:errors, :errors] @ (np.eye(errors) - gain @ channel)
        delayed_gain = np.linalg.matrix_power(model.A, self.delay) @ design.filter_gain
        self.to_innovation = Resolvent(corrected.T, channel.T)
        self.to_estimate = Resolvent(period[errors:, errors:], delayed_gain)
        # The estimate of an input disturbance has a pole at 1, which a zero of the errors cancels.
        plant = slice(errors, errors + design.model.states)
        self._poles = np.append(self.to_innovation.poles, np.linalg.eigvals(period[plant, plant]))
        self.rank, self.states = design.rank, len(self._sample)
        affordable = min(_MOST_ENTRIES / (self.rank * self.states), _MOST_CUBES / self.rank**3)
        self.most_angles = round(min(max(affordable, _FEWEST_ANGLES), _MOST_ANGLES))
        self._angles = self._angles_for_poles()

    @property
    def is_stable(self) -> bool:
        """With the plant as modelled, which every solved design is."""
        return bool(abs(self._poles).max() < 1 + _ROUND_OFF)

    def angles(self, further_delay: int = 0) -> Floats:
        """From nearly 0 to π radians a packet, so close that H_τ is almost straight between."""
        step = _STEP_OF_DELAY / (1 + (self.delay + further_delay) / self.interval)
        # If there are too many, the slow ones matter, since nothing fast outlasts a long delay.
        even = np.arange(step, math.pi, step)[: self.most_angles]
        is_needed = np.diff(self._angles)[np.searchsorted(self._angles, even) - 1] > step
        return np.union1d(self._angles, even[is_needed])

    def coupling(self, lag: int) -> tuple[Floats, Floats]:
        """What this interval's estimate and the last one's add to the errors, if the inputs that
        they give come `lag` samples late, which is less than an interval."""
        errors, estimate = slice(self._errors), slice(self._errors, None)
        early, late = (np.linalg.matrix_power(self._sample, n) for n in (lag, self.interval - lag))
        carried = late[errors, errors] @ early[errors, estimate] @ late[estimate, estimate]
        return late[errors, estimate], carried

    def _angles_for_poles(self) -> Floats:
        poles = self._poles.real + 1j * abs(self._poles.imag)

        def distances(angles: Floats) -> Floats:
            return np.maximum(abs(np.exp(1j * angles)[:, None] - poles).min(axis=1), _ROUND_OFF)

        angles = np.linspace(0, math.pi, 33)
        while True:
            middles = (angles[1:] + angles[:-1]) / 2
            is_coarse = np.diff(angles) > _STEP * distances(middles)
            if not is_coarse.any():
                break
            angles = np.union1d(angles, middles[is_coarse])
        angles[0] = _NEAR_ZERO * distances(angles[:1])[0]
        kept = np.linspace(0, len(angles) - 1, min(len(angles), self.most_angles))
        return angles[kept.round().astype(int)]


def _error_dynamics(design: Design) -> tuple[Floats, Floats, Floats, Floats]:
    """A, B, the channel and the filter gain, for the errors before a sample's corrections.

    Those are the state less the sensor's observer, and that less the estimator with all the
    corrections that are under way. Without an observer they are one.
    """
    model = augmented(design.model)
    if model.C is None:
        return model.A, model.B, design.channel, design.filter_gain
    A, taken = model.A, design.sensor_gain @ model.C
    return (
        np.block([[A - A @ taken, np.zeros_like(A)], [A @ taken, A]]),
        np.vstack([model.B, np.zeros_like(model.B)]),
        np.hstack([design.channel @ taken, design.channel]),
        np.vstack([np.zeros_like(design.filter_gain), design.filter_gain]),
    )


class Response:
    """H and H_τ at some angles."""

    def __init__(self, loop: OpenLoop, angles: Floats) -> None:
        self.angles, self._loop = angles, loop
        self._z = z = np.exp(1j * angles)
        self._rows = loop.to_innovation.at(z).swapaxes(1, 2)
        self._columns = loop.to_estimate.at(z)
        self._lag = loop.delay % loop.interval
        self._undelayed = self._within_interval(self._lag)
        self.H: Complexes = self._delayed(np.zeros(1, np.int64))[0]

    def return_differences(self, gain: float, delays: Ints) -> Complexes:
        """I + H − gain·H_τ, for each delay τ and each angle. It is singular at the loop's poles."""
        return np.eye(self._loop.rank) + self.H - gain * self._delayed(delays)

    def _delayed(self, delays: Ints) -> Complexes:
        packets, lags = np.divmod(self._loop.delay + delays, self._loop.interval)
        distinct, places = np.unique(lags, return_inverse=True)
        each = [
            self._undelayed if lag == self._lag else self._within_interval(lag) for lag in distinct
        ]
        turns = np.exp(-1j * np.outer(packets, self.angles))
        return turns[..., None, None] * np.array(each)[places]

    def _within_interval(self, lag: int) -> Complexes:
        present, past = self._loop.coupling(lag)
        rows = self._rows.reshape(-1, len(present))
        shape = len(self._z), self._loop.rank, -1
        coupled = self._z[:, None, None] * (rows @ present).reshape(shape)
        if lag:
            coupled += (rows @ past).reshape(shape)
        return coupled @ self._columns
