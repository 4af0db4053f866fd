"""English words: from a vocabulary, hashed, and with no list at all."""

from collections.abc import Iterator

import numpy as np

import flower_cp as cp
from simulations.common.collect import DEFAULT
from simulations.common.datasets import english
from simulations.common.federation import discover
from simulations.common.markdown import VERDICT, Row, Table, judge
from simulations.common.populations import shares_of
from simulations.common.run import Run
from simulations.common.scores import invented, mean, recall, rms

_EPSILON = 2.0
_TOLERANCE = 0.002


def words(run: Run) -> Iterator[Table]:
    users, runs = run.pick((10**6, 40), (10**6, 1))
    _, population = english()
    worst, found, rest = [], [], []
    for rng in run.trials("English words", runs):
        items = population.draw(users, rng)
        truth = shares_of(items, population.size)
        estimate = cp.decode(DEFAULT.collect(items, population.size, _EPSILON, rng))
        # A word that is not reported counts as a share of 0.
        reported = np.bincount(estimate.items, estimate.frequencies, population.size)
        worst.append(np.abs(reported - truth)[:10].max())
        found.append(recall(estimate.items.tolist(), range(32)))
        rest.append(abs(estimate.rest - (1 - truth[estimate.items].sum())))
    within = sum(error <= _TOLERANCE for error in worst)
    yield Table(
        "English words",
        f"{population.size:,} words, n = {users:,}, epsilon {_EPSILON:g}, {runs} runs.",
        [
            [
                "Worst error in the top 10, mean",
                *judge(mean(worst), "{:.4f}", most=_TOLERANCE),
            ],
            ["Worst error in the top 10, worst run", f"{max(worst):.4f}"],
            [f"Runs with all top 10 within {_TOLERANCE}", f"{within} of {runs}"],
            ["Top 32 found", *judge(mean(found), "{:.1%}", least=0.9)],
            ["Error of `rest`, mean", *judge(mean(rest), "{:.3f}", most=0.02)],
        ],
    )


def hashed(run: Run) -> Iterator[Table]:
    users, runs, listed = run.pick((10**6, 5, 10**6), (10**5, 1, 10**4))
    vocabulary, population = english()
    known = vocabulary[:listed]
    padded = known + [f"unused {number}" for number in range(listed - len(known))]

    def measure(label: str, domain: cp.Vocabulary | cp.HashedText) -> tuple[Row, float]:
        columns = domain.encode(vocabulary)
        errors, found = [], []
        for rng in run.trials("Hashed text", runs):
            items = population.draw(users, rng)
            sketch = DEFAULT.collect(columns[items], domain, _EPSILON, rng)
            estimate = cp.decode(sketch, domain=domain)
            truth = shares_of(items, population.size)[:100]
            errors.append(estimate.lookup(vocabulary[:100])[0] - truth)
            found.append(recall(estimate.items, vocabulary[:32]))
        error = rms(errors)
        cells = [f"{domain.listed_size:,}", f"{mean(found):.1%}", f"{error:.5f}"]
        return [label, *cells], error

    row, yardstick = measure("Vocabulary", cp.Vocabulary(known))
    rows = [row]
    for candidates in run.pick([known, padded], [known]):
        row, error = measure("Hashed text", cp.HashedText(candidates))
        rows.append([*row, *judge(error / yardstick, "{:.2f}", most=1.15)])
    yield Table(
        "Hashed text against a vocabulary",
        f"English words, n = {users:,}, epsilon {_EPSILON:g}, {runs} runs. "
        "Measured is the error over the vocabulary's.",
        rows,
        ["Domain", "Candidates", "Top 32 found", "RMS error, top 100", *VERDICT],
    )


def discovery(run: Run) -> Iterator[Table]:
    runs, epsilon = run.pick(6, 1), 4.0
    settings = run.pick([(200_000, 8, 0.84), (10**6, 16, 0.9)], [(200_000, 8, 0.84)])
    vocabulary, population = english()
    rows = []
    for users, max_bytes, wanted in settings:
        label = f"n = {users:,}, {max_bytes} bytes"
        found, made_up = [], []
        for rng in run.trials(f"Discovery, {label}", runs):
            strings = [
                vocabulary[rank] for rank in population.draw(users, rng).tolist()
            ]
            items = discover(strings, epsilon, max_bytes, rng).items.tolist()
            found.append(recall(items, vocabulary[:32]))
            made_up.append(invented(items, strings, max_bytes))
        rows += [
            [f"Top 32 found, {label}", *judge(mean(found), "{:.1%}", least=wanted)],
            [f"Invented strings, {label}", *judge(mean(made_up), "{:.1%}", most=0.05)],
        ]
    yield Table(
        "Discovery",
        f"English words with no candidates, epsilon {epsilon:g}, mean of {runs} runs.",
        rows,
    )
