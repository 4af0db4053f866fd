"""Read the rows of Parquet files."""

from collections.abc import Iterator
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flower_cp.errors import InputError
from flower_cp.tables.columns import Batch, Wanted, find_columns
from flower_cp.tables.messages import quoted, reason

_BATCH_ROWS = 2**17


def read_parquet(stream: IO[bytes], wanted: Wanted) -> Iterator[Batch]:
    """Yield the wanted columns as text."""
    try:
        file = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        # pandas stores an unnamed index as a column of its own.
        names = [
            n for n in file.schema_arrow.names if not n.startswith("__index_level")
        ]
        keys = {option: names[at] for option, at in find_columns(names, wanted).items()}
        for batch in file.iter_batches(
            _BATCH_ROWS, columns=sorted(set(keys.values())), use_threads=False
        ):
            yield {option: _as_text(batch[key], key) for option, key in keys.items()}
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"this is not a readable Parquet file ({reason(error)}); export it again"
        ) from None


def _as_text(cells: pa.Array, name: str) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    try:
        if pa.types.is_timestamp(cells.type):
            # Dropping the zone leaves UTC, and needs no time zone database.
            cells = cells.cast(pa.timestamp(cells.type.unit))
        if pa.types.is_floating(cells.type):
            return _floats_as_text(cells)
        text = cells.cast(pa.string())
        text.validate(full=True)
        return text
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(
            f"column {quoted(name)} holds {quoted(str(cells.type))} values; "
            "choose a column of text, numbers or dates"
        ) from None


def _floats_as_text(cells: pa.Array) -> pa.Array:
    """Undo what pandas does to integers with gaps, which is to store floats and NaN."""
    whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), 2.0**63))
    integers = cells.cast(pa.int64(), safe=False).cast(pa.string())
    text = pc.if_else(whole, integers, cells.cast(pa.string()))
    return pc.if_else(pc.is_nan(cells), "", text)
