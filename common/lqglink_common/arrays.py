"""Array types, and the matrix products that kernels use."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from lqglink_common.compiled import kernel, portable

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Size = TypeVar("Size", int, Ints)  # of one packet, or of many


@portable
def row_times(matrix: Floats, row: int, vector: Floats) -> float:
    # Summed in a fixed order, unlike BLAS, so that every machine rounds alike.
    total = 0.0
    for column in range(matrix.shape[1]):
        total += matrix[row, column] * vector[column]
    return total


@portable
def multiply(matrix: Floats, vector: Floats, result: Floats) -> None:
    for row in range(matrix.shape[0]):
        result[row] = row_times(matrix, row, vector)


@portable
def add_product(matrix: Floats, vector: Floats, total: Floats) -> None:
    for row in range(matrix.shape[0]):
        total[row] += row_times(matrix, row, vector)


@kernel
def copy(source: Floats, target: Floats) -> None:
    for index in range(len(target)):
        target[index] = source[index]


def product(left: Floats, right: Floats, start: Floats | None = None) -> Floats:
    """start + left·right, term by term, because BLAS rounds differently on each machine."""
    total = np.zeros((len(left), right.shape[1])) if start is None else np.array(start, order="C")
    for column, row in zip(left.T, right, strict=True):
        total += np.outer(column, row)
    return total


def covariance_root(covariance: Floats) -> Floats:
    """A square F with F·Fᵀ = covariance, which may be singular or in very mixed units."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    # The root of a round-off eigenvalue would be 1e-8, which is no longer round-off.
    values[values < 1e-15 * len(values) * values.max(initial=0.0)] = 0.0
    return scale[:, None] * (vectors * np.sqrt(values)) @ vectors.T
