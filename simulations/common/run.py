"""The settings that a section of a benchmark runs under."""

import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

SEED = 2022
T = TypeVar("T")


@dataclass(frozen=True)
class Run:
    quick: bool
    output: Path

    def pick(self, full: T, quick: T) -> T:
        """Return the setting for this kind of run."""
        return quick if self.quick else full

    def trials(self, label: str, count: int) -> Iterator[np.random.Generator]:
        """Yield a generator for each trial, and show progress."""
        for trial in range(count):
            if trial % max(1, count // 5) == 0:
                progress(f"{label}: {trial + 1} of {count}")
            yield generator(label, trial)


def generator(label: str, trial: int = 0) -> np.random.Generator:
    """Return a stream that does not depend on what else was run before it."""
    return np.random.default_rng([SEED, zlib.crc32(label.encode()), trial])


def seed_from(rng: np.random.Generator) -> int:
    """Draw a public seed."""
    return int(rng.integers(2**63))


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
