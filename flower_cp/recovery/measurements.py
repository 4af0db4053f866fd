"""Turning a sketch into weighted measurements of Hadamard or Rademacher rows.

A report of b bits measures every XOR of its group's b rows. Each measurement's weight
is its precision, so groups may be uneven or empty.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flower_cp.mechanisms.buckets import HadamardBuckets, RademacherBuckets
from flower_cp.mechanisms.sketch import Sketch
from flower_cp.mechanisms.variance import report_variance
from flower_cp.recovery.operators import (
    BATCH,
    HadamardOperator,
    Indices,
    Operator,
    RademacherOperator,
    Scores,
    Vector,
)
from flower_cp.recovery.transform import transform_rows


@dataclass(frozen=True)
class Census:
    """What the groups with the zero mask say of the share of users who have an item."""

    users: int
    #: That share, estimated and multiplied by ``users``.
    total: float
    #: The variance of ``total``.
    variance: float


class Measurements:
    """The measurements of one sketch, or of one band of a hashed sketch.

    Attributes
    ----------
    sums, weights : arrays of shape (measurements,)
        ``sums / weights`` estimates A p, with a variance of at most ``1 / weights``.
    """

    def __init__(self, sketch: Sketch, band: int, digests: Indices | None) -> None:
        mechanism = self._mechanism = sketch.mechanism
        self._band, self._digests = band, digests
        self._signal = mechanism.randomizer.signal
        stride = max(1, mechanism.bands)
        counts = sketch.counts[band::stride]
        spectra = transform_rows(counts.astype(np.float64))
        used = np.flatnonzero(spectra[:, 0])
        self._counts = counts
        self._rows: NDArray[np.uint32] | None = None
        self.census = Census(0, 0.0, 0.0)
        # Recursive CP follows the paper: only the XORs that include the sign count.
        combinations = slice(1, None, 2 if mechanism.name == "recursive" else 1)
        spectra = spectra[used]
        sizes, sums = spectra[:, 0], spectra[:, combinations]
        weights = np.repeat(sizes, sums.shape[1])
        self.sums: Vector = sums.ravel() * self._signal
        self.weights: Vector = weights * self._signal**2
        buckets = mechanism.buckets
        if isinstance(buckets, HadamardBuckets):
            rows = _all_xors(buckets.masks(used * stride + band))[
                :, combinations
            ].ravel()
            self._set_census_aside(rows, sums.shape[1])
        else:
            self.sums, self.weights = (
                np.bincount(used, values, len(counts)).astype(np.float64)
                for values in (self.sums, self.weights)
            )
        self.weight = float(self.weights.sum())

    def assume_mass(self, mass: float) -> None:
        """Set the zero row's measurement: the share of users who have an item."""
        if self._rows is not None:
            self.sums[-1] = mass * self.weights[-1]

    @cached_property
    def operator(self) -> Operator:
        buckets = self._mechanism.buckets
        if isinstance(buckets, RademacherBuckets):
            return RademacherOperator(
                buckets, (len(self.sums), self._mechanism.domain_size)
            )
        assert self._rows is not None
        return HadamardOperator(buckets.width, self._rows, self._positions)

    @property
    def mass_weight(self) -> float:
        """The weight of the zero row, through which the assumed mass reaches scores."""
        return 0.0 if self._rows is None else float(self.weights[-1])

    @cached_property
    def crosstalk(self) -> float:
        """The mean square of the Gram entry of two items, times ``weight**2``."""
        if self._rows is None:
            return float(self.weights @ self.weights)
        order = 1 << self._hadamard.width
        # In a much larger matrix, two measurements hardly ever share a row.
        dense = order < 16 * len(self._rows)
        merged = np.bincount(self._rows, self.weights) if dense else self.weights
        # Hashed items, unlike listed ones, can share a column.
        distinct = 0.0 if self._digests is not None else self.weight**2 / order
        return max(0.0, float(merged @ merged) - distinct)

    def noise(self) -> tuple[float | Scores, float]:
        """Return ``(base, slope)``: A^T sums has variance base + slope p at a share p."""
        mechanism, measured = self._mechanism, self.weight - self.mass_weight
        if mechanism.name == "recursive" and mechanism.bucket_bits > 1:
            # An item is as noisy as its block is busy, which the counts tell exactly.
            busy = self._counts.sum(axis=0).reshape(-1, 2).sum(axis=1).clip(min=1)
            blocks = len(busy)
            by_block = (measured * blocks * busy / busy.sum()).astype(np.float32)
            return by_block[self._hadamard.blocks(self._positions)], 0.0
        base, slope = report_variance(mechanism.epsilon, mechanism.bucket_bits)
        slope *= measured / base
        if self._rows is None or not measured:
            return measured, slope
        # Others' items avoid this one's bucket a little more often than chance has it.
        return measured - slope * self.sums[-1] / measured, slope

    @property
    def _hadamard(self) -> HadamardBuckets:
        assert isinstance(self._mechanism.buckets, HadamardBuckets)
        return self._mechanism.buckets

    @cached_property
    def _positions(self) -> NDArray[np.uint32]:
        if self._digests is not None:
            return self._hadamard.positions(self._digests, self._band)
        positions = np.empty(self._mechanism.domain_size, dtype=np.uint32)
        for first in range(0, len(positions), BATCH):
            batch = positions[first : first + BATCH]
            items = np.arange(first, first + len(batch), dtype=np.uint32)
            batch[:] = self._hadamard.positions(items)
        return positions

    def _set_census_aside(self, rows: NDArray[np.uint32], per_group: int) -> None:
        """Replace the zero row's measurements by one with an average row's weight.

        At its own weight, the zero row would add the whole long tail to every score.
        """
        mechanism, zero = self._mechanism, rows == 0
        recursive = mechanism.name == "recursive"
        repeats = 1 if recursive else per_group
        scale = self._signal**2 * repeats
        users = round(self.weights[zero].sum() / scale)
        bits = 1 if recursive else mechanism.bucket_bits
        # A user without an item has the base variance, one with an item base + slope - 1.
        base = 1 / scale
        slope = (2**bits - 2) / (self._signal * repeats)
        total = self.sums[zero].sum() / scale
        share = float(np.clip(total / max(users, 1), 0, 1))
        spread = max(base + slope * share - share**2, 1 / max(users, 1))
        self.census = Census(users, total, users * spread)
        kept = ~zero
        weights = self.weights[kept]
        average = weights.sum() / ((1 << self._hadamard.width) - 1)
        self._rows = np.append(rows[kept], np.uint32(0))
        self.weights = np.append(weights, average)
        self.sums = np.append(self.sums[kept], average)


def _all_xors(masks: list[NDArray[np.uint32]]) -> NDArray[np.uint32]:
    """Return shape (groups, 2**bits): column u is the XOR of the masks that u selects."""
    rows = np.zeros((1 << len(masks), len(masks[0])), dtype=np.uint32)
    for bit, mask in enumerate(masks):
        rows[1 << bit : 2 << bit] = rows[: 1 << bit] ^ mask
    return rows.T
