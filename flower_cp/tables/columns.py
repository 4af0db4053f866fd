"""Match the column names that were asked for with those that a file has."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import pyarrow as pa

from flower_cp.errors import InputError
from flower_cp.tables.messages import listed, quoted

ITEM, COUNT, USER, TIME = "--column", "--count-column", "--user-column", "--time-column"

#: The name given for each option in use. Only that of ITEM can be None.
Wanted: TypeAlias = Mapping[str, str | None]
#: Some rows of a file, as an array of strings for each option in use.
Batch: TypeAlias = dict[str, pa.Array]


class Manner(NamedTuple):
    """How a file is read, beyond its columns. `read_table` describes the fields."""

    encoding: str | None
    forgiving: bool = False
    keep_header: bool = False


def fold(name: str) -> str:
    """Return `name` without regard to case, spacing or the form of its accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_columns(names: Sequence[str], wanted: Wanted) -> dict[str, int]:
    """Return the position in `names` of each option's column."""
    return {option: _find(names, option, name) for option, name in wanted.items()}


def _find(names: Sequence[str], option: str, name: str | None) -> int:
    named = [position for position, text in enumerate(names) if text.strip()]
    choices = listed([names[position].strip() for position in named]) or "(none)"
    if name is None:
        if len(names) == 1 or (len(names) == 2 and named == [0]):
            return 0  # The second is only a delimiter at the end of each line.
        raise InputError(
            f"this is a table with the columns {choices}; choose one with {option}"
        )
    found = [position for position in named if fold(names[position]) == fold(name)]
    if not found:
        raise InputError(
            f"there is no column {quoted(name)}; set {option} to one of {choices}"
        )
    found = [position for position in found if names[position] == name] or found
    if len(found) > 1:
        raise InputError(
            f"{len(found)} columns match {option} {quoted(name)}; rename all but one"
        )
    return found[0]
