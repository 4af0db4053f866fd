"""Turns reach each user exactly once, whatever happens to the node and its data."""

from itertools import pairwise

import numpy as np
import pytest

import flower_cp as cp
from flower_cp.client import Users
from flower_cp.wire.model import TICKETS, Refusal, Turn
from tests.client.helpers import (
    SIGMAS,
    Node,
    clear_query,
    items_in,
    query,
    seeded,
    spent,
)

HALF = TICKETS // 2


def heard(node, step, **turn):
    asked = clear_query(step, **turn)
    return items_in(asked, node.ask(asked))


def test_rotating_users_answer_once_in_any_window_under_churn_and_restarts(ledger):
    rng, rotation, rounds = np.random.default_rng(0), 4, 12
    node = Node(max_epsilon=32, ledger=ledger, options=seeded())
    answered = np.zeros((rounds, 2000), int)
    for period in range(rounds):
        visitors = 1000 + rng.choice(1000, 700, replace=False)
        present = rng.permutation([*range(1000), *visitors])
        # The same ids as integers, as text, and beside an id that is not a number.
        node.items = [
            Users(present, present - 500),
            Users(present, list(map(str, present - 500))),
            Users([*present, 4000], [*(present - 500), "guest"]),
        ][period % 3]
        node.restart()
        users = heard(node, period, period=period, rotation=rotation)
        np.add.at(answered[period], [user for user in users if user != 4000], 1)
    windows = np.lib.stride_tricks.sliding_window_view(answered, rotation, 0).sum(-1)
    assert windows.max() == 1
    assert windows[:, :1000].min() == 1
    spread = SIGMAS * (1000 * 3 / 16) ** 0.5
    assert answered[:, :1000].sum(1) == pytest.approx([250] * rounds, abs=spread)
    assert spent(ledger) == "96.0"


def test_skipped_rounds_give_no_extra_turn_and_no_free_epoch(ledger):
    node = Node(Users(range(300), range(300)), max_epsilon=32, ledger=ledger)
    first = heard(node, 0, period=1, rotation=3)
    assert sorted(heard(node, 1, period=7, rotation=3)) == sorted(first)
    assert spent(ledger) == "64.0"


def test_a_renewing_budget_counts_an_epoch_while_anyone_answers_in_it(ledger, clock):
    node = Node(Users([1], [1]), budget=1, ledger=ledger, renew_seconds=100)
    assert node.answers(query(0, turn=Turn(0, 2)))
    clock.now += 200
    assert node.answers(query(1))
    late = query(0, step=1, turn=Turn(1, 2))
    assert node.ask(late) is Refusal.BUDGET_RENEWING
    clock.now += 200
    assert node.answers(late)
    assert node.ask(query(2)) is Refusal.BUDGET_RENEWING


def test_every_round_costs_epsilon_and_passes_its_period(either_ledger):
    options = {"with_period": True}
    node = Node(
        lambda period: [period],
        max_epsilon=32,
        budget=64,
        ledger=either_ledger,
        options=options,
    )
    assert [heard(node, step, period=step) for step in (0, 1)] == [[0], [1]]
    assert node.ask(clear_query(2, period=2)) is Refusal.BUDGET_SPENT


def test_rotating_needs_a_ledger_and_ids(ledger):
    asked = query(turn=Turn(rotation=2))
    assert Node(Users([1], [1])).ask(asked) is Refusal.NEEDS_LEDGER
    assert Node([1], ledger=ledger).ask(asked) is Refusal.NEEDS_USER_IDS


def test_an_id_listed_twice_answers_once_with_its_first_item():
    node = Node(Users([10, 20, 30], ["b", "a", "b"]), max_epsilon=32)
    assert sorted(heard(node, 0)) == [10, 20]


def test_turns_only_move_forward_on_fixed_terms(ledger):
    node = Node(Users([1], [1]), ledger=ledger)
    assert node.answers(query(step=1, turn=Turn(5, 2, 100, 200)))
    node.restart()
    for period, start, stop in (5, 100, 200), (5, 199, 300), (5, 0, 100), (4, 200, 300):
        asked = query(step=2, turn=Turn(period, 2, start, stop))
        assert node.ask(asked) is Refusal.ALREADY_ANSWERED
    onward = Turn(5, 2, 200, 300)
    assert node.ask(query(step=0, turn=onward)) is Refusal.ALREADY_ANSWERED
    assert node.ask(query(0, 2, step=2, turn=onward)) is Refusal.CHANGED_SETTINGS
    assert node.ask(query(step=2, turn=Turn(6, 3))) is Refusal.CHANGED_SETTINGS
    assert node.answers(query(step=2, turn=onward))
    assert spent(ledger) == "1.0"


@pytest.mark.parametrize("with_ids", [False, True])
def test_discovery_reaches_each_user_once_though_the_data_moves(
    either_ledger, with_ids
):
    rng, users = np.random.default_rng(0), []
    node = Node(max_epsilon=32, budget=32, ledger=either_ledger, options=seeded())
    edges = [0, TICKETS // 10, HALF, HALF + 1, TICKETS]
    for step, (start, stop) in enumerate(pairwise(edges)):
        order = rng.permutation(2000 + 100 * step)
        node.items = Users(order, order) if with_ids or step == 3 else order
        if either_ledger:
            node.restart()
        turn = heard(node, step, start=start, stop=stop)
        users += (originals := [user for user in turn if user < 2000])
        part = (stop - start) / TICKETS
        spread = SIGMAS * (2000 * part * (1 - part)) ** 0.5
        assert len(originals) == pytest.approx(2000 * part, abs=spread)
    assert sorted(users) == list(range(2000))


def test_ids_that_go_missing_within_a_period_refuse(either_ledger):
    node = Node(Users([1], [1]), ledger=either_ledger)
    assert node.answers(query(turn=Turn(stop=HALF)))
    node.items = [1]
    assert node.ask(query(step=1, turn=Turn(start=HALF))) is Refusal.NEEDS_USER_IDS


def text_query(step, **turn):
    return query(step=step, turn=Turn(**turn), domain=cp.HashedText())


@pytest.mark.parametrize("last", [{"start": HALF}, {"period": 1}], ids=str)
def test_a_snapshot_is_erased_when_its_period_ends(ledger, last):
    node = Node([f"private-{number}" for number in range(3000)], ledger=ledger)
    assert node.answers(text_query(0, stop=9))
    assert node.answers(text_query(1, start=9, stop=HALF))
    assert b"private-" in ledger.read_bytes()
    assert node.answers(text_query(2, **last))
    assert b"private-" not in ledger.read_bytes()
    assert list(ledger.parent.iterdir()) == [ledger]


def test_a_snapshot_leaves_the_context_too():
    states = []

    def watch(message, context, call_next):
        reply = call_next(message, context)
        states.append(repr(context.state))
        return reply

    node = Node(["private"], mods=[watch])
    assert node.answers(text_query(0, stop=HALF))
    assert node.answers(text_query(1, start=HALF))
    assert ["private" in state for state in states] == [True, False]


def test_an_abandoned_snapshot_is_erased_even_by_a_refused_query(ledger, clock):
    node = Node(["private"], budget=1, ledger=ledger)
    assert node.answers(text_query(0, stop=HALF))
    clock.now += 25 * 3600
    assert node.ask(query(1)) is Refusal.BUDGET_SPENT
    assert b"private" not in ledger.read_bytes()
    # Who has had a turn is no longer known, so the period is over for this node.
    node.items = Users(["private"], [1])
    assert node.ask(text_query(1, start=HALF)) is Refusal.ALREADY_ANSWERED
