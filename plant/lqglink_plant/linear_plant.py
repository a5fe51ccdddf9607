"""The linear plant as kernels, with the noise and disturbances that every emulator shares."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lqglink_common.arrays import Floats, add_product, copy, covariance_root, multiply
from lqglink_common.compiled import bind, kernel
from lqglink_common.design import Model
from lqglink_common.errors import InputError, one_or_each

_NOISE_BLOCK = 256


@dataclass(frozen=True)
class PlantMismatch:
    """How an emulated plant differs from its model. One number stands for every place."""

    noise_scale: Sequence[float] = (1.0,)  # of the variance in W, for each state
    load: Sequence[float] | None = None  # a constant input disturbance, in place of the model's

    def __post_init__(self) -> None:
        if not all(0 <= scale <= 1e12 for scale in self.noise_scale):
            scales = ", ".join(map(str, self.noise_scale))
            raise InputError(f"the noise scale must be from 0 to 1e12, not {scales}")
        if not all(map(math.isfinite, self.load or ())):
            raise InputError("the plant's load must be finite")

    def facts(self) -> dict[str, Any]:
        """For the record."""
        scale = self.noise_scale
        return {"noise_scale": scale[0] if len(scale) == 1 else scale, "plant_load": self.load}


AS_MODELLED = PlantMismatch()


class LinearPlant(NamedTuple):
    A: Floats
    B: Floats
    C: Floats  # no rows where the sensor sees the state
    process_root: Floats
    measurement_root: Floats
    random_walk: Floats  # for each disturbance that walks: its deviation, least and greatest
    state: Floats
    disturbance: Floats
    measurement: Floats
    scratch: Floats


class EmulatedNoise:
    """Standard normal draws, a row for each sample, from a generator apart from the dither's."""

    def __init__(self, model: Model, seed: int) -> None:
        self._generator = np.random.Generator(np.random.SFC64(seed))
        self._width = model.states + (0 if model.C is None else model.outputs)
        self._width += 0 if model.load is None else model.inputs

    def draw(self, samples: int) -> Floats:
        return self._generator.standard_normal((samples, self._width))

    def rows(self) -> Iterator[Floats]:
        while True:
            yield from self.draw(_NOISE_BLOCK)


def new_plant(model: Model, noise: EmulatedNoise, mismatch: PlantMismatch) -> LinearPlant:
    states, first = model.states, noise.draw(1)[0]
    scale = one_or_each("--noise-scale", mismatch.noise_scale, states)
    random_walk = np.zeros((0, 3))
    if model.load is not None and mismatch.load is None:
        # Unbounded, it would in the end be more than the input can counter.
        least, most = model.input_range
        random_walk = np.column_stack([np.sqrt(model.load), -most / 2, -least / 2])
    plant = LinearPlant(
        A=np.ascontiguousarray(model.A),
        B=np.ascontiguousarray(model.B),
        C=np.zeros((0, states)) if model.C is None else np.ascontiguousarray(model.C),
        process_root=covariance_root(model.W * np.sqrt(np.outer(scale, scale))),
        measurement_root=np.zeros((0, 0)) if model.V is None else covariance_root(model.V),
        random_walk=random_walk,
        state=covariance_root(model.X0) @ first[:states],
        disturbance=np.array(one_or_each("--plant-load", mismatch.load or [0], model.inputs)),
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
    """x ← Ax + B(u + d) + w, and its measurement"""
    multiply(plant.A, plant.state, plant.scratch)
    add_product(plant.B, u, plant.scratch)
    add_product(plant.B, plant.disturbance, plant.scratch)
    add_noise(plant, draws)


@kernel
def add_noise(plant: LinearPlant, draws: Floats) -> None:
    """The rest of `advance`, once `scratch` holds the next state without noise."""
    add_product(plant.process_root, draws, plant.scratch)
    copy(plant.scratch, plant.state)
    walk = plant.random_walk
    for index in range(len(walk)):
        moved = plant.disturbance[index] + walk[index, 0] * draws[-1 - index]
        plant.disturbance[index] = min(max(moved, walk[index, 1]), walk[index, 2])
    measure(plant, draws)
