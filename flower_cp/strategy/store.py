"""A monitor's state on disk. Each step is saved whole or not at all."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flower_cp.database import Database, Format, StorageError
from flower_cp.files import PathLike
from flower_cp.mechanisms.sketch import Sketch
from flower_cp.wire.codec import decode_sketch, encode_sketch

_FORMAT = Format(
    name="monitor state",
    application_id=0x4643504D,
    version=1,
    schema="""
        CREATE TABLE monitor (step INTEGER, settings TEXT, progress TEXT, sides BLOB);
        CREATE TABLE sketches (round INTEGER PRIMARY KEY, sketch BLOB);
        CREATE TABLE results (round INTEGER PRIMARY KEY, result TEXT, delivered INTEGER);
    """,
)


@dataclass(frozen=True)
class Checkpoint:
    """All that a monitor needs to ask its next query exactly as it would have."""

    step: int
    progress: dict[str, Any]
    sides: NDArray[np.int8]


class Store:
    def __init__(self, path: PathLike, settings: Mapping[str, Any]) -> None:
        self._path, self._settings = path, dict(settings)
        self._database = Database(path, _FORMAT, create=True)

    def open(self, fresh: Checkpoint) -> tuple[Checkpoint, list[Sketch]]:
        """Return what was saved and its latest sketches, saving ``fresh`` if nothing was."""
        with self._database.transaction() as connection:
            row = connection.execute("SELECT * FROM monitor").fetchone()
            if row is None:
                values = (json.dumps(self._settings), *_columns(fresh))
                connection.execute("INSERT INTO monitor VALUES (0, ?, ?, ?)", values)
                return fresh, []
            sketches = connection.execute(
                "SELECT sketch FROM sketches ORDER BY round"
            ).fetchall()
        try:
            settings, progress = json.loads(row[1]), json.loads(row[2])
            sides = np.frombuffer(zlib.decompress(row[3]), np.int8).copy()
            window = [decode_sketch(zlib.decompress(blob)) for (blob,) in sketches]
        except (ValueError, TypeError, zlib.error):
            raise self._error("is damaged: restore it from a backup") from None
        if changed := [
            name
            for name, value in self._settings.items()
            if settings.get(name) != value
        ]:
            raise self._error(
                f"was made with another {changed[0]} ({settings.get(changed[0])}): "
                "use the same settings, or a new state file"
            )
        return Checkpoint(row[0], progress, sides), window

    def save(
        self,
        checkpoint: Checkpoint,
        ended: tuple[Sketch, Mapping[str, Any]] | None = None,
    ) -> None:
        """Save one more step, and with it the sketch and result of a round it ended."""
        with self._database.transaction() as connection:
            update = connection.execute(
                "UPDATE monitor SET step = step + 1, progress = ?, sides = ? WHERE step = ?",
                (*_columns(checkpoint), checkpoint.step - 1),
            )
            if update.rowcount != 1:
                raise self._error("is in use by another monitor: run one at a time")
            if ended is not None:
                sketch, result = ended
                number, blob = result["round"], zlib.compress(encode_sketch(sketch), 1)
                connection.execute("INSERT INTO sketches VALUES (?, ?)", (number, blob))
                oldest = number - self._settings["window"]
                connection.execute("DELETE FROM sketches WHERE round <= ?", (oldest,))
                connection.execute(
                    "INSERT INTO results VALUES (?, ?, 0)", (number, json.dumps(result))
                )

    def results(self, undelivered: bool = False) -> list[str]:
        """Return the rounds' results as JSON, oldest first."""
        with self._database.transaction(write=False) as connection:
            query = "SELECT result FROM results WHERE delivered <= ? ORDER BY round"
            return [text for (text,) in connection.execute(query, (not undelivered,))]

    def mark_delivered(self, number: int) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE results SET delivered = 1 WHERE round = ?", (number,)
            )

    def _error(self, problem: str) -> StorageError:
        return StorageError(f"The monitor state {str(self._path)!r} {problem}.")


def _columns(checkpoint: Checkpoint) -> tuple[str, bytes]:
    return json.dumps(checkpoint.progress), zlib.compress(checkpoint.sides.tobytes(), 1)
