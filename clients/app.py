"""A ready-made node: node config -> its own file -> CPClient.

Heavy modules load late, because a deployed node starts a process for every message.
"""

from collections.abc import Callable

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flower_cp.client import CPClient, Users
from flower_cp.runtime import in_simulation

POLICY_KEYS = ("max-epsilon", "budget", "ledger", "allow-memoized")


def load_items(context: Context, period: int) -> Users:
    """Return the users in the node's file; with a time column, its latest period's."""
    from flower_cp.tables.config import read_configured

    # On a deployed node, the run config would let whoever submits a run name any file.
    if in_simulation():
        return simulated_users(context, period)
    table = read_configured(context.node_config)
    return Users(*table.users(table.periods[-1] if table.periods else None))


def simulated_users(context: Context, period: int) -> Users:
    """Return this node's part of the run's file, or of the built-in example."""
    from flower_cp.simulation.population import (
        EXAMPLE_DOMAIN_SIZE,
        Population,
        example_items,
    )
    from flower_cp.tables.config import read_configured

    run, node = context.run_config, context.node_config
    nodes = int(node["num-partitions"])
    if run.get("data"):
        table = read_configured(run)
        population = Population(
            *table.users(table.periods[period] if table.periods else None), nodes
        )
    else:
        size = int(run.get("domain-size") or EXAMPLE_DOMAIN_SIZE)
        population = Population(example_items(size), None, nodes)
    return population.on_node(int(node["partition-id"]))


def simulated_policy(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Give simulated nodes, which have no operator, the policy in the run config."""
    if in_simulation():
        run = context.run_config
        context.node_config.update(
            {key: run[key] for key in POLICY_KEYS if run.get(key)}
        )
    return call_next(message, context)


app = ClientApp(mods=[simulated_policy])
CPClient(load_items, with_period=True).register(app)
