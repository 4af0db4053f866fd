"""Real data, from the packages of the ``data`` extra."""

from functools import cache

import numpy as np

from flower_cp.tables import read_table
from simulations.common.populations import Items, Population, shares_of
from simulations.common.realdata import english_words, flights_path


def english() -> tuple[list[str], Population]:
    """Return English words, commonest first, and the distribution of their ranks."""
    words, shares = english_words()
    return words, Population(len(words), np.arange(len(words)), shares)


@cache
def airports() -> tuple[Items, Population]:
    """Return each flight's destination, and their distribution."""
    table = read_table(flights_path(), column="dest")
    flights, size = table.users()[0].codes.astype(np.int64), len(table.values)
    return flights, Population(size, np.arange(size), shares_of(flights, size))
