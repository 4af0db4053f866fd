"""Users' reports, and the table of counts that the server keeps of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from flower_cp.errors import InputError

if TYPE_CHECKING:
    from flower_cp.mechanisms.mechanism import Mechanism


@dataclass(frozen=True, eq=False)
class Reports:
    """A group and a randomized symbol for each user."""

    groups: NDArray[np.int64]
    symbols: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.symbols)


@dataclass(frozen=True, eq=False)
class Sketch:
    """Counts of reports by row and bucket. Its size does not grow with the users."""

    mechanism: Mechanism
    counts: NDArray[np.int64]

    @property
    def users(self) -> int:
        """The number of reports counted."""
        return int(self.counts.sum())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Sketch)
            and self.mechanism == other.mechanism
            and np.array_equal(self.counts, other.counts)
        )

    def __add__(self, other: Sketch) -> Sketch:
        if not isinstance(other, Sketch):
            return NotImplemented
        if self.mechanism != other.mechanism:
            raise InputError(
                "Only sketches of one mechanism, with one seed, add with +: "
                "pass others to decode() as a list."
            )
        return Sketch(self.mechanism, self.counts + other.counts)

    def __radd__(self, other: int) -> Sketch:
        # sum() starts from 0.
        return self if other == 0 else NotImplemented
