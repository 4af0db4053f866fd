"""Scoring hashed text, where common items may be missing from the candidates.

Such an item cannot be fitted by name. In each band it still has a column, from which
it disturbs all the others, and which some candidate may share.
"""

from collections.abc import Sequence

import numpy as np

from flower_cp.recovery.evidence import share_at
from flower_cp.recovery.measurements import Measurements
from flower_cp.recovery.operators import (
    HadamardOperator,
    Indices,
    Scores,
    Vector,
    sum_of_squares,
)

# A band further than this from the others, in standard deviations, holds a collision.
_COLLISION_SIGMAS = 4.5
# A column this far out, in standard deviations, belongs to some item.
_STRAY_SIGMAS = 5.5
_MOST_PASSES = 12
# Crosstalk below this part of the noise's variance is not worth another pass.
_NEGLIGIBLE = 0.02


def score_bands(
    bands: Sequence[Measurements], support: Indices, values: Vector
) -> tuple[Scores, float]:
    """Return each candidate's share of what the fit leaves, and the noise's variance.

    A candidate's highest band is left out where an unlisted item plainly shares it.
    """
    size, weight = bands[0].operator.shape[1], sum(band.weight for band in bands)
    total = np.zeros(size, dtype=np.float32)
    highest = np.full(size, -np.inf, dtype=np.float32)
    fraction = np.zeros(size, dtype=np.float32)
    variance = slope = 0.0
    for band in bands:
        scores, noise = _score_band(band, band.residual(support, values))
        share = band.weight / weight
        variance += share**2 * noise
        slope += share**2 * band.noise[1]
        total += share * scores
        np.putmask(fraction, scores > highest, share)
        np.maximum(highest, scores, out=highest)
    if len(bands) < 3:
        return total, variance
    remaining = (1 - fraction).clip(min=1e-6)
    others = (total - fraction * highest) / remaining
    own = others.clip(min=0)
    own[support] = (others[support] + values).clip(min=0)
    spread = np.sqrt((variance + slope * own) / (fraction * remaining))
    # The second term allows for the skew of small counts.
    limit = _COLLISION_SIGMAS * spread + 3 * slope / fraction
    return np.where(highest - others > limit, others, total), variance


def _score_band(band: Measurements, residual: Scores) -> tuple[Scores, float]:
    """Return scores free of the strong columns' crosstalk, and their variance."""
    operator = band.operator
    assert isinstance(operator, HadamardOperator)
    base, slope = band.noise
    residual, weights = residual / band.weight, band.weights / band.weight
    strays: list[tuple[Indices, Vector]] = []
    while True:
        columns = operator.adjoint_columns(residual)
        noise = sum_of_squares(columns) / len(columns)
        sizes = np.abs(columns)
        # Far below the strongest, a column may be no more than its echo.
        clear = float(share_at(_STRAY_SIGMAS, 0.0, max(noise, base), slope))
        strong = np.flatnonzero(sizes > max(clear, sizes.max() / 3))
        shares = columns[strong].astype(np.float64)
        energy = float(np.square(shares).sum())
        if band.crosstalk * energy < _NEGLIGIBLE * base or len(strays) == _MOST_PASSES:
            break
        echo = operator.forward_columns(strong, shares)
        # The best step along these columns never diverges, however alike they are.
        step = energy / sum_of_squares(np.sqrt(weights) * echo)
        residual -= step * weights * echo
        strays.append((strong, step * shares))
    for strong, shares in strays:
        columns[strong] += shares
    return operator.pick(columns), noise
