"""The domains of discovery, in which items are spelled out two bytes at a time."""

from __future__ import annotations

import codecs
import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flower_cp import limits
from flower_cp.domains import Domain, HashedText, fingerprint_of
from flower_cp.errors import InputError, check_whole
from flower_cp.items import as_text, digest_of, integer_of, utf8

STEP_BYTES = 2
#: Columns after each prefix: two bytes, and a flag for "the item goes on".
EXTENSIONS = 2**17
GOES_ON = 2**16
#: Fills a step after an odd length, and ends a key that was cut. UTF-8 never holds it.
PAD = b"\xff"
ID_BYTES = 8


class Spelling(NamedTuple):
    """How an item becomes a key: as UTF-8 up to a limit, or as a big-endian id."""

    max_bytes: int
    ids: bool

    @classmethod
    def checked(cls, max_bytes: int, ids: bool) -> Spelling:
        limit = check_whole("max_bytes", max_bytes, 1, limits.MAX_DISCOVERY_BYTES)
        return cls(ID_BYTES if ids else limit, bool(ids))

    @property
    def steps(self) -> int:
        return -(-self.max_bytes // STEP_BYTES)

    def key(self, text: str) -> bytes:
        """Return the key of an item, which is empty for no item."""
        if self.ids:
            number = integer_of(text, 2**64)
            return number.to_bytes(ID_BYTES, "big") if number >= 0 else b""
        whole = utf8(text)
        return whole[: self.max_bytes] + PAD * (len(whole) > self.max_bytes)

    def encode(
        self, items: object, column: Callable[[bytes], int]
    ) -> NDArray[np.int64]:
        text = as_text(items)
        return text.spread(map(column, map(self.key, text.values)))

    def is_cut(self, key: bytes) -> bool:
        return len(key) > self.max_bytes

    def label(self, key: bytes) -> str | int:
        """Return the item behind ``key``, without a character that was cut in two."""
        return int.from_bytes(key, "big") if self.ids else key.decode("utf-8", "ignore")

    def is_possible(self, key: bytes, growing: bool) -> bool:
        """Return whether any item has this key or, if ``growing``, this prefix."""
        if self.ids:
            return growing or len(key) == ID_BYTES
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            text = decoder.decode(
                key[: self.max_bytes], not (growing or self.is_cut(key))
            )
        except UnicodeDecodeError:
            return False
        return unicodedata.is_normalized("NFC", text)


class Lengths(Domain):
    """Column ``i`` holds the items that take ``i + 1`` steps to spell."""

    def __init__(self, spelling: Spelling) -> None:
        self.spelling = spelling

    @property
    def size(self) -> int:
        return self.spelling.steps

    def encode(self, items: object) -> NDArray[np.int64]:
        return self.spelling.encode(items, self._column)

    def _column(self, key: bytes) -> int:
        return (min(len(key), self.spelling.max_bytes) - 1) // STEP_BYTES


class Prefixes(Domain):
    """Every extension of the ``growing`` prefixes, then the ``complete`` keys."""

    def __init__(
        self, spelling: Spelling, growing: Sequence[bytes], complete: Sequence[bytes]
    ) -> None:
        self.spelling = spelling
        self.growing, self.complete = tuple(growing), tuple(complete)
        check_whole("The number of columns", self.size, 1, limits.MAX_DOMAIN_SIZE)
        depths = set(map(len, growing))
        self._depth = max(depths, default=0)
        if (
            len(depths) > 1
            or self._depth % STEP_BYTES
            or self._depth >= spelling.max_bytes
        ):
            raise InputError("Prefixes must share one even length below max_bytes.")
        self._end = min(self._depth + STEP_BYTES, spelling.max_bytes)
        first = len(growing) * EXTENSIONS
        self._starts = dict(zip(growing, range(0, first, EXTENSIONS), strict=True))
        self._complete = dict(zip(complete, range(first, self.size), strict=True))

    @property
    def size(self) -> int:
        return len(self.growing) * EXTENSIONS + len(self.complete)

    @cached_property
    def fingerprint(self) -> bytes:
        return fingerprint_of((*self.growing, *self.complete))

    def encode(self, items: object) -> NDArray[np.int64]:
        return self.spelling.encode(items, self._column)

    def extended(self, column: int) -> tuple[bytes, bool] | None:
        """Return an extension's key and whether it grows on, if an item can have it."""
        prefix, extension = divmod(column, EXTENSIONS)
        goes_on, pair = divmod(extension, GOES_ON)
        key = self.growing[prefix] + pair.to_bytes(STEP_BYTES, "big")
        if not self.spelling.ids:
            key = key.removesuffix(PAD)
        if len(key) > self._end or (goes_on and len(key) < self._end):
            return None
        growing = bool(goes_on) and self._end < self.spelling.max_bytes
        key += PAD * (bool(goes_on) and not growing)
        return (key, growing) if self.spelling.is_possible(key, growing) else None

    def _column(self, key: bytes) -> int:
        if key in self._complete:
            return self._complete[key]
        start, pair = self._starts.get(key[: self._depth]), key[self._depth : self._end]
        if start is None or not pair:
            return -1
        goes_on = len(key) > self._end
        return (
            start
            + goes_on * GOES_ON
            + int.from_bytes(pair.ljust(STEP_BYTES, PAD), "big")
        )


class HashedKeys(HashedText):
    """Keys named by discovery, measured by hash so that the past can be scored."""

    def __init__(self, spelling: Spelling, keys: Sequence[bytes] = ()) -> None:
        # There are few keys, so the narrowest hash serves.
        super().__init__(bits=16)
        self.spelling, self.keys = spelling, tuple(keys)

    def __repr__(self) -> str:
        return f"the {len(self.keys):,} strings that discovery measured"

    @property
    def listed_size(self) -> int:
        return len(self.keys)

    @cached_property
    def digests(self) -> NDArray[np.int64]:
        return np.fromiter(map(digest_of, self.keys), np.int64, len(self.keys))

    def encode(self, items: object) -> NDArray[np.int64]:
        return self.spelling.encode(items, digest_of)

    def locate(self, items: object) -> NDArray[np.int64]:
        places = dict(zip(self.keys, range(len(self.keys)), strict=True))
        return self.spelling.encode(items, lambda key: places.get(key, -1))

    def labels(self, columns: NDArray[np.int64]) -> NDArray[Any]:
        labels = map(self.spelling.label, map(self.keys.__getitem__, columns.tolist()))
        return np.array(list(labels), np.uint64 if self.spelling.ids else object)

    def cut(self, columns: NDArray[np.int64]) -> NDArray[np.bool_]:
        keys = map(self.keys.__getitem__, columns.tolist())
        return np.array(list(map(self.spelling.is_cut, keys)), dtype=bool)
