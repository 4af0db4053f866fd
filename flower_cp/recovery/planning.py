"""What a collection will be able to see, worked out before any privacy is spent."""

import math
from dataclasses import dataclass

from flower_cp.errors import InputError, check_number, check_whole
from flower_cp.mechanisms.buckets import HadamardBuckets
from flower_cp.mechanisms.catalog import make_mechanism
from flower_cp.mechanisms.mechanism import Mechanism
from flower_cp.mechanisms.variance import recursive_variance, report_variance
from flower_cp.recovery.decode import check_rate
from flower_cp.recovery.evidence import detectable_share
from flower_cp.recovery.system import TINY_DOMAIN

_MOST_USERS = 10**30
_LEAST_SHARE = 1e-9


@dataclass(frozen=True)
class Plan:
    """The predicted reach of one collection.

    Attributes
    ----------
    mechanism : str
        The mechanism's name.
    bits : int
        The bits that each user sends.
    standard_error : float
        Of an item's share, as a root mean square over the domain.
    detectable : float
        The smallest share that is found nine times in ten, counted from the share
        of an unremarkable item. Above 1, none is.
    """

    mechanism: str
    bits: int
    users: int
    epsilon: float
    domain_size: int
    standard_error: float
    detectable: float


def plan(
    domain_size: int,
    epsilon: float,
    *,
    users: int | None = None,
    share: float | None = None,
    mechanism: str = "auto",
    max_bits: int | None = None,
    false_discovery_rate: float = 0.05,
) -> Plan:
    """Predict what ``users`` can detect, or how many it takes to detect ``share``.

    Every user is taken to have an item in the domain.
    The other settings are those of ``make_mechanism`` and ``decode``.
    """
    if (users is None) == (share is None):
        raise InputError("A plan takes either users or share: give exactly one.")
    built = make_mechanism(domain_size, epsilon, mechanism, max_bits=max_bits, seed=0)
    rate = check_rate(false_discovery_rate)
    base, slope = _noise(built)
    size = built.domain_size

    def detectable(count: int) -> float:
        variance, own = base / count, slope / count
        if built.name == "recursive":
            return detectable_share(size, variance, 0.0, rate, crowding=own)
        return detectable_share(size, variance, own, rate)

    if users is None:
        wanted = check_number("share", share, _LEAST_SHARE, 1)
        too_few, users = 0, _MOST_USERS
        while users - too_few > 1:
            middle = (too_few + users) // 2
            if detectable(middle) > wanted:
                too_few = middle
            else:
                users = middle
    users = check_whole("users", users, 1, _MOST_USERS)
    error = math.sqrt((base + slope / size) / users)
    return Plan(
        built.name, built.bits, users, built.epsilon, size, error, detectable(users)
    )


def _noise(mechanism: Mechanism) -> tuple[float, float]:
    """Return ``(base, slope)``: n users measure a share p with (base + slope p) / n."""
    buckets, bits = mechanism.buckets, mechanism.bucket_bits
    assert isinstance(buckets, HadamardBuckets)
    order, counting = 1 << buckets.width, buckets.census_share
    if buckets.recursive:
        blocks, signal = 2 ** (bits - 1), mechanism.randomizer.signal
        base = recursive_variance(mechanism.epsilon, bits)
        slope = base * signal * (blocks - 1)
        spread, lost = 1 / signal**2 - 1, counting / blocks
    else:
        base, slope = report_variance(mechanism.epsilon, bits)
        spread, lost = base + slope - 1, counting
    # The zero row, which holds 1 / order of every share, is left to the census.
    scale = (1 - 1 / order) ** 2 / (1 - lost)
    # A tiny domain's shares rest on the census only where it finds users with no item.
    counted = counting and mechanism.domain_size > TINY_DOMAIN
    census = spread / counting / order**2 if counted else 0.0
    return (base - slope / (order - 1)) * scale + census, slope * scale
