"""Synthetic distributions, and users drawn from them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Shares = NDArray[np.float64]
Items = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Shape:
    """The shares of a distribution's support, largest first."""

    name: str
    shares: Shares
    #: What the paper tells its decoders.
    sparsity: int

    def place(self, size: int, rng: np.random.Generator) -> "Population":
        """Put the support at random among ``size`` items."""
        support = rng.choice(size, len(self.shares), replace=False)
        return Population(size, support, self.shares)


@dataclass(frozen=True, eq=False)
class Population:
    size: int
    support: Items
    shares: Shares

    def draw(self, users: int, rng: np.random.Generator) -> Items:
        return rng.choice(self.support, users, p=self.shares)

    def dense(self) -> Shares:
        return np.bincount(self.support, self.shares, self.size).astype(np.float64)


def uniform(count: int) -> Shape:
    return Shape(f"Unif({count})", np.full(count, 1 / count), count)


def ramp(count: int) -> Shape:
    """Return shares that fall evenly to a third, so that no two are equal."""
    weights = np.linspace(3, 1, count)
    return Shape(f"Ramp({count})", weights / weights.sum(), count)


def geometric(rate: float) -> Shape:
    """Return p(i) = rate (1 - rate)^i, cut where float64 can no longer add to it."""
    length = int(np.log(np.finfo(np.float64).eps) / np.log1p(-rate))
    return _nearly_sparse(f"Geo({rate})", np.power(1 - rate, np.arange(length)))


def zipf(count: int) -> Shape:
    return _nearly_sparse(f"Zipf({count:,})", 1 / np.arange(1, count + 1))


def shares_of(items: Items, size: int) -> Shares:
    """Return the shares that these very users hold."""
    return np.bincount(items, minlength=size) / len(items)


def _nearly_sparse(name: str, weights: Shares) -> Shape:
    shares = weights / weights.sum()
    return Shape(name, shares, int(np.searchsorted(np.cumsum(shares), 0.9)) + 1)


PAPER_SHAPES = (uniform(10), uniform(25), geometric(0.6), geometric(0.8))
