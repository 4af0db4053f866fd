"""Memoized answers give away two randomized bits, however often they are asked."""

from dataclasses import replace

import numpy as np
import pytest

import flower_cp as cp
from flower_cp.client import Users
from flower_cp.wire.model import Refusal, Turn
from tests.client.helpers import SIGMAS, Node, query, seeded, spent

USERS, ROWS = 4000, 2**22
KEPT = np.e / (1 + np.e)


def memoized(period, collection=0, **settings):
    usual = {"mechanism": "symmetric", "groups": 2 * ROWS}
    turn = Turn(period, memoized=True)
    return query(collection, step=period, turn=turn, **usual | settings)


def everyone(item, count=USERS):
    return Users([item] * count, np.arange(count))


def by_row(answer):
    """Follow users through the shuffle by their rows, leaving out any shared row."""
    answers, rows = np.divmod(answer.symbols, ROWS)
    rows, first, counts = np.unique(rows, return_index=True, return_counts=True)
    return rows[counts == 1], answers[first[counts == 1]]


def true_bits(item, rows):
    return memoized(0).mechanism.buckets(np.full(len(rows), item), rows)


def assert_share(hits, chance):
    spread = SIGMAS * (chance * (1 - chance) / len(hits)) ** 0.5
    assert hits.mean() == pytest.approx(chance, abs=spread)


@pytest.fixture
def node(ledger):
    return Node(
        everyone(1), budget=2, ledger=ledger, allow_memoized=True, options=seeded()
    )


def test_it_needs_consent_a_ledger_ids_and_twice_epsilon(ledger):
    asked, users = memoized(0), everyone(1, 3)
    assert Node(users, ledger=ledger).ask(asked) is Refusal.MEMOIZED_FORBIDDEN
    assert Node(users, allow_memoized=True).ask(asked) is Refusal.NEEDS_LEDGER
    policy = {"ledger": ledger, "config": {"allow-memoized": True}}
    assert Node([1], **policy).ask(asked) is Refusal.NEEDS_USER_IDS
    assert Node(users, budget=1.999, **policy).ask(asked) is Refusal.BUDGET_SPENT
    assert Node(users, budget=2, **policy).answers(asked)


def test_the_question_cannot_change_within_a_collection(node):
    assert node.answers(memoized(0))
    for other in (
        memoized(1, seed=2),
        memoized(1, groups=512),
        memoized(1, epsilon=0.5),
        memoized(1, domain=cp.Integers(4095)),
        replace(memoized(1), turn=Turn(1)),
    ):
        assert node.ask(other) is Refusal.CHANGED_SETTINGS
    assert node.ask(memoized(0, collection=1)) is Refusal.BUDGET_SPENT


def test_nor_can_the_order_of_its_vocabulary(node):
    first, second = cp.Vocabulary(["a", "b"]), cp.Vocabulary(["b", "a"])
    assert node.answers(memoized(0, domain=first), first)
    assert node.ask(memoized(1, domain=second), second) is Refusal.CHANGED_SETTINGS


def test_a_user_has_two_independent_answers_and_no_item_is_not_a_third(node):
    rounds = []
    for period, item in enumerate([1, 2, None, "outside", 3]):
        node.items = everyone(item)
        rounds.append(by_row(node.ask(memoized(period))))
    rows = rounds[0][0]
    assert all(np.array_equal(rows, later) for later, _ in rounds)
    one, two, missing, outside, three = (answers for _, answers in rounds)
    bit_one, bit_two, bit_three = (true_bits(item, rows) for item in (1, 2, 3))
    both = bit_one != bit_two
    assert np.array_equal(one[~both], two[~both])
    assert np.array_equal(three[both], np.where(bit_three == bit_one, one, two)[both])
    assert ((missing == one) | (missing == two))[both].all()
    assert np.array_equal(missing, outside)
    assert_share(missing, 0.5)
    assert_share(((one == bit_one) & (two == bit_two))[both], KEPT**2)
    assert_share(((one != bit_one) & (two != bit_two))[both], (1 - KEPT) ** 2)


def test_averaging_a_thousand_rounds_learns_no_more_than_one(node, ledger):
    rng, total, node.items = np.random.default_rng(0), 0, everyone(1, 1000)
    for period in range(1000):
        if period % 250 == 249:
            # A new client, with other noise, and a file in another order.
            users = Users([1] * 1000, rng.permutation(1000))
            node = Node(users, budget=2, ledger=ledger, allow_memoized=True)
        rows, answers = by_row(node.ask(memoized(period)))
        total += answers
    assert set(total.tolist()) == {0, 1000}
    assert_share((total > 500) == true_bits(1, rows), KEPT)
    assert spent(ledger) == "2.0"


def test_collections_and_rounds_share_no_draws_or_order(ledger):
    node = Node(everyone(1, 50), ledger=ledger, allow_memoized=True, options=seeded())
    first, later, other = (
        node.ask(asked).symbols.tolist()
        for asked in (memoized(0), memoized(1), memoized(0, collection=1))
    )
    assert first != later
    assert sorted(first) == sorted(later)
    assert set(first).isdisjoint(other)
