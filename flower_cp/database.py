"""Versioned SQLite files, for which a damaged file never passes as a new one."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from flower_cp.errors import InputError
from flower_cp.files import PathLike

_LOCK_SECONDS = 60


class StorageError(InputError):
    """A ledger or a monitor's state cannot be read or written."""


class Format(NamedTuple):
    name: str
    application_id: int
    version: int
    schema: str


class Database:
    """A file of one format. It is open only during a transaction."""

    def __init__(self, path: PathLike, form: Format, *, create: bool) -> None:
        self._path, self._format, self._creates = Path(path).absolute(), form, create

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[sqlite3.Connection]:
        """Yield a connection. What it writes is on disk when the block ends, or undone."""
        try:
            if self._creates and not os.path.lexists(self._path):
                self._create()
            address = f"{self._path.as_uri()}?mode=rw"
            with closing(
                sqlite3.connect(address, _LOCK_SECONDS, isolation_level=None, uri=True)
            ) as connection:
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("PRAGMA secure_delete = ON")
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                self._check_format(connection)
                yield connection
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            raise self._error(
                str(error), "check its path, or restore it from a backup"
            ) from None

    def _create(self) -> None:
        # The file appears whole or not at all, so an empty one is always damage.
        try:
            handle, draft = tempfile.mkstemp(
                ".tmp", f".{self._path.name}.", self._path.parent
            )
            try:
                os.close(handle)
                with closing(sqlite3.connect(draft)) as connection:
                    connection.executescript(
                        f"BEGIN; PRAGMA application_id = {self._format.application_id};"
                        f"PRAGMA user_version = {self._format.version};"
                        f"{self._format.schema} COMMIT;"
                    )
                with suppress(FileExistsError):
                    os.link(draft, self._path)
            finally:
                os.unlink(draft)
        except OSError as error:
            raise self._error(
                str(error.strerror), "choose a folder you may write to"
            ) from None

    def _check_format(self, connection: sqlite3.Connection) -> None:
        (kind,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if kind != self._format.application_id:
            raise self._error(
                "it is empty or of another kind",
                "restore it, or name a file that does not exist yet",
            )
        if version != self._format.version:
            raise self._error(f"it has format version {version}", "upgrade flower-cp")

    def _error(self, cause: str, fix: str) -> StorageError:
        return StorageError(
            f"The {self._format.name} {str(self._path)!r} cannot be used ({cause}): {fix}."
        )
