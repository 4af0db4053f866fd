"""Reading a large CSV file."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
from pyarrow import csv

from flower_cp.tables import read_table
from simulations.common.datasets import english
from simulations.common.markdown import Row, Table, judge
from simulations.common.run import Run, generator, progress
from simulations.speed.meters import in_fresh_process, peak_megabytes, timed


def reading(run: Run) -> Iterator[Table]:
    rows: list[Row] = []
    costs = []
    with TemporaryDirectory(dir=run.output) as folder:
        path = Path(folder) / "items.csv"
        for count in run.pick([10**6, 10**7], [10**4, 10**5]):
            progress(f"Reading {count:,} rows")
            _write(path, count)
            work = partial(_read, path, count, run.pick(3, 1))
            (seconds, added), _ = in_fresh_process(work)
            bare, _ = timed(partial(csv.read_csv, path), run.pick(3, 1))
            costs.append((seconds, added))
            rows.append(
                [
                    f"{count:,} rows ({path.stat().st_size / 1e6:,.0f} MB)",
                    f"{seconds:.2f} s ({seconds / bare:.1f}x a bare `pyarrow` parse), "
                    f"{added:,.0f} MB",
                ]
            )
    for figure, small, large in zip(("time", "memory"), *costs, strict=True):
        ratio = judge(large / small, "{:.1f}x", most=12)
        rows.append([f"Ten times the rows: {figure}", *ratio])
    yield Table(
        "Reading a CSV file",
        "`read_table` takes a column of English words from a file of three columns. "
        "Memory is what it adds to the peak of a fresh process.",
        rows,
    )


def _write(path: Path, count: int) -> None:
    rng = generator("file")
    words, population = english()
    columns = {
        "user": rng.permutation(count),
        "word": pa.array(words).take(population.draw(count, rng)),
        "month": rng.integers(1, 13, count),
    }
    csv.write_csv(pa.table(columns), path)


def _read(path: Path, count: int, repeats: int) -> tuple[float, float]:
    def read() -> int:
        return len(read_table(path, column="word").users()[0])

    before = peak_megabytes()
    assert read() == count
    added = peak_megabytes() - before
    return timed(read, repeats)[0], added
