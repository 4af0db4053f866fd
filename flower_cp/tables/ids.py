"""Turn user ids into 64-bit numbers that are the same everywhere."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from flower_cp.mechanisms.public import mix

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def hash_ids(cells: pa.Array) -> NDArray[np.uint64]:
    """Hash each string, none of which may be empty.

    Each 8 bytes are mixed with their position and the results summed, so that no
    step loops over strings. This tells users apart but does not hide them. Ids may
    be stored between runs, so the function must never change.
    """
    _, offset_buffer, data = cells.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(cells) + 1, 4 * cells.offset)
    lengths = np.diff(offsets).astype(np.int64)
    sizes = (lengths + 7) // 8
    ends = np.cumsum(sizes)
    starts = ends - sizes
    positions = np.arange(ends[-1]) - np.repeat(starts, sizes)

    padded = data.to_pybytes() + bytes(8)
    at_each_byte: NDArray[np.uint64] = np.ndarray(
        len(padded) - 7, "<u8", padded, strides=(1,)
    )
    words = at_each_byte[np.repeat(offsets[:-1], sizes) + 8 * positions]
    # A string's last word runs on into the next string.
    words[ends - 1] &= ~np.uint64(0) >> (8 * (-lengths % 8)).astype(np.uint64)

    salts = (positions + 1).astype(np.uint64) * _GOLDEN
    sums = np.add.reduceat(mix(mix(words) + salts), starts)
    return mix(sums + lengths.astype(np.uint64))
