"""Measurements from any number of sketches, pooled by precision."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np
from scipy import linalg

from flower_cp.mechanisms.sketch import Sketch
from flower_cp.recovery.bands import score_bands
from flower_cp.recovery.measurements import Measurements
from flower_cp.recovery.operators import Indices, Scores, Vector, sum_of_squares

NO_ITEMS: Indices = np.zeros(0, dtype=np.int64)
NO_VALUES: Vector = np.zeros(0)
#: Up to this size the census is too coarse to use, unless it finds users with no item.
TINY_DOMAIN = 16
# How far short the census must fall, in standard errors. For a yes/no question a false
# alarm is costly: at 3 it would add a quarter to the answer's variance.
_MISSING_SIGMAS, _MISSING_SIGMAS_YES_NO = 2.5, 3.5
_MOST_CORRECTIONS = 16


@dataclass(frozen=True)
class Mass:
    """The share of users who have an item: as assumed, and its 95% interval."""

    assumed: float
    lower: float
    upper: float
    #: Whether everyone is taken to have an item, for want of evidence against it.
    presumed: bool = False


class Residual(NamedTuple):
    """Each item's share of what a fit leaves over."""

    scores: Scores
    #: The mean square score of the ``columns`` that were not fitted.
    power: float
    columns: float


class System:
    """The weighted least-squares problem that all the decoders work on.

    Attributes
    ----------
    variance : float or array of shape (size,)
        Of the score of an item that nobody has, from the randomizer alone.
    slope : float
        An item's own share p adds ``slope * p`` to that variance.
    crowding : float
        In recursive CP, ``variance`` has grown by this times the item's own share.
    signal : float
        The lowest probability with which a report keeps its true bucket.
    crosstalk : float
        An unfitted share p adds ``crosstalk * p**2`` to other items' variance.
    local_crosstalk : float
        The same for its nearest neighbours: in recursive CP, the items of its block.
    grain : float
        What two items' Gram entry gains where they share a bucket in one group.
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
        self.mass = _pool_census(parts, math.inf if self.hashed else self.size)
        self._parts = [part for part in parts if part.weight > 0]
        self.weight = sum(part.weight for part in self._parts)
        self.signal = min(sketch.mechanism.randomizer.signal for sketch in sketches)
        self.variance: float | Scores = 0.0
        self.slope = self.crowding = self.mass_effect = 0.0
        self.crosstalk = self.local_crosstalk = self.grain = 0.0
        for part in self._parts:
            part.assume_mass(self.mass.assumed)
            (base, slope), square = part.noise, (part.weight / self.weight) ** 2
            self.variance += square * base * part.relative_noise()
            self.slope += square * slope
            self.crowding += square * base * part.signal * (part.blocks - 1)
            self.crosstalk += square * part.crosstalk
            self.local_crosstalk += square * part.crosstalk * part.blocks
            self.grain = max(self.grain, square**0.5 * part.crosstalk * part.per_group)
            self.mass_effect += part.mass_weight / self.weight

    @property
    def total(self) -> float | None:
        """What the shares add up to, or None where nothing but the shares can say."""
        return self.mass.assumed if self.mass_effect and not self.hashed else None

    @property
    def ambiguous(self) -> bool:
        """Whether the groups are so few that some items cannot be told apart."""
        known_bits = sum(part.known_bits for part in self._parts)
        # By the birthday bound, items have twins until they have this many bits.
        return self.crosstalk * self.size > 1 and known_bits < 2 * math.log2(self.size)

    def scores(self, support: Indices = NO_ITEMS, values: Vector = NO_VALUES) -> Scores:
        """Return each item's share of what the fit ``(support, values)`` leaves."""
        products = (
            part.operator.adjoint(part.residual(support, values) / self.weight)
            for part in self._parts
        )
        return reduce(iadd, products)

    def residual(self, support: Indices, values: Vector) -> Residual:
        """Return the scores that the fit leaves, with the noise that they show.

        For hashed text they are also rid of items that are not among the candidates.
        """
        if self.hashed:
            return Residual(*score_bands(self._parts, support, values), np.inf)
        return residual_of(self.scores(support, values), support)

    def gram(self, support: Indices) -> Vector:
        """Return the Gram matrix of ``support``, which has ones on its diagonal."""
        grams = (
            part.operator.gram(part.weights / self.weight, support)
            for part in self._parts
        )
        return reduce(iadd, grams)


def residual_of(scores: Scores, support: Indices = NO_ITEMS) -> Residual:
    """Return ``scores`` with the noise that they show outside ``support``."""
    unfitted = len(scores) - len(support)
    squares = sum_of_squares(scores) - sum_of_squares(scores[support])
    return Residual(scores, max(squares, 0.0) / max(unfitted, 1), unfitted)


def solve(gram: Vector, scores: Vector) -> Vector:
    """Return the least-squares shares of the items behind ``gram``."""
    # Columns are mostly near orthogonal. Correcting each share by what is left of its
    # score is then far faster than factoring, and uses no threads.
    shares, tolerance = scores.copy(), 1e-8 * np.abs(scores).max()
    for _ in range(_MOST_CORRECTIONS):
        left = scores - np.einsum("ij,j", gram, shares)
        shares += left
        if np.abs(left).max() <= tolerance:
            return shares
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


def _pool_census(parts: Sequence[Measurements], size: float) -> Mass:
    counted = [part.census for part in parts if part.census.users]
    if not counted:
        return Mass(1.0, 0.0, 1.0)
    users = sum(census.users for census in counted)
    share = sum(census.total for census in counted) / users
    error = np.sqrt(sum(census.variance for census in counted)) / users
    lower, assumed, upper = np.clip(share + np.array([-1.96, 0, 1.96]) * error, 0, 1)
    sigmas = _MISSING_SIGMAS if size > 2 else _MISSING_SIGMAS_YES_NO
    if size <= TINY_DOMAIN and share > 1 - sigmas * error:
        return Mass(1.0, float(lower), 1.0, presumed=True)
    return Mass(float(assumed), float(lower), float(upper))
