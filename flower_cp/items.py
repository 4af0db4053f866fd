"""The forms in which a node hands over its users' items."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class CodedText:
    """Text items with each distinct value held once.

    User ``i`` has the item ``values[codes[i]]``, or none where the code is -1.
    """

    values: Sequence[str]
    codes: NDArray[np.integer[Any]]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, users: slice | NDArray[Any]) -> CodedText:
        return CodedText(self.values, self.codes[users])
