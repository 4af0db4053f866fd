"""Read the rows of JSON Lines files."""

import json
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json as arrow_json

from flower_cp.errors import InputError
from flower_cp.tables.columns import ITEM, Batch, Manner, Wanted, find_columns, fold
from flower_cp.tables.messages import quoted, reason
from flower_cp.tables.text import Block

_log = logging.getLogger("flwr.flower_cp.node")
_NOT_AN_OBJECT = re.compile(rb"\n[ \t]*[^{\s]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_CONSTANTS = {"Infinity": "Infinity", "-Infinity": "-Infinity"}
_BARE_VALUE = r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|-?Infinity"


def looks_like_json(sample: str) -> bool:
    """Tell whether `sample` begins with a JSON object, or an array of them."""
    return re.match(r'\s*(\[\s*)?(\{\s*\}\s*)*\{\s*"[^\n]*"\s*:', sample) is not None


def read_json_lines(
    first: Block, others: Iterable[Block], wanted: Wanted, manner: Manner
) -> Iterator[Batch]:
    """Yield the wanted keys' values as text; a missing key gives null."""
    names = list(dict.fromkeys(key for _, row in _objects(first) for key in row))
    item = wanted[ITEM]
    if manner.forgiving and item is not None and fold(item) not in map(fold, names):
        # On a device, the one user may simply have no item.
        _log.warning(
            "No row so far has the key %s, so those users have no item.", quoted(item)
        )
        names.append(item)
    keys = {option: names[at] for option, at in find_columns(names, wanted).items()}
    needed = sorted(set(keys.values()))
    for block in chain([first], others):
        if block.data.strip():
            table = _parse(block, needed, manner.forgiving)
            yield {option: table[key].combine_chunks() for option, key in keys.items()}


def _parse(block: Block, keys: list[str], forgiving: bool) -> pa.Table:
    try:
        if _NOT_AN_OBJECT.search(b"\n" + block.data):
            raise pa.ArrowInvalid("a line is not an object")
        try:
            return _parse_strings(block.data, keys)
        except pa.ArrowInvalid:
            return _parse_strings(_quote_values(block.data, keys), keys)
    except (pa.ArrowInvalid, UnicodeError) as error:
        if forgiving:
            rows = [row for _, row in _objects(block)]
            cells = {key: [_as_text(row.get(key)) for row in rows] for key in keys}
            return pa.table(cells, pa.schema(dict.fromkeys(keys, pa.string())))
        # Arrow does not say on which line, so look for the fault the slow way.
        for line, row in _objects(block):
            for key in keys:
                if isinstance(row.get(key), dict | list):
                    raise InputError(
                        f"line {line} has a list or object under {quoted(key)}; "
                        "choose a key that holds text or a number"
                    ) from None
        raise InputError(
            f"the JSON cannot be read ({reason(error)}); export it again"
        ) from None


def _as_text(value: object) -> str:
    """Return what Arrow makes of a usable value, and "" for any other."""
    if isinstance(value, bool):
        return json.dumps(value)
    usable = isinstance(value, str) and not _SURROGATE.search(value)
    return str(value) if usable else ""


def _parse_strings(data: bytes, keys: list[str]) -> pa.Table:
    table = arrow_json.read_json(
        pa.BufferReader(data),
        arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
        arrow_json.ParseOptions(
            explicit_schema=pa.schema(dict.fromkeys(keys, pa.string())),
            unexpected_field_behavior="ignore",
        ),
    )
    table.validate(full=True)  # An escape can spell half a surrogate pair.
    return table


def _quote_values(data: bytes, keys: list[str]) -> bytes:
    """Turn the keys' numbers into strings, and NaN into null.

    Read as numbers, long ones would lose digits and could not mix with text.
    """
    spellings = "|".join(
        re.escape(json.dumps(key, ensure_ascii=escaped))
        for key in keys
        for escaped in (False, True)
    )
    key = rf"((?i:{spellings})\s*:\s*)"
    text = pa.scalar(data)
    text = pc.replace_substring_regex(text, f"{key}({_BARE_VALUE})", r'\1"\2"')
    if b"NaN" in data:
        text = pc.replace_substring_regex(text, f"{key}NaN", r"\1null")
    return bytes(text.as_py())


def _objects(block: Block) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, text in enumerate(block.data.decode().split("\n"), block.line):
        if not text.strip():
            continue
        try:
            row = json.loads(
                text, parse_int=str, parse_float=str, parse_constant=_CONSTANTS.get
            )
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict):
            raise InputError(
                f"line {line} ({quoted(text)}) is not a JSON object; "
                "write JSON Lines, with one whole object on each line"
            )
        yield line, row
