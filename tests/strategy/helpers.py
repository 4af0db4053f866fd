"""Federations for the tests of the strategies, and tolerances for their results."""

import numpy as np
from flwr.app import ConfigRecord, Error, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from scipy import stats

from flower_cp.client import CPClient, Policy
from flower_cp.mechanisms.variance import report_variance
from flower_cp.simulation import LocalGrid
from flower_cp.strategy import MonitorStrategy
from flower_cp.wire.model import RECORD, REPLY_KEY

#: The chance that one statistical check fails on correct code.
RISK = 1e-4


class Network(LocalGrid):
    """A grid whose nodes come and go, and whose replies may be tampered with.

    ``tamper(partition, message, reply)`` returns the replies that arrive instead.
    """

    def __init__(self, app, num_nodes, tamper=None, **options):
        super().__init__(app, num_nodes, **options)
        self.ids = super().get_node_ids()
        self.online, self.tamper, self.batches = list(self.ids), tamper, []

    def get_node_ids(self):
        return list(self.online)

    def send_and_receive(self, messages, *, timeout=None):
        messages = list(messages)
        self.batches.append(messages)
        replies = super().send_and_receive(messages, timeout=timeout)
        if self.tamper is None:
            return replies
        return [
            arrived
            for message, reply in zip(messages, replies, strict=True)
            for arrived in self.tamper(
                message.metadata.dst_node_id - self.ids[0], message, reply
            )
        ]

    def asked(self):
        """Return the node of every message sent."""
        return [m.metadata.dst_node_id for batch in self.batches for m in batch]


def client(load, seed=0, vocabulary=None, **policy):
    """Return a client whose users are ``load(partition, period)``."""
    return CPClient(
        lambda context, period: load(context.node_config["partition-id"], period),
        Policy(**{"max_epsilon": 32.0, **policy}),
        vocabulary=vocabulary,
        with_period=True,
        rng=np.random.default_rng([seed, 1]),
    )


def network(load, nodes=1, *, tamper=None, node_config=None, **options):
    app = client(load, **options).register(ClientApp())
    return Network(app, nodes, tamper, node_config=node_config)


def holding(items, nodes=1, **options):
    """Return a network whose nodes share out ``items``, the same in every round."""
    return network(lambda node, _: items[node::nodes], nodes, **options)


def exactly(shares, users):
    """Return ``users`` integer items, with ``{item: share}`` and the rest None (-1)."""
    counts = [round(share * users) for share in shares.values()]
    return np.repeat([*shares, -1], [*counts, users - sum(counts)])


def payload(reply):
    return reply.content[RECORD][REPLY_KEY]


def reply_with(message, value):
    content = RecordDict({RECORD: ConfigRecord({REPLY_KEY: value})})
    return Message(content, reply_to=message)


def flower_error(message, code):
    """Return an error as the SuperLink sends it: from node 1, of type "system"."""
    metadata = Metadata(
        run_id=1,
        message_id="",
        src_node_id=1,
        dst_node_id=1,
        reply_to_message_id=message.metadata.message_id,
        group_id="",
        created_at=0.0,
        ttl=60.0,
        message_type="system",
    )
    return Message(error=Error(code, "unavailable"), metadata=metadata)


def sigmas(checks=1):
    """Return the normal deviate that ``checks`` comparisons stay within."""
    return stats.norm.isf(RISK / 2 / checks)


def standard_error(epsilon, bits, users, share):
    base, slope = report_variance(epsilon, bits)
    return np.sqrt((base + slope * np.asarray(share)) / users)


def assert_measures(estimate, shares):
    """Check ``{item: share}`` against an estimate, within its own standard errors."""
    seen, errors = estimate.lookup(list(shares))
    gaps = np.abs(seen - list(shares.values()))
    assert (gaps <= sigmas(len(shares)) * errors).all(), (seen, errors)


def most_misses(trials, chance=0.05):
    """Return the most failures that are plausible at this chance."""
    return stats.binom.isf(RISK, trials, chance)


def watch(domain, epsilon, grid, rounds, **options):
    """Run a monitor, and return it with its results."""
    results = []
    options = {"seed": 0, "on_round": results.append, **options}
    monitor = MonitorStrategy(domain, epsilon, **options)
    monitor.start(grid, num_rounds=rounds)
    return monitor, results


def alerts_of(results, item):
    """Return ``(round, kind)`` for each alert about ``item``."""
    return [
        (result["round"], alert["kind"])
        for result in results
        for alert in result["alerts"]
        if alert["item"] == item
    ]


def crossings_of(results, item):
    return [each for each in alerts_of(results, item) if each[1] in ("entered", "left")]


def assert_alerted_once(results, item, number, *kinds):
    """Check that a change is alerted in its round, and not again in the next.

    Other rounds are left alone, since each may hold a false alert.
    """
    alerts = alerts_of(results, item)
    assert {(number, kind) for kind in kinds} <= set(alerts)
    assert not {(number + 1, kind) for kind in kinds} & set(alerts)
    crossed = [kind for _, kind in crossings_of(results, item)]
    assert len(crossed) == len(set(crossed))
