"""Whether intervals, discoveries and standard errors mean what they say."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import flower_cp as cp
from simulations.common.collect import DEFAULT
from simulations.common.datasets import airports, english
from simulations.common.markdown import VERDICT, Table, judge
from simulations.common.populations import (
    Population,
    Shape,
    Shares,
    geometric,
    shares_of,
    uniform,
    zipf,
)
from simulations.common.run import Run, generator
from simulations.common.scores import mean, rms

_USERS = 100_000


@dataclass(frozen=True)
class _Case:
    name: str
    population: Population
    epsilon: float

    @classmethod
    def of(cls, shape: Shape, epsilon: float) -> "_Case":
        return cls(shape.name, shape.place(50_000, generator(shape.name)), epsilon)

    @property
    def label(self) -> str:
        return f"{self.name}, k = {self.population.size:,}, epsilon {self.epsilon:g}"

    def sketches(self, run: Run, runs: int) -> Iterator[tuple[cp.Sketch, Shares]]:
        """Yield each run's sketch, and the shares that its users hold."""
        size = self.population.size
        for rng in run.trials(self.label, runs):
            items = self.population.draw(_USERS, rng)
            sketch = DEFAULT.collect(items, size, self.epsilon, rng)
            yield sketch, shares_of(items, size)


def coverage(run: Run) -> Iterator[Table]:
    runs, intervals, lookups = run.pick(80, 3), [], []
    cases = [
        _Case.of(uniform(10), 1),
        _Case.of(uniform(50), 1),
        _Case.of(geometric(0.2), 1),
        _Case.of(zipf(1000), 3),
        _Case("English words", english()[1], 2),
        _Case("Airports", airports()[1], 1),
    ]
    for case in cases:
        covered, near, deviates = [], [], []
        commonest = case.population.support[np.argsort(-case.population.shares)[:100]]
        for sketch, truth in case.sketches(run, runs):
            estimate = cp.decode(sketch)
            held = truth[estimate.items]
            inside = (estimate.lower <= held) & (held <= estimate.upper)
            covered += inside.tolist()
            near += inside[estimate.frequencies < (estimate.detectable or 0)].tolist()
            shares, errors = estimate.lookup(commonest)
            deviates.append((shares - truth[commonest]) / errors)
        for which, hits in ("all", covered), ("near the threshold", near):
            row = [case.label, which, f"{len(hits):,}"]
            if len(hits) >= run.pick(100, 1):
                row += judge(mean(hits), "{:.1%}", least=0.92)
            else:
                row.append("too few to judge")
            intervals.append(row)
        spread = judge(rms(deviates), "{:.2f}", least=0.9, most=1.1)
        lookups.append([case.label, f"{mean(deviates):+.2f}", *spread])
    yield Table(
        "Coverage of the 95% intervals",
        f"n = {_USERS:,}, {runs} runs. Every reported item counts, false ones too. "
        "Near the threshold means reported below the estimate's `detectable` share.",
        intervals,
        ["Data", "Items", "Count", *VERDICT],
    )
    yield Table(
        "Unbiased shares and their standard errors",
        "The errors of `lookup` in standard errors, for up to 100 of the commonest "
        "items, found or not, in the same runs. Measured is their root mean square.",
        lookups,
        ["Data", "Mean", *VERDICT],
    )


def false_discoveries(run: Run) -> Iterator[Table]:
    runs, rates, rows = run.pick(80, 3), (0.01, 0.05, 0.2), []
    for shape in uniform(10), uniform(50), geometric(0.2):
        case = _Case.of(shape, 1)
        false: dict[float, list[float]] = {rate: [] for rate in rates}
        for sketch, truth in case.sketches(run, runs):
            for rate in rates:
                found = cp.decode(sketch, false_discovery_rate=rate).items
                false[rate].append((truth[found] == 0).sum() / max(1, len(found)))
        rows += [
            [case.label, *judge(mean(false[rate]), "{:.1%}", most=rate)]
            for rate in rates
        ]
    yield Table(
        "False discoveries",
        "The part of the reported items that nobody holds, against the rate asked for. "
        f"n = {_USERS:,}, mean of {runs} runs.",
        rows,
        ["Data", *VERDICT],
    )


def flat_data(run: Run) -> Iterator[Table]:
    runs, rows = run.pick(150, 3), []
    for size, epsilon in (100, 1), (10**4, 4), (10**5, 1):
        case = _Case("Flat", uniform(size).place(size, generator("flat")), epsilon)
        quiet = [not len(cp.decode(s).items) for s, _ in case.sketches(run, runs)]
        rows.append([case.label, *judge(mean(quiet), "{:.1%}", least=0.95)])
    yield Table(
        "Flat data",
        f"The part of {runs} runs in which nothing stands out, with n = {_USERS:,}.",
        rows,
        ["Data", *VERDICT],
    )
