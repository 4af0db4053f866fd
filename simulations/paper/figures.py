"""The paper's Figures 1 and 2: error against the number of users."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

import flower_cp as cp
from flower_cp.mechanisms.mechanism import Mechanism
from simulations.common.collect import DEFAULT, PAPER_GROUPS, Scheme
from simulations.common.markdown import VERDICT, Table, judge
from simulations.common.populations import PAPER_SHAPES, Items, Shape
from simulations.common.run import Run
from simulations.common.scores import geometric_mean, l1
from simulations.paper.plots import Panel, draw

_EPSILON = 1.0
_OURS = "flower-cp default"
#: For each curve of a scheme: its name, the decoder and the sparsity.
Decoders = list[tuple[str, str, int | None]]


def first(run: Run) -> Iterator[Table]:
    return _figure(run, 1, run.pick(10**4, 10**3), "rademacher")


def second(run: Run) -> Iterator[Table]:
    # Here OMP would hash all 5 * 10^8 entries of a Rademacher matrix at every step.
    return _figure(run, 2, run.pick(10**6, 10**4), "hadamard")


def growing_sketches(
    mechanism: Mechanism, items: Items, counts: Sequence[int], rng: np.random.Generator
) -> Iterator[cp.Sketch]:
    """Yield the sketch of the first n users for each n in ``counts``."""
    sketch = None
    for start, stop in zip([0, *counts], counts, strict=False):
        groups = np.arange(start, stop) % mechanism.groups
        added = mechanism.aggregate(mechanism.privatize(items[start:stop], groups, rng))
        sketch = added if sketch is None else sketch + added
        yield sketch


def _figure(run: Run, number: int, size: int, matrix: str) -> Iterator[Table]:
    counts = run.pick([50_000, 100_000, 200_000, 500_000, 10**6], [50_000, 100_000])
    runs = run.pick(10, 1)
    panels = [_panel(run, shape, size, matrix, counts, runs) for shape in PAPER_SHAPES]
    setting = f"k = {size:,}, epsilon {_EPSILON:g}, {matrix.title()} matrix for CP"
    draw(panels, setting, run.output / f"figure-{number}.png")
    yield Table(
        f"Figure {number}",
        f"Mean l1 error of {runs} runs: {setting} with m = {PAPER_GROUPS}.",
        [[panel.title, *row] for panel in panels for row in panel.rows()],
        ["Distribution", "Method", *(f"n = {count:,}" for count in counts)],
    )
    yield Table(
        f"Figure {number}: our default against the best other curve",
        "The ratio of errors, as a geometric mean over n. Below 1, the default wins. "
        "The other curve may be told the sparsity; the default never is.",
        [_against_the_best(panel) for panel in panels],
        ["Distribution", "Best other curve", *VERDICT],
    )


def _panel(
    run: Run, shape: Shape, size: int, matrix: str, counts: Sequence[int], runs: int
) -> Panel:
    errors = defaultdict(list)
    for rng in run.trials(f"{shape.name} among {size:,}", runs):
        population = shape.place(size, rng)
        items, truth = population.draw(counts[-1], rng), population.dense()
        for scheme, decoders in _methods(matrix, shape.sparsity).items():
            mechanism = scheme.build(size, _EPSILON, rng)
            for sketch in growing_sketches(mechanism, items, counts, rng):
                for name, method, sparsity in decoders:
                    guess = cp.decode(sketch, method, sparsity).to_dense()
                    errors[name].append(l1(guess, truth))
    curves = {
        name: np.reshape(values, (-1, len(counts))).mean(axis=0).tolist()
        for name, values in errors.items()
    }
    thousands = [count / 1000 for count in counts]
    return Panel(shape.name, "users (thousands)", thousands, curves, logarithmic=True)


def _methods(matrix: str, sparsity: int) -> dict[Scheme, Decoders]:
    methods: dict[Scheme, Decoders] = {DEFAULT: [(_OURS, "auto", None)]}
    for name in ("one-bit", "symmetric"):
        scheme = Scheme(name, groups=PAPER_GROUPS, matrix=matrix)
        methods[scheme] = [(f"{name} CP, OMP", "omp", sparsity)]
    for name, label in ("hr", "HR"), ("one-bit-hr", "one-bit HR"):
        methods[Scheme(name)] = [
            (f"{label}, sparse projection", "projection", sparsity),
            (f"{label}, simplex projection", "projection", None),
        ]
    return methods


def _against_the_best(panel: Panel) -> list[str]:
    errors = {name: geometric_mean(curve) for name, curve in panel.curves.items()}
    ours = errors.pop(_OURS)
    best = min(errors, key=errors.__getitem__)
    return [panel.title, best, *judge(ours / errors[best], "{:.2f}", most=1)]
