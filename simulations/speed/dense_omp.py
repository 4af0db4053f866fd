"""The paper's method on a stored float32 matrix: the yardstick for decoding."""

import math

import numpy as np
from numpy.typing import NDArray

from simulations.common.populations import Items

Floats = NDArray[np.float32]


def sign_matrix(rows: int, size: int, rng: np.random.Generator) -> Floats:
    """Return independent signs, of shape (rows, size)."""
    matrix = np.empty((rows, size), dtype=np.float32)
    for row in matrix:
        row[:] = 2 * rng.integers(2, size=size, dtype=np.int8) - 1
    return matrix


def measure(
    matrix: Floats, items: Items, epsilon: float, rng: np.random.Generator
) -> Floats:
    """Run one-bit CP, and return its unbiased estimate of ``matrix @ shares``."""
    groups = np.arange(len(items)) % len(matrix)
    flip = 1 / (1 + math.exp(epsilon))
    sent = matrix[groups, items] * np.where(rng.random(len(items)) < flip, -1, 1)
    means = np.bincount(groups, sent) / np.bincount(groups)
    return (means / (1 - 2 * flip)).astype(np.float32)


def omp(matrix: Floats, measured: Floats, sparsity: int) -> tuple[list[int], Floats]:
    """Return the support and its shares. Each step is one BLAS pass over the matrix."""
    support: list[int] = []
    residual, shares = measured, np.zeros(0, dtype=np.float32)
    for _ in range(sparsity):
        support.append(int((residual @ matrix).argmax()))
        columns = matrix[:, support]
        shares = np.linalg.lstsq(columns, measured)[0].astype(np.float32)
        residual = measured - columns @ shares
    return support, shares
