"""From a node's users to the symbols of its reply."""

import numpy as np
from numpy.typing import NDArray

from flower_cp.client.users import MEMOIZED_NOISE, MEMOIZED_ROWS, Roster
from flower_cp.domains import Domain
from flower_cp.mechanisms.entropy import random_order
from flower_cp.mechanisms.mechanism import Mechanism
from flower_cp.wire.model import Query, consecutive_groups


def symbols_for(
    query: Query,
    domain: Domain,
    roster: Roster,
    secret: bytes,
    rng: np.random.Generator | None,
) -> NDArray[np.int64]:
    """Return one symbol for each user who is due, in a private random order.

    In the data's own order, a sorted file would give items away by position and a
    periodic one would bias the groups.
    """
    mechanism = query.mechanism
    columns = domain.encode(roster.due(query.turn, secret))
    order = random_order(len(columns), rng)
    if query.turn.memoized:
        return _memoized(mechanism, columns, roster, secret)[order]
    groups = consecutive_groups(mechanism, query.first_group, len(columns))
    return mechanism.privatize(columns[order], groups, rng).symbols


def _memoized(
    mechanism: Mechanism, columns: NDArray[np.int64], roster: Roster, secret: bytes
) -> NDArray[np.int64]:
    """Answer from each user's lasting row, and lasting noise for each true bit."""
    row_count = mechanism.shape[0]
    row_words, coins = roster.draws(secret, MEMOIZED_ROWS)
    rows = (row_words % np.uint64(row_count)).astype(np.int64)
    # No item counts as a lasting random bit. A third answer would cost a third epsilon.
    stand_in = (coins & np.uint64(1)).astype(np.int64)
    bits = np.where(
        mechanism.holds(columns), mechanism.buckets(columns, rows), stand_in
    )
    if_zero, if_one = roster.draws(secret, MEMOIZED_NOISE)
    everyone = np.ones(len(bits), dtype=bool)
    answers = mechanism.randomizer.respond(
        bits, everyone, np.where(bits, if_one, if_zero)
    )
    symbols: NDArray[np.int64] = answers * row_count + rows
    return symbols
