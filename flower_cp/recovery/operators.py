"""Sign matrices that are never stored: a shape, a product and its adjoint."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from flower_cp.mechanisms.buckets import RademacherBuckets
from flower_cp.recovery.transform import transform

Indices = NDArray[np.int64]
Vector = NDArray[np.float64]
Scores = NDArray[np.float32]

# Items handled at a time, so that index temporaries stay small.
BATCH = 2**16


class Operator(Protocol):
    """A matrix A of signs, of shape (measurements, items)."""

    shape: tuple[int, int]

    def forward(self, support: Indices, values: Vector) -> Vector:
        """Return A x, for the x that has ``values`` at ``support``."""

    def adjoint(self, measurements: Vector) -> Scores:
        """Return A^T y."""

    def gram(self, weights: Vector, support: Indices) -> Vector:
        """Return A^T diag(weights) A, restricted to ``support``."""


class HadamardOperator:
    """Chosen ``rows`` and ``positions`` (columns) of a Hadamard matrix of 2^width."""

    def __init__(
        self, width: int, rows: NDArray[np.uint32], positions: NDArray[np.uint32]
    ) -> None:
        self.shape = len(rows), len(positions)
        self._order = 1 << width
        self._rows = rows.astype(np.intp)
        self._positions = positions

    def forward(self, support: Indices, values: Vector) -> Vector:
        spectrum = self._spectrum(self._positions[support], values)
        return spectrum[self._rows].astype(np.float64)

    def adjoint(self, measurements: Vector) -> Scores:
        spectrum = self._spectrum(self._rows, measurements)
        scores = np.empty(self.shape[1], dtype=np.float32)
        for first in range(0, len(scores), BATCH):
            batch = slice(first, first + BATCH)
            spectrum.take(self._positions[batch], out=scores[batch], mode="wrap")
        return scores

    def gram(self, weights: Vector, support: Indices) -> Vector:
        positions = self._positions[support]
        spectrum = self._spectrum(self._rows, weights)
        return spectrum[positions[:, None] ^ positions].astype(np.float64)

    def _spectrum(self, places: NDArray[np.integer], values: Vector) -> Scores:
        spread = np.zeros(self._order, dtype=np.float32)
        np.add.at(spread, places, values.astype(np.float32))
        return transform(spread)


class RademacherOperator:
    """The paper's matrix, generated from the seed a block of columns at a time."""

    def __init__(self, buckets: RademacherBuckets, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._buckets = buckets

    def forward(self, support: Indices, values: Vector) -> Vector:
        return values @ (1 - 2.0 * self._bits(support))

    def adjoint(self, measurements: Vector) -> Scores:
        narrow = measurements.astype(np.float32)
        ones = [
            self._bits(block).astype(np.float32) @ narrow for block in self._blocks()
        ]
        scores: Scores = narrow.sum() - 2 * np.concatenate(ones)
        return scores

    def gram(self, weights: Vector, support: Indices) -> Vector:
        columns = 1 - 2.0 * self._bits(support)
        return (columns * weights) @ columns.T

    def _bits(self, items: Indices) -> NDArray[np.uint8]:
        """Return shape (items, rows), with 1 for a negative entry."""
        words = self._buckets.words(items[:, None], np.arange(-(-self.shape[0] // 64)))
        octets = words.astype("<u8", copy=False).view(np.uint8)
        return np.unpackbits(octets, axis=1, count=self.shape[0], bitorder="little")

    def _blocks(self) -> Iterator[Indices]:
        rows, items = self.shape
        step = max(1, 2**18 // rows)
        for first in range(0, items, step):
            yield np.arange(first, min(first + step, items))
