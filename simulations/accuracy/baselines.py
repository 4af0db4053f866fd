"""The paper's four distributions, against its method and against pure-ldp."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np

import flower_cp as cp
from simulations.accuracy.reference import PAPER_METHOD
from simulations.common import peers
from simulations.common.collect import DEFAULT, ONE_BIT, PAPER_GROUPS, Scheme
from simulations.common.markdown import VERDICT, Row, Table, judge
from simulations.common.populations import (
    PAPER_SHAPES,
    Items,
    Shape,
    Shares,
    ramp,
    zipf,
)
from simulations.common.run import Run
from simulations.common.scores import geometric_mean, l1, mean

_EPSILON = 1.0
_PEER_USERS = 10**5
_CELL = ("Distribution", "k", "n")
_REFERENCE = "Paper's method (input)"
Estimator = Callable[[Items, int, float, np.random.Generator], Shares]


@dataclass(frozen=True)
class _Cell:
    shape: Shape
    size: int
    users: int

    @property
    def labels(self) -> Row:
        return self.shape.name, f"{self.size:,}", f"{self.users:,}"

    @property
    def reference(self) -> float:
        return PAPER_METHOD[self.shape.name, self.size, self.users]

    def error(self, run: Run, runs: int, estimator: Estimator) -> float:
        """Return the mean l1 error. Every estimator meets the same users."""
        errors = []
        for rng in run.trials(" / ".join(self.labels), runs):
            population = self.shape.place(self.size, rng)
            items = population.draw(self.users, rng)
            guess = estimator(items, self.size, _EPSILON, rng)
            errors.append(l1(guess, population.dense()))
        return mean(errors)


def cells(run: Run) -> Iterator[Table]:
    runs = run.pick(20, 2)
    chosen = _cells(run, run.pick([10**4, 10**6], [10**4]))
    one_bit = {cell: cell.error(run, runs, _estimator(ONE_BIT)) for cell in chosen}
    default = {cell: cell.error(run, runs, _estimator(DEFAULT)) for cell in chosen}
    rows = [
        [*_beside_reference(cell, one_bit[cell]), f"{default[cell]:.3f}"]
        for cell in chosen
    ]
    overall = geometric_mean([one_bit[cell] / cell.reference for cell in chosen])
    for label, most in ("Geometric mean", 0.5), ("The same, against the aim", 0.4):
        rows.append([label, *[""] * 4, *judge(overall, "{:.2f}", most=most)])
    yield Table(
        "One bit a user, against the paper's method",
        f"Mean l1 error of {runs} runs at epsilon 1, not told the sparsity. "
        "Measured is one-bit CP's error over that of the paper's method.",
        rows,
        [*_CELL, _REFERENCE, "One-bit", *VERDICT, "Multi-bit"],
    )
    yield _against_the_peer(run, default)


def uneven_shares(run: Run) -> Iterator[Table]:
    runs, rows = run.pick(20, 1), []
    for shape in ramp(10), ramp(25), zipf(100):
        cell = _Cell(shape, 10**4, 10**5)
        told = cell.error(run, runs, _estimator(ONE_BIT, "omp", shape.sparsity))
        ours = cell.error(run, runs, _estimator(ONE_BIT))
        verdict = judge(ours / told, "{:.2f}", most=1.2)
        rows.append([*cell.labels, f"{told:.3f}", f"{ours:.3f}", *verdict])
    yield Table(
        "The default decoder on unequal shares",
        "Equal shares suit a decoder that learns a prior, so these have none. Mean l1 "
        f"error of {runs} runs at epsilon 1, both decoders on the same one-bit "
        "sketches. Measured is the default's error over OMP's.",
        rows,
        [*_CELL, "OMP told the sparsity", "Default", *VERDICT],
    )


def paper_settings(run: Run) -> Iterator[Table]:
    runs, rows = run.pick(20, 1), []
    scheme = Scheme("one-bit", groups=PAPER_GROUPS, matrix="rademacher")
    for cell in _cells(run, [10**4]):
        estimator = _estimator(scheme, "omp", cell.shape.sparsity)
        rows.append(_beside_reference(cell, cell.error(run, runs, estimator)))
    yield Table(
        "One-bit CP with the paper's settings",
        f"Rademacher matrix, m = {PAPER_GROUPS}, OMP told the sparsity. Mean l1 error "
        f"of {runs} runs at epsilon 1. Measured is the ratio of the two errors.",
        rows,
        [*_CELL, _REFERENCE, "Ours", *VERDICT],
    )


def _against_the_peer(run: Run, ours: dict[_Cell, float]) -> Table:
    title = "Multi-bit CP against pure-ldp"
    if not peers.available():
        return Table(title, "The peer is not installed.", [peers.skipped("l1 error")])
    # The peer takes seconds a run on a large domain, on one core.
    counts = {
        cell: run.pick(12 if cell.size < 10**6 else 6, 1)
        for cell in ours
        if cell.users == _PEER_USERS
    }
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        errors = {
            cell: pool.submit(cell.error, run, count, peers.hadamard_response)
            for cell, count in counts.items()
        }
    rows, ratios = [], []
    for cell, count in counts.items():
        peer = errors[cell].result()
        ratios.append(ours[cell] / peer)
        verdict = judge(ratios[-1], "{:.2f}", most=1)
        rows.append(
            [*cell.labels, str(count), f"{peer:.3f}", f"{ours[cell]:.3f}", *verdict]
        )
    overall = judge(geometric_mean(ratios), "{:.2f}", most=0.65)
    return Table(
        title,
        "Mean l1 error at epsilon 1, beside Hadamard response with `normalization=3` "
        "in the same run. Measured is our error over the peer's.",
        [*rows, ["Geometric mean", *[""] * 5, *overall]],
        [*_CELL, "Peer's runs", "pure-ldp", "Multi-bit", *VERDICT],
    )


def _cells(run: Run, sizes: list[int]) -> list[_Cell]:
    return [
        _Cell(shape, size, users)
        for users in run.pick([10**5, 10**6], [10**5])
        for size in sizes
        for shape in PAPER_SHAPES
    ]


def _beside_reference(cell: _Cell, error: float) -> Row:
    verdict = judge(error / cell.reference, "{:.2f}", most=1.2)
    return [*cell.labels, f"{cell.reference:.3f}", f"{error:.3f}", *verdict]


def _estimator(
    scheme: Scheme, method: str = "auto", sparsity: int | None = None
) -> Estimator:
    def estimate(
        items: Items, size: int, epsilon: float, rng: np.random.Generator
    ) -> Shares:
        sketch = scheme.collect(items, size, epsilon, rng)
        return cp.decode(sketch, method, sparsity).to_dense()

    return estimate
