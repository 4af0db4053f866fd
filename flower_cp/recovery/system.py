"""Measurements from any number of sketches, pooled by precision."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from flower_cp.mechanisms.sketch import Sketch
from flower_cp.recovery.measurements import Measurements
from flower_cp.recovery.operators import Indices, Scores, Vector

NO_ITEMS: Indices = np.zeros(0, dtype=np.int64)
NO_VALUES: Vector = np.zeros(0)
#: Up to this size the census is too coarse to use unless it shows users without an item.
TINY_DOMAIN = 16
# A band further than this from the others, in standard deviations, holds a collision.
_COLLISION_SIGMAS = 4.5


@dataclass(frozen=True)
class Mass:
    """The share of users who have an item: as assumed, and its 95% interval."""

    assumed: float
    lower: float
    upper: float


class System:
    """The weighted least-squares problem that all the decoders work on.

    Attributes
    ----------
    variance : float or array of shape (size,)
        Of the score of an item that nobody has, from the randomizer alone.
    slope : float
        An item's own share p adds ``slope * p`` to that variance.
    signal : float
        The lowest probability with which a report keeps its true bucket.
    crosstalk : float
        An unfitted share p adds ``crosstalk * p**2`` to other items' variance.
    mass_effect : float
        How far an error in the assumed mass moves every share.
    """

    def __init__(self, sketches: Sequence[Sketch], digests: Indices | None) -> None:
        bands = range(max(1, sketches[0].mechanism.bands))
        parts = [Measurements(s, band, digests) for s in sketches for band in bands]
        self.hashed = digests is not None
        self.size = (
            sketches[0].mechanism.domain_size if digests is None else len(digests)
        )
        self.mass = _pool_census(parts, self.size <= TINY_DOMAIN and not self.hashed)
        self._parts = [part for part in parts if part.weight > 0]
        self.weight = sum(part.weight for part in self._parts)
        self.signal = min(sketch.mechanism.randomizer.signal for sketch in sketches)
        self.variance: float | Scores = 0.0
        self.slope = self.crosstalk = self.mass_effect = 0.0
        for part in self._parts:
            part.assume_mass(self.mass.assumed)
            base, slope = part.noise()
            self.variance = self.variance + base / self.weight**2
            self.slope += slope / self.weight**2
            self.crosstalk += part.crosstalk / self.weight**2
            self.mass_effect += part.mass_weight / self.weight

    @property
    def total(self) -> float | None:
        """What the shares add up to, or None where nothing but the shares can say."""
        return self.mass.assumed if self.mass_effect and not self.hashed else None

    def scores(self, support: Indices = NO_ITEMS, values: Vector = NO_VALUES) -> Scores:
        """Return each item's share of what the fit ``(support, values)`` leaves over."""
        if self.hashed and len(support):
            return self._scores_without_collisions(support, values)
        first, *others = self._parts
        total = self._part_scores(first, support, values)
        for part in others:
            total += self._part_scores(part, support, values)
        return total

    def gram(self, support: Indices) -> Vector:
        """Return the Gram matrix of ``support``, which has ones on its diagonal."""
        total = np.zeros((len(support), len(support)))
        for part in self._parts:
            total += part.operator.gram(part.weights / self.weight, support)
        return total

    def _part_scores(
        self, part: Measurements, support: Indices, values: Vector
    ) -> Scores:
        residual = part.sums
        if len(support):
            residual = residual - part.weights * part.operator.forward(support, values)
        return part.operator.adjoint(residual / self.weight)

    def _scores_without_collisions(self, support: Indices, values: Vector) -> Scores:
        """Leave out an item's highest band where a common, unlisted item shares it."""
        total = np.zeros(self.size, dtype=np.float32)
        highest = np.full(self.size, -np.inf, dtype=np.float32)
        fraction = np.zeros(self.size, dtype=np.float32)
        for part in self._parts:
            scores = self._part_scores(part, support, values)
            total += scores
            share = np.float32(part.weight / self.weight)
            scores /= share
            np.putmask(fraction, scores > highest, share)
            np.maximum(highest, scores, out=highest)
        if len(self._parts) < 3:
            return total
        others = (total - fraction * highest) / (1 - fraction)
        own = others.clip(min=0)
        own[support] = (others[support] + values).clip(min=0)
        spread = np.sqrt(
            (self.variance + self.slope * own) / (fraction * (1 - fraction))
        )
        # The second term allows for the skew of small counts.
        limit = _COLLISION_SIGMAS * spread + 3 * self.slope / fraction
        return np.where(highest - others > limit, others, total)


def solve(gram: Vector, scores: Vector) -> Vector:
    """Return the least-squares shares of the items behind ``gram``."""
    # The ridge outweighs float32 rounding, so that equal columns share their mass.
    ridge = 1e-6
    while True:
        try:
            factor = linalg.cho_factor(
                gram + ridge * np.eye(len(gram)), check_finite=False
            )
        except linalg.LinAlgError:
            ridge *= 100
        else:
            return np.asarray(linalg.cho_solve(factor, scores, check_finite=False))


def _pool_census(parts: Sequence[Measurements], tiny: bool) -> Mass:
    counted = [part.census for part in parts if part.census.users]
    if not counted:
        return Mass(1.0, 0.0, 1.0)
    users = sum(census.users for census in counted)
    share = sum(census.total for census in counted) / users
    error = np.sqrt(sum(census.variance for census in counted)) / users
    lower, assumed, upper = np.clip(share + np.array([-1.96, 0, 1.96]) * error, 0, 1)
    if tiny and share > 1 - 3 * error:
        assumed = upper = 1.0
    return Mass(float(assumed), float(lower), float(upper))
