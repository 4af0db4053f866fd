"""The only module that touches Flower's internals, or knows how Flower runs an app."""

import sys
import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.serverapp import Grid
from flwr.supercore.logger import update_console_handler
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

APP_RAISED: int = ErrorCode.CLIENT_APP_RAISED_EXCEPTION
NODE_GONE: int = ErrorCode.NODE_UNAVAILABLE
TIMED_OUT = (ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE)
DROPPED_OUT = (NODE_GONE, ErrorCode.CLIENT_APP_CRASHED)


def in_simulation() -> bool:
    """Return whether this process is a worker of Flower's simulation engine.

    A node config cannot tell: deployed nodes often set the same keys.
    """
    engine = "flwr.simulation.ray_transport.ray_actor" in sys.modules
    return engine and bool(sys.modules["ray"].is_initialized())


def colour_logs(wanted: bool) -> None:
    """Turn the colour codes in Flower's log on or off."""
    update_console_handler(colored=wanted)


def add_query_handler(
    app: ClientApp, action: str, handler: Callable[[Message, Context], Message]
) -> None:
    """Register ``handler`` on ``app``, even one made from a legacy ``client_fn``."""
    legacy = app._call
    if legacy is None:
        app.query(action)(handler)
        return
    # Flower refuses to register handlers on such an app, so its one entry is shared.
    ours = ClientApp(mods=app._mods)
    ours.query(action)(handler)

    def route(message: Message, context: Context) -> Message:
        is_ours = message.metadata.message_type == f"query.{action}"
        return ours(message, context) if is_ours else legacy(message, context)

    app._call = route


class DirectGrid(Grid):
    """A grid that delivers each message as it is pushed, without a SuperLink."""

    #: Whether no node can join later, so that waiting for one is pointless.
    fixed_nodes = False

    def __init__(self) -> None:
        self._run = Run.create_empty(run_id=1)
        self._replies: dict[str, Message] = {}
        # Flower cannot make a Message without these. A real runtime's own are kept.
        for name, value in (
            ("task_id", 1),
            ("run_id", 1),
            ("node_id", SUPERLINK_NODE_ID),
        ):
            try:
                getattr(TaskIdentity, name)
            except RuntimeError:
                setattr(TaskIdentity, name, value)

    @abstractmethod
    def _deliver(
        self, messages: list[Message], timeout: float | None
    ) -> Iterable[Message]:
        """Return the replies to ``messages``."""

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        stamped = _stamp(messages)
        for reply in self._deliver(stamped, None):
            self._replies[reply.metadata.reply_to_message_id] = reply
        return [message.metadata.message_id for message in stamped]

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return list(self._deliver(_stamp(messages), timeout))


def fields_of(message: Message, name: str) -> Mapping[str, object]:
    """Return the ConfigRecord ``name`` of a message, or nothing if it has none."""
    record = message.content.get(name)
    return record if isinstance(record, ConfigRecord) else {}


def error_reply(message: Message, code: int, reason: str) -> Message:
    """Return the reply that Flower makes when a node gives none."""
    return Message(Error(code, reason), reply_to=message)


def _stamp(messages: Iterable[Message]) -> list[Message]:
    batch, listed = uuid.uuid4().hex, list(messages)
    for number, message in enumerate(listed):
        message.metadata.__dict__["_message_id"] = f"{batch}-{number}"
    return listed
