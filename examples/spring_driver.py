"""A driver to start from. Its "hardware" is the `spring` example, worked out by hand.

Usage, in this folder: lqglink run spring --driver spring_driver:Spring --driver-option seed=1
"""

import random

import numpy as np
from numpy.typing import NDArray

import lqglink

DT = 0.01


class Spring(lqglink.Driver):
    def __init__(self, seed: str = "0") -> None:
        self.noise = random.Random(int(seed))
        self.position = self.velocity = 0.0

    def read(self) -> list[float]:
        return [self.position, self.velocity]

    def apply(self, u: NDArray[np.float64]) -> None:
        acceleration = u[0] - 4 * self.position - 0.4 * self.velocity
        self.velocity += DT * acceleration + self.noise.gauss(0, 0.01)
        self.position += DT * self.velocity

    def stop(self) -> None:
        print(f"Released the spring at {self.position:.4f} m")
