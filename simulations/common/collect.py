"""Collecting reports from simulated users, without Flower."""

from dataclasses import dataclass

import numpy as np

import flower_cp as cp
from flower_cp.domains import Domain
from flower_cp.mechanisms.mechanism import Mechanism
from simulations.common.populations import Items
from simulations.common.run import seed_from

PAPER_GROUPS = 500


@dataclass(frozen=True)
class Scheme:
    """A mechanism's settings, but for its domain, epsilon and seed."""

    name: str = "auto"
    max_bits: int | None = None
    groups: int | None = None
    matrix: str = "hadamard"

    def build(
        self, domain: Domain | int, epsilon: float, rng: np.random.Generator
    ) -> Mechanism:
        return cp.make_mechanism(
            domain,
            epsilon,
            self.name,
            max_bits=self.max_bits,
            groups=self.groups,
            matrix=self.matrix,
            seed=seed_from(rng),
        )

    def collect(
        self,
        items: Items,
        domain: Domain | int,
        epsilon: float,
        rng: np.random.Generator,
    ) -> cp.Sketch:
        """Return the sketch of one report for each item, under a fresh seed."""
        mechanism = self.build(domain, epsilon, rng)
        return mechanism.aggregate(mechanism.privatize(items, rng=rng))


DEFAULT = Scheme()
ONE_BIT = Scheme("one-bit")
