"""A Flower grid in this process."""

from collections.abc import Callable, Iterator
from copy import deepcopy

from flwr.app import Context, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp

from flower_cp import runtime
from flower_cp.errors import check_whole
from flower_cp.wire.model import ACTION

# Flower keeps the ids below this for itself.
_FIRST_NODE = 2
_MOST_NODES = 10_000_000


class LocalGrid(runtime.DirectGrid):
    """Calls a ClientApp directly for each node: no Ray, no network, no timeouts.

    Parameters
    ----------
    app : ClientApp
        Runs on every node. Each node keeps its own ``Context`` while the grid lives.
    num_nodes : int
        As in Flower's simulations, each node's config holds its "partition-id" and
        "num-partitions".
    node_config : callable, optional
        ``node_config(partition_id)`` returns more entries for that node.
    run_config : dict, optional
        The run config that every node sees.
    """

    fixed_nodes = True

    def __init__(
        self,
        app: ClientApp,
        num_nodes: int,
        *,
        node_config: Callable[[int], UserConfig] | None = None,
        run_config: UserConfig | None = None,
    ) -> None:
        super().__init__()
        count = check_whole("num_nodes", num_nodes, 0, _MOST_NODES)
        self._app, self._nodes = app, range(_FIRST_NODE, _FIRST_NODE + count)
        self._node_config, self._run_config = node_config, run_config or {}
        self._contexts: dict[int, Context] = {}

    def get_node_ids(self) -> list[int]:
        return list(self._nodes)

    def _deliver(
        self, messages: list[Message], timeout: float | None
    ) -> Iterator[Message]:
        for message in messages:
            node = message.metadata.dst_node_id
            if node not in self._nodes:
                yield runtime.error_reply(message, runtime.NODE_GONE, "No such node.")
                continue
            context = self._contexts.get(node) or self._new_context(node)
            try:
                reply = self._call(message, context)
            except Exception as error:
                reply = runtime.error_reply(message, runtime.APP_RAISED, repr(error))
            yield reply

    def _call(self, message: Message, context: Context) -> Message:
        if message.metadata.message_type == f"query.{ACTION}":
            reply = self._app(message, context)
        else:
            # As over a network, nodes share no record with the server or each other.
            # Our own queries are made for one node, and are too many to copy.
            reply = deepcopy(self._app(deepcopy(message), context))
        if not isinstance(reply, Message):
            raise TypeError("A ClientApp's handler must return a Message.")
        return reply

    def _new_context(self, node: int) -> Context:
        partition = node - _FIRST_NODE
        config: UserConfig = {
            "partition-id": partition,
            "num-partitions": len(self._nodes),
        }
        if self._node_config is not None:
            config |= self._node_config(partition)
        self._contexts[node] = Context(
            self.run.run_id, node, config, RecordDict(), self._run_config
        )
        return self._contexts[node]
