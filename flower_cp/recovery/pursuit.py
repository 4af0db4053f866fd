"""Fitting the common items, so that their crosstalk leaves everyone else's score."""

from dataclasses import replace

import numpy as np

from flower_cp.recovery.evidence import Z_95, Evidence
from flower_cp.recovery.memory import long_vector
from flower_cp.recovery.operators import Indices, Scores, Vector
from flower_cp.recovery.system import (
    NO_ITEMS,
    NO_VALUES,
    Residual,
    System,
    residual_of,
    solve,
)

# Fitting an item that nobody has costs little, so admission is generous.
_ADMISSION_RATE = 0.3
_MOST_FITTED = 4096
_MOST_PASSES = 40
# Crosstalk below this part of the noise's variance is not worth another pass: it adds
# 1% to a standard error, and is counted in it.
_NEGLIGIBLE = 0.02
# Keeps a variance positive where epsilon is so large that nobody lies.
_MOST_CALM = 0.999


def gather_evidence(system: System) -> Evidence:
    """Return unbiased shares, admitting items in batches without knowing how many."""
    raw = system.scores()
    support = NO_ITEMS
    # Least squares needs several independent measurements for each item that it fits.
    room = min(_MOST_FITTED, max(1, int(1 / (3 * system.crosstalk + 1e-12))))
    evidence = evidence_of(system, raw, support, NO_VALUES)
    if system.ambiguous:
        # Any share could be a twin's, so none is known better than the largest.
        return replace(evidence, variance=evidence.variance + float(raw.max()) ** 2)
    for _ in range(_MOST_PASSES):
        admitted, postponed = _admit(system, evidence, support, room)
        new = np.setdiff1d(admitted, support)
        gain = _crosstalk_from(system, evidence, np.union1d(new, postponed))
        # Left unfitted, a candidate loses share to the columns that a band confuses it
        # with, as the bands are cleared of unlisted items.
        if not new.size or (gain < _NEGLIGIBLE and not system.hashed):
            break
        support, values = admitted, evidence.shares[admitted].astype(np.float64)
        # Errors in the fitted shares cause crosstalk in turn, but often far too little
        # to pay for a Gram matrix.
        errors = gain * len(support) * system.local_crosstalk
        if system.hashed or errors > _NEGLIGIBLE / 4:
            values = solve(system.gram(support), raw[support].astype(np.float64))
        del evidence
        evidence = evidence_of(system, raw, support, values)
    return evidence


def evidence_of(
    system: System, raw: Scores, support: Indices, values: Vector
) -> Evidence:
    """Return every item's unbiased share and its noise, given a least-squares fit."""
    refined = len(support) or system.hashed
    residual = system.residual(support, values) if refined else residual_of(raw)
    shares = residual.scores
    shares[support] += values
    free = max(0.2, 1 - len(support) * system.crosstalk)
    variance = _noise_variance(system, raw, residual, values, free)
    mass = system.mass
    effect = system.mass_effect / Z_95
    below, above = mass.assumed - mass.lower, mass.upper - mass.assumed
    return Evidence(
        shares,
        variance / free,
        system.slope / free,
        below * effect,
        above * effect,
        system.crowding,
        below if mass.presumed else 0.0,
    )


def _noise_variance(
    system: System, raw: Scores, residual: Residual, values: Vector, free: float
) -> float | Scores:
    """Correct the randomizer's variance by what the fit leaves over."""
    shares, slope, crosstalk = residual.scores, system.slope, system.crosstalk
    expected = float(np.mean(system.variance))
    seen = residual.power / free if residual.columns else expected
    own = 1 / max(residual.columns, 1)
    # Of any excess, one part is those items' own shares and the other their crosstalk.
    excess = max(0.0, seen - expected) * crosstalk / (crosstalk + own)
    variance = system.variance + excess
    if shares is not raw and slope:
        # An item is noisier where it shares buckets with common ones, else calmer.
        change = np.subtract(raw, shares, out=long_vector(len(raw)))
        if slope * change.max() > 0.25 * expected:
            change *= slope
            change.clip(min=-_MOST_CALM * system.signal * expected, out=change)
            change += variance
            return change
    freedom = 1 / (crosstalk / free + own)
    if freedom < 200 or seen > expected or np.ndim(variance):
        return variance
    # Well-fitted items take their part of the sampling noise with them.
    explained = system.signal**2 * float(values @ values)
    observed = seen * (1 + 3 * (2 / freedom) ** 0.5) / expected
    return variance * min(1.0, max(1 - explained, observed, 1e-6))


def _crosstalk_from(system: System, evidence: Evidence, items: Indices) -> float:
    """Return the variance that ``items`` add to others, as a part of the noise's."""
    energy = np.square(evidence.shares[items], dtype=np.float64)
    if np.ndim(system.variance):
        energy /= np.asarray(system.variance)[items]
    else:
        energy /= system.variance
    local = system.local_crosstalk * energy.max(initial=0)
    return float(max(system.crosstalk * energy.sum(), local))


def _admit(
    system: System, evidence: Evidence, support: Indices, room: int
) -> tuple[Indices, Indices]:
    """Return the items to fit next, and those that must wait for a later pass."""
    found = evidence.discoveries(_ADMISSION_RATE)[0]
    shares, fitted = evidence.shares[found], np.isin(found, support)
    # An item far below the strongest new one may be no more than its echo.
    echo = min(0.5, 6 * (system.local_crosstalk**0.5 + system.grain))
    ready = fitted | (shares >= echo * shares[~fitted].max(initial=0))
    admitted = found[ready][:room]
    stalled = np.isin(admitted, support).all()
    noisy = np.mean(evidence.variance) > 1.25 * np.mean(system.variance)
    # Naming an item takes about 2 ln(size / rows) rows. With fewer, anything fits.
    rows = 1 / (system.crosstalk + 1e-12)
    nameable = rows / (2 * np.log(np.e + system.size / rows))
    if stalled and noisy and len(support) + 2 <= min(room, nameable):
        # With few rows, crosstalk can hide every item. Greedy steps then break the tie.
        strongest = evidence.strongest(len(support) + 64)
        others = np.setdiff1d(strongest, support)
        best = others[np.argsort(-evidence.z_scores(others))[:2]]
        admitted = np.union1d(support[evidence.z_scores(support) > 2], best)
    return admitted, found[~ready]
