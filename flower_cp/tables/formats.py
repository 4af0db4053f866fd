"""Tell a file's format, and read its rows with the matching parser."""

from collections.abc import Iterable, Iterator
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from flower_cp.errors import InputError
from flower_cp.tables.cells import trim
from flower_cp.tables.columns import ITEM, Batch, Manner, Wanted
from flower_cp.tables.delimited import read_delimited
from flower_cp.tables.jsonl import looks_like_json, read_json_lines
from flower_cp.tables.layout import looks_like_table
from flower_cp.tables.parquet import read_parquet
from flower_cp.tables.source import Source, peek
from flower_cp.tables.text import Block, read_blocks

# The byte after the magic opens a Thrift structure, which no word "PAR1..." has.
_PARQUET_START = b"PAR1\x15"


def read_batches(source: Source, wanted: Wanted, manner: Manner) -> Iterator[Batch]:
    """Return the wanted columns as text, some rows at a time."""
    suffix = source.suffix
    blocks = read_blocks(source.content, manner)
    named = any(name is not None for name in wanted.values())
    # What a .txt list holds never changes how it is read.
    is_list = suffix == ".txt" and not named
    if is_list and manner.forgiving:
        return _read_list(blocks, manner)
    if peek(source.content, 5) == _PARQUET_START or suffix == ".parquet":
        return read_parquet(source.content, wanted)
    first = next((block for block in blocks if block.data.strip()), None)
    if first is None:
        raise InputError("there is nothing in it; give a table or a list of items")
    sample = first.data.decode()
    if not is_list:
        if suffix in (".jsonl", ".ndjson", ".json") or looks_like_json(sample):
            return read_json_lines(first, blocks, wanted, manner)
        if named or suffix in (".csv", ".tsv", ".tab") or looks_like_table(sample):
            return read_delimited(first, blocks, wanted, manner)
    return _read_list(chain([first], blocks), manner)


def _read_list(blocks: Iterable[Block], manner: Manner) -> Iterator[Batch]:
    for block in blocks:
        raw = pc.split_pattern(pa.array([block.data], pa.string()), "\n").flatten()
        lines = trim(raw)
        lines = lines.filter(pc.not_equal(raw if manner.forgiving else lines, ""))
        yield {ITEM: pc.if_else(pc.equal(lines, '""'), "", lines)}
