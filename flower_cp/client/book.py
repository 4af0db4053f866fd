"""A node's record of the queries that it has answered."""

import json
from decimal import Decimal
from typing import Any, NamedTuple, Protocol

from flwr.app import ConfigRecord, Context

from flower_cp.wire.model import RECORD

_SEARCHES_AT_ONCE = 4


class Entry(NamedTuple):
    """One answered query. Amounts of epsilon are decimal text, so sums are exact."""

    time: float
    collection: str
    step: int
    #: Hashes of the whole query, and of what must not change within a collection.
    query_hash: str
    terms_hash: str
    #: Where the collection has got to. A later query must start at or after it.
    period: int
    stop: int
    epoch: int
    #: What the whole epoch costs each user, and what they have spent ever since.
    cost: str
    total: str
    #: Decides users' turns and memoized answers. It never leaves the node.
    secret: str


class Kept(NamedTuple):
    """A reply as it was sent, and the users that later turns of its period draw on."""

    reply: bytes
    snapshot: bytes


class Book(Protocol):
    #: Oldest first, with at least the latest of each collection.
    entries: list[Entry]

    def kept(self, entry: Entry) -> Kept | None:
        """Return what was kept with ``entry``, unless it has been let go."""

    def append(self, entry: Entry, kept: Kept) -> None:
        """Record an answer."""


class RunBook:
    """The book of a node without a ledger, which lasts as long as its Flower run."""

    def __init__(self, context: Context) -> None:
        self._state = context.state
        self._pages: dict[str, Any] = dict(context.state.get(RECORD, {}))
        entries = (Entry(*json.loads(page[0])) for page in self._pages.values())
        # Flower does not keep a record's order.
        self.entries = sorted(entries, key=lambda entry: Decimal(entry.total))

    def kept(self, entry: Entry) -> Kept | None:
        return Kept(*self._pages[entry.collection][1:])

    def append(self, entry: Entry, kept: Kept) -> None:
        self._pages[entry.collection] = [json.dumps(entry).encode(), *kept]
        # A search that was given up would hold its copy of the items for the whole run.
        for older in self.entries[:-_SEARCHES_AT_ONCE]:
            if older.collection != entry.collection:
                self._pages[older.collection] = [
                    *self._pages[older.collection][:2],
                    b"",
                ]
        self._state[RECORD] = ConfigRecord(self._pages)
