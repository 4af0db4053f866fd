"""What the ledger's tests run in other processes."""

import os
import resource

from tests.client.helpers import Node, query


def die_holding_the_reply(ledger):
    def mod(message, context, call_next):
        call_next(message, context)
        os._exit(3)

    Node(ledger=ledger, mods=[mod]).ask(query())


def die_loading(ledger):
    Node(lambda: os._exit(3), ledger=ledger).ask(query())


def ask_with_a_full_disk(ledger):
    # Unlike file permissions, this limit binds the superuser too.
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
    return Node(ledger=ledger).ask(query())


def compete(rival, paths, barrier, results):
    outcomes = {}
    for path in paths:
        node = Node(budget=3, ledger=path)
        barrier.wait(120)
        shared = node.raw(query(0))
        barrier.wait(120)
        outcomes[path] = shared, node.ask(query(rival))
    results.put(outcomes)
