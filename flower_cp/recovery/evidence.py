"""Unbiased shares with their noise, and the tests and intervals built on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from flower_cp.recovery.operators import Indices, Scores, Vector

Z_95 = 1.959964
Z_90_ONE_SIDED = 1.281552
# Benjamini-Hochberg, made stricter for the first few finds: without this, one run in
# twenty on flat data would name an item.
_CAUTION = 4


@dataclass(frozen=True)
class Evidence:
    """A signed, unbiased share for every item.

    An item whose true share is p has the variance ``variance + slope * p``. ``below``
    and ``above`` are further standard errors that all items share, one on each side.
    With ``overlooked``, everyone is presumed to have an item though that share of
    users may have none. Only the intervals then allow for ``below``, not the tests.
    Where ``variance`` is counted from the reports, p has added ``crowding * p`` to it.
    """

    shares: Scores
    variance: float | Scores
    slope: float
    below: float = 0.0
    above: float = 0.0
    crowding: float = 0.0
    overlooked: float = 0.0

    def null_variance(self, items: Indices) -> Vector:
        """Return the variance that each of ``items`` would have if nobody held it."""
        return np.broadcast_to(self.variance, self.shares.shape)[items].astype(
            np.float64
        )

    def standard_error(self, items: Indices) -> Vector:
        own = self.slope * self.shares[items].clip(0, 1)
        shared = max(self.below, self.above) ** 2
        return np.asarray(np.sqrt(self.null_variance(items) + own + shared))

    def strongest(self, count: int) -> Indices:
        """Return about ``count`` items of highest z-score."""
        uniform = np.ndim(self.variance) == 0
        ranks = self.shares if uniform else self.shares / np.sqrt(self.variance)
        if count >= len(ranks):
            return np.arange(len(ranks))
        # A sample gives the cut without a full sort.
        sample = ranks[:: max(1, min(count // 32, 61)) | 1]
        place = max(1, count * len(sample) // len(ranks))
        cut = np.partition(sample, -place)[-place]
        chosen = np.flatnonzero(ranks >= cut)
        if len(chosen) <= 4 * count:
            return chosen
        # With a handful of users, much of the domain ties.
        higher = ranks[chosen] > cut
        return np.union1d(chosen[higher], chosen[~higher][:count])

    def z_scores(self, items: Indices, share: float = 0.0) -> Vector:
        """Return how far each item lies above ``share``, as a normal deviate."""
        # Counts are whole numbers, and one count is worth about ``slope``.
        seen = self.shares[items].astype(np.float64) - self.slope / 2
        return deviate(seen, share, self.null_variance(items) + self._doubt, self.slope)

    def discoveries(self, rate: float, floor: float = 0.0) -> tuple[Indices, float]:
        """Return the items above ``floor`` at this rate, and the z-score needed."""
        size, count = len(self.shares), 256
        while True:
            items = self.strongest(count)
            scores = self.z_scores(items, floor)
            order = np.argsort(-scores)
            needed = threshold(np.arange(1, len(items) + 1), size, rate)
            passing = np.flatnonzero(scores[order] >= needed)
            found = passing[-1] + 1 if passing.size else 0
            if found < len(items) // 2 or count >= size:
                return items[order[:found]], float(needed[max(found - 1, 0)])
            count *= 8

    def intervals(
        self, items: Indices, needed: float = -np.inf, floor: float = 0.0
    ) -> tuple[Vector, Vector]:
        """Return 95% intervals for items chosen for lying ``needed`` above ``floor``.

        The lower end allows for that choice: it is the share under which an estimate
        this high arises 2.5% of the time, among those that are reported at all.
        """
        seen = self.shares[items].astype(np.float64)
        variance = self.null_variance(items)
        lower_variance = variance + self.below**2
        cut = (
            share_at(needed, floor, variance + self._doubt, self.slope)
            if needed > -np.inf
            else None
        )
        low, high = np.zeros(len(items)), seen.clip(0, 1)
        for _ in range(22):
            middle = (low + high) / 2
            tail = special.log_ndtr(-deviate(seen, middle, lower_variance, self.slope))
            if cut is not None:
                tail -= special.log_ndtr(
                    -deviate(cut, middle, lower_variance, self.slope)
                )
            too_low = tail < np.log(0.025)
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        upper = share_above(
            seen.clip(min=0), Z_95, variance + self.above**2, self.slope
        )
        return low, upper.clip(max=1)

    def detectable(self, rate: float, floor: float = 0.0) -> float:
        """Return the share that is found nine times in ten, even if it stands alone."""
        variance = float(np.mean(self.variance)) + self._doubt + self.slope * floor
        return floor + detectable_share(
            len(self.shares), variance, self.slope, rate, self.crowding
        )

    @property
    def _doubt(self) -> float:
        return 0.0 if self.overlooked else self.below**2


def threshold(rank: NDArray[Any] | int, size: int, rate: float) -> Vector:
    """Return the z-score that the ``rank``-th strongest of ``size`` items needs."""
    return np.asarray(-special.ndtri(rate * rank / size * rank / (rank + _CAUTION)))


def detectable_share(
    size: int, variance: float, slope: float, rate: float, crowding: float = 0.0
) -> float:
    """Return the share that passes the threshold for a lone item nine times in ten."""
    needed = float(threshold(1, size, rate))
    variance_at_cut = variance + crowding * share_above(0.0, needed, variance, crowding)
    cut = share_at(needed, 0.0, variance_at_cut, slope) + slope / 2
    return float(share_above(cut, Z_90_ONE_SIDED, variance, slope + crowding))


def deviate(seen: Any, share: Any, variance: Any, slope: float) -> Vector:
    """Return the z-score of the estimate ``seen`` when the true share is ``share``.

    With many buckets an estimate is a small, skewed count. The signed root of the
    Poisson deviance is then still close to normal far into the tail.
    """
    spread = variance + slope * share
    gap = seen - share
    ratio = np.maximum(slope * gap / spread, -1 + 1e-9)
    small = np.abs(ratio) < 1e-4
    safe = np.where(small, 1.0, ratio)
    skew = np.where(small, 1.0, 2 * ((1 + safe) * np.log1p(safe) - safe) / safe**2)
    return np.asarray(gap * np.sqrt(skew / spread))


def share_at(z: float, share: float, variance: Any, slope: float) -> Vector:
    """Return the estimate whose ``deviate`` from ``share`` is ``z``, for z > 0."""
    gap = z * np.sqrt(variance + slope * share)
    for _ in range(8):
        gap = gap * z / deviate(share + gap, share, variance, slope)
    return np.asarray(share + gap)


def share_above(seen: Any, z: float, variance: Any, slope: float) -> Vector:
    """Return the share that lies ``z`` of its own standard errors above ``seen``."""
    half = z**2 * slope / 2
    return np.asarray(seen + half + np.sqrt(half**2 + z**2 * (variance + slope * seen)))
