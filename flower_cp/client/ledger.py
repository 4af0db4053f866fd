"""The book of a node with a ledger: an SQLite file that outlives runs and restarts."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from flower_cp.client.book import Entry, Kept
from flower_cp.database import Database, Format
from flower_cp.files import PathLike

_KEPT_REPLIES = 256
_FORMAT = Format(
    name="ledger",
    application_id=0x4643504C,
    version=1,
    schema="""
        CREATE TABLE accounts (account TEXT PRIMARY KEY, checksum TEXT NOT NULL);
        CREATE TABLE entries (
            account TEXT, number INTEGER, time REAL, collection TEXT, step INTEGER,
            query_hash TEXT, terms_hash TEXT, period INTEGER, stop INTEGER,
            epoch INTEGER, cost TEXT, total TEXT, secret TEXT,
            PRIMARY KEY (account, number)
        ) WITHOUT ROWID;
        CREATE TABLE kept (
            account TEXT, number INTEGER, collection TEXT, checksum TEXT,
            reply BLOB, snapshot BLOB,
            PRIMARY KEY (account, number)
        );
    """,
)


class Ledger:
    """One account of a ledger, inside a transaction that excludes other processes."""

    def __init__(self, connection: sqlite3.Connection, account: str) -> None:
        self._connection, self._account = connection, account
        rows = self._run(
            f"SELECT {', '.join(Entry._fields)} FROM entries WHERE account = ? ORDER BY number"
        )
        self.entries = list(map(Entry._make, rows))
        # SQLite notices broken pages, but not a changed value or a lost row.
        stored = self._run("SELECT checksum FROM accounts WHERE account = ?").fetchone()
        if stored != ((self._checksum(),) if self.entries else None):
            raise sqlite3.DatabaseError("its entries do not match their checksum")

    def kept(self, entry: Entry) -> Kept | None:
        row = self._run(
            "SELECT checksum, reply, snapshot FROM kept WHERE account = ? AND number = ?",
            self.entries.index(entry),
        ).fetchone()
        if row is not None and row[0] != _hash(row[1]):
            raise sqlite3.DatabaseError("a stored reply does not match its checksum")
        return None if row is None else Kept(*row[1:])

    def append(self, entry: Entry, kept: Kept) -> None:
        number = len(self.entries)
        self.entries.append(entry)
        self._run(
            f"INSERT INTO entries VALUES (?, ?{', ?' * len(entry)})", number, *entry
        )
        self._run("REPLACE INTO accounts VALUES (?, ?)", self._checksum())
        self._run(
            "DELETE FROM kept WHERE account = ? AND number <= ?", number - _KEPT_REPLIES
        )
        self._run(
            "UPDATE kept SET snapshot = x'' "
            "WHERE account = ? AND collection = ? AND length(snapshot) > 0",
            entry.collection,
        )
        self._run(
            "INSERT INTO kept VALUES (?, ?, ?, ?, ?, ?)",
            number,
            entry.collection,
            _hash(kept.reply),
            *kept,
        )

    def _checksum(self) -> str:
        return _hash(json.dumps(self.entries).encode())

    def _run(self, statement: str, *values: object) -> sqlite3.Cursor:
        return self._connection.execute(statement, (self._account, *values))


@contextmanager
def open_ledger(path: PathLike, account: str) -> Iterator[Ledger]:
    """Lock the ledger, creating it if there is none, and commit on leaving."""
    with Database(path, _FORMAT, create=True).transaction() as connection:
        yield Ledger(connection, account)


def read_ledger(path: PathLike) -> dict[str, list[Entry]]:
    """Return the entries of every account."""
    with Database(path, _FORMAT, create=False).transaction(write=False) as connection:
        names = connection.execute(
            "SELECT account FROM accounts UNION SELECT account FROM entries"
        )
        return {name: Ledger(connection, name).entries for (name,) in names.fetchall()}


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
