"""The domains of discovery, in which strings grow by two bytes a round."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from flower_cp import limits
from flower_cp.domains import Domain, fingerprint_of
from flower_cp.errors import InputError, check_whole
from flower_cp.items import as_text, integer_of, utf8

STEP_BYTES = 2
#: Columns after each prefix: two bytes, and a flag for "the item goes on".
EXTENSIONS = 2**17
GOES_ON = 2**16
#: Fills the second byte after an odd length. UTF-8 never holds it.
PAD = b"\xff"
ID_BYTES = 8


class KeyDomain(Domain):
    """A domain over items as byte strings: UTF-8, or 64-bit ids in big-endian order."""

    def __init__(self, max_bytes: int, ids: bool) -> None:
        self.max_bytes = check_whole(
            "max_bytes", max_bytes, 1, limits.MAX_DISCOVERY_BYTES
        )
        self.ids = ids

    def encode(self, items: object) -> NDArray[np.int64]:
        text = as_text(items)
        return text.spread(map(self._column_of_text, text.values))

    def _column_of_text(self, text: str) -> int:
        if not self.ids:
            # One byte past the limit is kept, which marks the key as cut.
            key = utf8(text)
            cut = len(key) > self.max_bytes
            return self._column(key[: self.max_bytes] + PAD * cut) if key else -1
        number = integer_of(text, 2**64)
        return self._column(number.to_bytes(ID_BYTES, "big")) if number >= 0 else -1

    @abstractmethod
    def _column(self, key: bytes) -> int: ...


class Lengths(KeyDomain):
    """Column ``i`` holds the items that take ``i + 1`` steps to spell."""

    @property
    def size(self) -> int:
        return -(-self.max_bytes // STEP_BYTES)

    def _column(self, key: bytes) -> int:
        return (min(len(key), self.max_bytes) - 1) // STEP_BYTES


class Prefixes(KeyDomain):
    """Every extension of the ``growing`` prefixes, then the ``complete`` keys."""

    def __init__(
        self,
        max_bytes: int,
        ids: bool,
        growing: Sequence[bytes],
        complete: Sequence[bytes],
    ) -> None:
        super().__init__(max_bytes, ids)
        self.growing, self.complete = tuple(growing), tuple(complete)
        check_whole("The number of columns", self.size, 1, limits.MAX_DOMAIN_SIZE)
        depths = set(map(len, growing))
        self.depth = max(depths, default=0)
        if len(depths) > 1 or self.depth % STEP_BYTES or self.depth >= self.max_bytes:
            raise InputError("Prefixes must share one even length below max_bytes.")
        first = len(growing) * EXTENSIONS
        self._starts = dict(zip(growing, range(0, first, EXTENSIONS), strict=True))
        self._complete = dict(zip(complete, range(first, self.size), strict=True))

    @property
    def size(self) -> int:
        return len(self.growing) * EXTENSIONS + len(self.complete)

    @property
    def fingerprint(self) -> bytes:
        return fingerprint_of((*self.growing, *self.complete))

    def extended(self, column: int) -> tuple[bytes, bool]:
        """Return the key at an extension's column, and whether it can grow further."""
        prefix, extension = divmod(column, EXTENSIONS)
        goes_on, pair = divmod(extension, GOES_ON)
        key = self.growing[prefix] + pair.to_bytes(STEP_BYTES, "big")
        if not self.ids:
            key = key.removesuffix(PAD)
        if goes_on and self.depth + STEP_BYTES >= self.max_bytes:
            return key + PAD, False
        return key, bool(goes_on)

    def _column(self, key: bytes) -> int:
        if key in self._complete:
            return self._complete[key]
        start = self._starts.get(key[: self.depth])
        end = min(self.depth + STEP_BYTES, self.max_bytes)
        pair = key[self.depth : end]
        if start is None or not pair:
            return -1
        goes_on = len(key) > end
        return (
            start
            + goes_on * GOES_ON
            + int.from_bytes(pair.ljust(STEP_BYTES, PAD), "big")
        )
