"""Find the delimiter and the header of a CSV file from its first lines."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from flower_cp.tables.columns import Wanted, fold

_DELIMITERS = "\t;,|"
# Arrow needs a delimiter even for one column; this one does not occur in text.
_NO_DELIMITER = "\x1f"
_SEP_LINE = re.compile(r'\s*"?sep=([\t -~])"?[ \t,;]*\n', re.IGNORECASE)
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Layout:
    """A delimiter, the column names, and the number of lines before the data."""

    delimiter: str
    names: list[str]
    lines: int


class _Row(NamedTuple):
    cells: list[str]
    last_line: int

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def spreads(self) -> bool:
        """Whether it goes beyond the first cell, as a title does not."""
        return any(cell.strip() for cell in self.cells[1:])


def looks_like_table(sample: str) -> bool:
    """Tell whether text with no telling file name is a table rather than a list."""
    if _SEP_LINE.match(sample):
        return True
    for delimiter in _DELIMITERS:
        rows = _rows(sample, delimiter)
        widths = {len(row.cells) for row in rows}
        # Items such as "Paris, France" must stay a list.
        least = 2 if delimiter == "\t" else 3
        regular = len(rows) > 2 and len(widths) == 1 and min(widths) >= least
        if regular and f"{delimiter} " not in sample.lstrip().partition("\n")[0]:
            return True
    return False


def find_layout(sample: str, wanted: Wanted, forgiving: bool) -> Layout:
    """Return the layout of the table that begins with `sample`."""
    names = {fold(name) for name in wanted.values() if name is not None}
    if stated := _SEP_LINE.match(sample):
        blanked = "\n" * stated[0].count("\n") + sample[stated.end() :]
        return _try_delimiter(blanked, stated[1], names)[1]
    trials = [
        _try_delimiter(sample, mark, names) for mark in _NO_DELIMITER + _DELIMITERS
    ]
    named = [trial for trial in trials if trial[0][0] == 1]
    if forgiving and named:
        # Else an item that holds the column's name could pass for the header.
        first = min(layout.lines for _, layout in named)
        trials = [trial for trial in named if trial[1].lines == first]
    return max(trials, key=lambda trial: trial[0])[1]


def _try_delimiter(
    sample: str, delimiter: str, names: set[str]
) -> tuple[tuple[float, ...], Layout]:
    """Return a score for how well `delimiter` fits, and the layout it gives."""
    rows = _rows(sample, delimiter)
    if not rows:
        return (-1,), Layout(delimiter, [], 0)
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda cells: (widths[cells], cells))

    def has_names(row: _Row) -> bool:
        return bool(names) and names <= set(map(fold, row.cells))

    header = max(
        _header_candidates(rows, width, bool(names)),
        key=lambda row: (has_names(row), len(row.cells) == width, row.spreads),
    )
    below = [row for row in rows if row.last_line >= header.last_line]
    agreement = sum(len(row.cells) == len(header.cells) for row in below) / len(below)
    splits = len(header.cells) > 1
    score = (has_names(header), splits, agreement, -header.last_line, width)
    return score, Layout(delimiter, header.cells, header.last_line)


def _header_candidates(rows: list[_Row], width: int, named: bool) -> list[_Row]:
    """Return the rows down to the first that cannot be a title.

    Looking further would let a mistyped column name match a cell of data.
    """
    gaps = [below.last_line > row.last_line + 1 for row, below in pairwise(rows)]
    for position, row in enumerate(rows[:-1]):
        set_apart = named and gaps[position] and not all(gaps)
        if width > 1:
            title = row.filled != width or len(row.cells) != width
        else:
            title = named and " " in row.cells[0].strip()
        remark = row.cells[0].startswith("# ") or row.cells[0].endswith(":")
        if not (title or set_apart or remark):
            return rows[: position + 1]
    return rows


def _rows(sample: str, delimiter: str) -> list[_Row]:
    reader = csv.reader(
        io.StringIO(sample), delimiter=delimiter, skipinitialspace=delimiter != " "
    )
    rows: list[_Row] = []
    # A cell too long for this parser only ends the sample early.
    with suppress(csv.Error):
        for cells in reader:
            if "".join(cells).strip():
                rows.append(_Row(cells, reader.line_num))
            if len(rows) == _SAMPLE_ROWS:
                break
    return rows
