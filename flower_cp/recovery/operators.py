"""Sign matrices that are never stored: a shape, a product and its adjoint."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from flower_cp.mechanisms.buckets import RademacherBuckets
from flower_cp.recovery.memory import long_vector
from flower_cp.recovery.transform import transform_sparse

Indices = NDArray[np.int64]
Vector = NDArray[np.float64]
Scores = NDArray[np.float32]
Positions = NDArray[np.uint32]

# Items handled at a time, so that temporaries stay in the cache.
_BATCH = 2**15


class Operator(Protocol):
    """A matrix A of signs, of shape (measurements, items)."""

    shape: tuple[int, int]

    def forward(self, support: Indices, values: Vector) -> Scores:
        """Return A x, for the x that has ``values`` at ``support``."""

    def adjoint(self, measurements: Scores) -> Scores:
        """Return A^T y."""

    def gram(self, weights: Scores, support: Indices) -> Vector:
        """Return A^T diag(weights) A, restricted to ``support``."""


class HadamardOperator:
    """Chosen ``rows`` of the Hadamard matrix of order 2^width, and ``size`` columns.

    ``place`` maps items to their columns. Calling it again is as fast as keeping a
    table of them, and pooled sketches would each need their own.
    """

    def __init__(
        self,
        width: int,
        rows: Positions,
        size: int,
        place: Callable[[NDArray[np.integer]], Positions],
    ) -> None:
        self.shape = len(rows), size
        self._width, self._rows, self._place = width, rows, place

    def forward(self, support: Indices, values: Vector) -> Scores:
        return self.forward_columns(self._place(support), values)

    def adjoint(self, measurements: Scores) -> Scores:
        return self.pick(self.adjoint_columns(measurements))

    def gram(self, weights: Scores, support: Indices) -> Vector:
        positions = self._place(support)
        spectrum = self.adjoint_columns(weights)
        return np.asarray(spectrum[positions[:, None] ^ positions], dtype=np.float64)

    def forward_columns(self, positions: NDArray[np.integer], values: Vector) -> Scores:
        """Return the product with any columns of the matrix, an item's or not."""
        return transform_sparse(self._width, positions, values).take(self._rows)

    def adjoint_columns(self, measurements: Scores) -> Scores:
        """Return the adjoint's product for all 2^width columns."""
        return transform_sparse(self._width, self._rows, measurements)

    def pick(self, columns: Scores) -> Scores:
        """Return each item's entry of ``columns``."""
        scores = long_vector(self.shape[1])
        for first in range(0, len(scores), _BATCH):
            batch = scores[first : first + _BATCH]
            items = np.arange(first, first + len(batch), dtype=np.uint32)
            # Any mode but "raise" writes straight into ``out``.
            columns.take(self._place(items), out=batch, mode="wrap")
        return scores


class RademacherOperator:
    """The paper's matrix, generated from the seed a block of columns at a time."""

    def __init__(self, buckets: RademacherBuckets, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._buckets = buckets

    def forward(self, support: Indices, values: Vector) -> Scores:
        return (values @ (1 - 2.0 * self._bits(support))).astype(np.float32)

    def adjoint(self, measurements: Scores) -> Scores:
        ones = [
            self._bits(block).astype(np.float32) @ measurements
            for block in self._blocks()
        ]
        scores: Scores = measurements.sum() - 2 * np.concatenate(ones)
        return scores

    def gram(self, weights: Scores, support: Indices) -> Vector:
        columns = 1 - 2.0 * self._bits(support)
        return np.asarray((columns * weights) @ columns.T)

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


def sum_of_squares(values: Scores) -> float:
    """Return the squared norm, without the digits that one long float32 sum loses."""
    whole = len(values) // 1024 * 1024
    pieces, rest = values[:whole].reshape(-1, 1024), values[whole:]
    return float(np.vecdot(pieces, pieces).sum(dtype=np.float64)) + float(rest @ rest)
