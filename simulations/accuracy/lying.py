"""What a node can add to an item by sending its symbols without noise."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import flower_cp as cp
from flower_cp.mechanisms.mechanism import Mechanism
from simulations.common.collect import DEFAULT
from simulations.common.markdown import VERDICT, Table, judge
from simulations.common.populations import uniform
from simulations.common.run import Run
from simulations.common.scores import mean

_SIZE = 10**4
_SHAPE = uniform(10)
_FRACTIONS = (0.001, 0.01, 0.05)


def added_share(run: Run) -> Iterator[Table]:
    users, runs = run.pick((10**6, 10), (10**5, 1))
    rows = []
    for epsilon in run.pick([0.5, 1.0, 2.0, 4.0], [1.0]):
        added = defaultdict(list)
        for rng in run.trials(f"Lying, epsilon {epsilon:g}", runs):
            population = _SHAPE.place(_SIZE, rng)
            target = int(population.dense().argmin())
            mechanism = DEFAULT.build(_SIZE, epsilon, rng)
            honest = mechanism.privatize(population.draw(users, rng), rng=rng)
            # The honest users' noise is the same on both sides, and so cancels.
            before = _share(mechanism, honest, target)
            for fraction in _FRACTIONS:
                forged = with_lies(mechanism, honest, target, round(fraction * users))
                added[fraction].append(_share(mechanism, forged, target) - before)
        for fraction, shares in added.items():
            formula = fraction / mechanism.randomizer.signal
            rows.append(
                [
                    *(f"{epsilon:g}", str(mechanism.bits), f"{fraction:.1%}"),
                    *(f"{formula:.2%}", f"{mean(shares):.2%}"),
                    *judge(mean(shares) / formula, "{:.2f}", least=0.9, most=1.1),
                ]
            )
    yield Table(
        "What a lying node can do",
        "Its users all send the un-noised symbol of an item that nobody holds. The "
        "formula is fraction / signal, where signal = (e^epsilon - 1) / "
        f"(e^epsilon - 1 + 2^bits). {_SHAPE.name}, k = {_SIZE:,}, n = {users:,}, mean "
        f"of {runs} runs. Measured is the share added over the formula's.",
        rows,
        ["Epsilon", "Bits", "Liar's users", "Formula", "Share added", *VERDICT],
    )


def with_lies(
    mechanism: Mechanism, honest: cp.Reports, target: int, liars: int
) -> cp.Reports:
    """Replace the first ``liars`` symbols with the true buckets of ``target``."""
    symbols = honest.symbols.copy()
    symbols[:liars] = mechanism.buckets(np.full(liars, target), honest.groups[:liars])
    return cp.Reports(honest.groups, symbols)


def _share(mechanism: Mechanism, reports: cp.Reports, item: int) -> float:
    return float(cp.decode(mechanism.aggregate(reports)).lookup([item])[0][0])
