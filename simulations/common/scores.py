"""Measures of error."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from simulations.common.populations import Shares


def l1(guess: Shares, truth: Shares) -> float:
    return float(np.abs(guess - truth).sum())


def mean(values: ArrayLike) -> float:
    return float(np.asarray(values).mean())


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.square(values).mean()))


def geometric_mean(values: ArrayLike) -> float:
    return float(np.exp(np.log(values).mean()))


def recall(found: Iterable[object], wanted: Collection[object]) -> float:
    return len(set(found).intersection(wanted)) / len(wanted)


def invented(found: Sequence[str], held: Iterable[str], max_bytes: int) -> float:
    """Return the part of ``found`` that is no held string, whole or cut to length."""
    real = {text.encode()[:max_bytes].decode(errors="ignore") for text in set(held)}
    return sum(text not in real for text in found) / max(1, len(found))


def crossing(levels: Sequence[float], rates: Sequence[float], wanted: float) -> float:
    """Return the level at which a rising rate reaches ``wanted``, or NaN if outside."""
    rising = np.maximum.accumulate(rates)
    after = int(np.searchsorted(rising, wanted))
    if not 0 < after < len(levels):
        return float("nan")
    pair = slice(after - 1, after + 1)
    return float(np.interp(wanted, rising[pair], levels[pair]))
