"""Delivering a monitor's results, so that a crash loses none."""

import json
import os
from collections.abc import Callable
from typing import Any

from flower_cp.files import PathLike, write_atomically
from flower_cp.strategy.store import Store

Listener = Callable[[dict[str, Any]], object]


class Feed:
    """Passes each result to a JSON Lines file and a callback, after it is stored.

    The file holds every round exactly once. The callback gets a round again if the
    monitor died before the call returned.
    """

    def __init__(
        self, output: PathLike | None, listener: Listener | None, store: Store | None
    ) -> None:
        self._output, self._listener, self._store = output, listener, store

    def catch_up(self) -> None:
        """Make good whatever a crash left undone."""
        if self._store is None or not (lines := self._store.results()):
            return
        if self._output is not None:
            write_atomically(self._output, "".join(f"{line}\n" for line in lines))
        for line in self._store.results(undelivered=True):
            self._call(json.loads(line))

    def publish(self, result: dict[str, Any]) -> None:
        if self._output is not None:
            line = json.dumps(result) + "\n"
            if result["round"] == 1:
                write_atomically(self._output, line)
            else:
                # One unbuffered write, so that a reader sees whole lines.
                with open(self._output, "ab", buffering=0) as stream:
                    stream.write(line.encode())
                    os.fsync(stream.fileno())
        self._call(result)

    def _call(self, result: dict[str, Any]) -> None:
        number = result["round"]
        if self._listener is not None:
            self._listener(result)
        if self._store is not None:
            self._store.mark_delivered(number)
