"""Fitting the common items, so that their crosstalk leaves everyone else's score."""

import numpy as np

from flower_cp.recovery.evidence import Z_95, Evidence
from flower_cp.recovery.operators import Indices, Scores, Vector
from flower_cp.recovery.system import NO_ITEMS, NO_VALUES, System, solve

# Fitting an item that nobody has costs little, so admission is generous.
_ADMISSION_RATE = 0.3
_MOST_FITTED = 4096
_MOST_PASSES = 40
# Crosstalk below this part of the noise's variance is not worth another pass.
_NEGLIGIBLE = 0.005


def gather_evidence(system: System) -> Evidence:
    """Return unbiased shares, admitting items in batches without knowing how many."""
    raw = system.scores()
    support, values, residual = NO_ITEMS, NO_VALUES, raw
    # Least squares needs several independent measurements for each item that it fits.
    room = min(_MOST_FITTED, max(1, int(1 / (3 * system.crosstalk + 1e-12))))
    evidence = evidence_of(system, raw, raw, support, values)
    if system.crosstalk < 1e-12:
        return evidence
    for passes in range(_MOST_PASSES):
        admitted = _admit(system, evidence, support, room)
        new = np.setdiff1d(admitted, support)
        gain = system.crosstalk * float(
            np.square(residual[new], dtype=np.float64).sum()
        )
        if not new.size or (passes and gain < _NEGLIGIBLE * np.mean(system.variance)):
            break
        support = admitted
        values = solve(system.gram(support), raw[support].astype(np.float64))
        del evidence, residual
        residual = system.scores(support, values)
        evidence = evidence_of(system, raw, residual, support, values)
    return evidence


def evidence_of(
    system: System, raw: Scores, residual: Scores, support: Indices, values: Vector
) -> Evidence:
    """Return every item's unbiased share and its noise, given a least-squares fit."""
    shares = residual.copy() if len(support) else residual
    shares[support] += values
    free = max(0.2, 1 - len(support) * system.crosstalk)
    variance = _noise_variance(system, raw, shares, residual, values, free)
    mass = system.mass
    effect = system.mass_effect / Z_95
    below, above = mass.assumed - mass.lower, mass.upper - mass.assumed
    return Evidence(
        shares, variance / free, system.slope / free, below * effect, above * effect
    )


def _noise_variance(
    system: System,
    raw: Scores,
    shares: Scores,
    residual: Scores,
    values: Vector,
    free: float,
) -> float | Scores:
    """Correct the randomizer's variance by what the fit and its residual show."""
    unfitted = system.size - len(values)
    expected = float(np.mean(system.variance))
    seen = _sum_of_squares(residual) / unfitted / free if unfitted else expected
    # Of any excess, one part is those items' own shares and the other their crosstalk.
    crosstalk_part = system.crosstalk / (system.crosstalk + 1 / max(unfitted, 1))
    variance = system.variance + max(0.0, seen - expected) * crosstalk_part
    if len(values) and system.slope:
        # An item is noisier where it shares buckets with common ones, and calmer elsewhere.
        change = raw - shares
        if system.slope * change.max() > 0.25 * expected:
            change *= system.slope
            return variance + change.clip(min=-system.signal * expected, out=change)
    freedom = 1 / (system.crosstalk / free + 1 / max(unfitted, 1))
    if freedom < 200 or seen > expected:
        return variance
    # Well-fitted items take their part of the sampling noise with them.
    explained = system.signal**2 * float(values @ values)
    observed = seen * (1 + 3 * (2 / freedom) ** 0.5) / expected
    return variance * min(1.0, max(1 - explained, observed, 1e-6))


def _sum_of_squares(values: Scores) -> float:
    # A single float32 sum of millions of terms would lose its low digits.
    pieces = (values[first : first + 2**16] for first in range(0, len(values), 2**16))
    return sum(float(np.einsum("i,i", piece, piece)) for piece in pieces)


def _admit(system: System, evidence: Evidence, support: Indices, room: int) -> Indices:
    admitted = evidence.discoveries(_ADMISSION_RATE)[0][:room]
    stalled = np.isin(admitted, support).all()
    noisy = np.mean(evidence.variance) > 1.25 * np.mean(system.variance)
    if stalled and noisy and len(support) < room:
        # With few rows, crosstalk can hide every item. Greedy steps then break the tie.
        strongest = evidence.strongest(len(support) + 64)
        others = np.setdiff1d(strongest, support)
        best = others[np.argsort(-evidence.z_scores(others))[:2]]
        kept = support[evidence.z_scores(support) > 2]
        return np.union1d(kept, best)
    return admitted
