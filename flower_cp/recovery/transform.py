"""The Walsh-Hadamard transform, as small matrix products that run on BLAS."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

_RADIX_BITS = 4
# Work on pieces of this many values, which stay in the processor's cache.
_PIECE_BITS = 16


def transform(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """Multiply ``values``, of shape (2**d,), by the Hadamard matrix in place."""
    bits = values.size.bit_length() - 1
    inner = min(bits, _PIECE_BITS)
    grid = values.reshape(-1, 1 << inner)
    spare = np.empty((2, 1 << inner), dtype=np.float32)
    for piece in grid:
        piece[:] = _transform_last_axis(piece, inner, spare)
    if bits > inner:
        width = grid.shape[1] // len(grid)
        for first in range(0, grid.shape[1], width):
            slab = grid[:, first : first + width]
            slab[:] = _transform_first_axis(slab, bits - inner, spare)
    return values


def _transform_last_axis(
    piece: NDArray[np.float32], bits: int, spare: NDArray[np.float32]
) -> NDArray[np.float32]:
    # Each product also moves the bits it has handled to the front of the index.
    for step, radix in enumerate(_radices(bits)):
        target = spare[step % 2]
        np.matmul(
            _hadamard(radix), piece.reshape(-1, radix).T, out=target.reshape(radix, -1)
        )
        piece = target
    return piece


def _transform_first_axis(
    slab: NDArray[np.float32], bits: int, spare: NDArray[np.float32]
) -> NDArray[np.float32]:
    current, outer = spare[1], 1
    current.reshape(slab.shape)[:] = slab
    for step, radix in enumerate(_radices(bits)):
        target, shape = spare[step % 2], (outer, radix, -1)
        np.matmul(_hadamard(radix), current.reshape(shape), out=target.reshape(shape))
        current, outer = target, outer * radix
    return current.reshape(slab.shape)


def _radices(bits: int) -> list[int]:
    whole, left = divmod(bits, _RADIX_BITS)
    return [1 << _RADIX_BITS] * whole + [1 << left] * (left > 0)


@cache
def _hadamard(order: int) -> NDArray[np.float32]:
    index = np.arange(order)
    return signs(index[:, None] & index)


def signs(overlaps: NDArray[np.integer]) -> NDArray[np.float32]:
    """Return 1 where a value has an even number of set bits, else -1."""
    return 1 - 2 * (np.bitwise_count(overlaps) & 1).astype(np.float32)


def transform_rows(table: NDArray[np.float64]) -> NDArray[np.float64]:
    """Transform each row of a table of counts, of shape (rows, 2**b), exactly."""
    rows, bits = len(table), table.shape[1].bit_length() - 1
    for radix in _radices(bits):
        table = _hadamard(radix).astype(np.float64) @ table.reshape(-1, radix).T
    return table.reshape(-1, rows).T
