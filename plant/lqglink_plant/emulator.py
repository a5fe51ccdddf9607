"""Emulated plants: the linear model itself, and the noise that the nonlinear ones share."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, add_product, copy, covariance_root, multiply
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_common.devices.driver import Driver
from lqglink_common.errors import InputError

_NOISE_BLOCK = 256


class LinearPlant(NamedTuple):
    A: Floats
    B: Floats
    C: Floats  # no rows where the sensor sees the state
    process_root: Floats
    measurement_root: Floats
    state: Floats
    measurement: Floats
    scratch: Floats


class EmulatedNoise:
    """Standard normal draws, a row for each sample, from a generator apart from the dither's."""

    def __init__(self, model: Model, seed: int) -> None:
        self._generator = np.random.Generator(np.random.SFC64(seed))
        self._width = model.states + (0 if model.C is None else model.outputs)

    def draw(self, samples: int) -> Floats:
        return self._generator.standard_normal((samples, self._width))

    def rows(self) -> Iterator[Floats]:
        while True:
            yield from self.draw(_NOISE_BLOCK)


def checked_noise_scale(noise_scale: float) -> float:
    if not 0 <= noise_scale <= 1e12:
        raise InputError(f"the noise scale must be from 0 to 1e12, not {noise_scale}")
    return noise_scale


def new_plant(model: Model, noise: EmulatedNoise, noise_scale: float) -> LinearPlant:
    states = model.states
    first = noise.draw(1)[0]
    plant = LinearPlant(
        A=np.ascontiguousarray(model.A),
        B=np.ascontiguousarray(model.B),
        C=np.zeros((0, states)) if model.C is None else np.ascontiguousarray(model.C),
        process_root=covariance_root(model.W * checked_noise_scale(noise_scale)),
        measurement_root=np.zeros((0, 0)) if model.V is None else covariance_root(model.V),
        state=covariance_root(model.X0) @ first[:states],
        measurement=np.zeros(model.outputs),
        scratch=np.zeros(states),
    )
    bind(measure, plant, first)()
    return plant


@kernel
def measure(plant: LinearPlant, draws: Floats) -> None:
    """y = Cx + v, or the state itself"""
    if len(plant.C) == 0:
        copy(plant.state, plant.measurement)
    else:
        multiply(plant.C, plant.state, plant.measurement)
        add_product(plant.measurement_root, draws[len(plant.state) :], plant.measurement)


@kernel
def advance(plant: LinearPlant, u: Floats, draws: Floats) -> None:
    """x ← Ax + Bu + w, and its measurement"""
    multiply(plant.A, plant.state, plant.scratch)
    add_product(plant.B, u, plant.scratch)
    add_product(plant.process_root, draws, plant.scratch)
    copy(plant.scratch, plant.state)
    measure(plant, draws)


class Emulator(Driver):
    """A driver whose time advances by one sample with each input, and whose state is known."""

    input_reach = math.inf  # past which it would clip an input itself

    def __init__(self, model: Model, seed: int, noise_scale: float) -> None:
        noise = EmulatedNoise(model, seed)
        self._plant = new_plant(model, noise, noise_scale)
        self._draws = noise.rows()
        self.state = self._plant.state

    def read(self) -> Floats:
        return self._plant.measurement


class LinearEmulator(Emulator):
    def __init__(self, model: Model, seed: int, noise_scale: float) -> None:
        super().__init__(model, seed, noise_scale)
        self._advance = bind(advance, self._plant, then=(self.state, self.state))

    def apply(self, u: Floats) -> None:
        self._advance(u, next(self._draws))


class PendulumEmulator(Emulator):
    """A pendulum with dynamics of its own, disturbed and measured as the model says."""

    def __init__(self, model: Model, seed: int, noise_scale: float) -> None:
        if (model.states, model.inputs) != (4, 1) or model.dt is None:
            raise InputError("this driver needs a design with 4 states, 1 input and a sample time")
        super().__init__(model, seed, noise_scale)
        self._dt = model.dt

    def apply(self, u: Floats) -> None:
        draws = next(self._draws)
        self.state[:] = self._next_state(u) + self._plant.process_root @ draws[: len(self.state)]
        measure(self._plant, draws)

    @abstractmethod
    def _next_state(self, u: Floats) -> Floats:
        """The state one sample on, without noise."""
