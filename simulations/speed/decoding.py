"""Decoding: against dense OMP, a bare transform, and the domain's size."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import flower_cp as cp
from flower_cp.recovery.memory import long_vector
from flower_cp.recovery.transform import transform
from simulations.common.collect import DEFAULT, ONE_BIT, PAPER_GROUPS, Scheme
from simulations.common.markdown import VERDICT, Row, Table, judge
from simulations.common.populations import Shape, uniform
from simulations.common.run import Run, generator, progress
from simulations.common.scores import recall
from simulations.speed import dense_omp
from simulations.speed.meters import in_fresh_process, timed

_SHAPE, _CROWD = uniform(25), uniform(1000)
_EPSILON, _CROWD_EPSILON = 1.0, 5.0
_USERS = 10**6


def against_dense_omp(run: Run) -> Iterator[Table]:
    size, repeats = run.pick((10**6, 31), (10**4, 1))
    progress("Dense OMP")
    dense, found = _dense(size, run.pick(3, 1))
    bare = _transform_seconds(size)
    rows: list[Row] = [
        ["Dense OMP, told the sparsity", _outcome(dense, found)],
        ["One bare transform", f"{bare * 1e3:.2f} ms"],
    ]
    for name, scheme in ("Default", DEFAULT), ("One-bit CP", ONE_BIT):
        progress(f"Decoding: {name}")
        work = partial(_decode, scheme, _SHAPE, size, _EPSILON, repeats)
        (seconds, found), peak = in_fresh_process(work)
        rows += [
            [f"{name}: decoding", _outcome(seconds, found)],
            *(
                [f"{name}: speed-up", *judge(dense / seconds, "{:.1f}x", least=least)]
                for least in (15, 30)
            ),
            [f"{name}: in bare transforms", f"{seconds / bare:.1f}"],
            [f"{name}: peak memory", *judge(peak, "{:.0f} MB", most=300)],
        ]
    seconds, found = _decode(DEFAULT, _SHAPE, size, _EPSILON, repeats, _USERS // 10)
    fewer = f"Default, n = {_USERS // 10:,}"
    rows += [
        [f"{fewer}: decoding", _outcome(seconds, found)],
        [f"{fewer}: speed-up", *judge(dense / seconds, "{:.1f}x", least=30)],
    ]
    progress(f"Decoding: {_CROWD.name}")
    seconds, found = _decode(DEFAULT, _CROWD, size, _CROWD_EPSILON, repeats)
    crowd = f"{_CROWD.name} at epsilon {_CROWD_EPSILON:g}"
    rows += [
        [f"{crowd}: decoding", _outcome(seconds, found)],
        [
            f"{crowd}: speed-up on dense OMP's {_SHAPE.sparsity} items",
            *judge(dense / seconds, "{:.1f}x", least=1),
        ],
    ]
    yield Table(
        "Decoding",
        f"{_SHAPE.name}, k = {size:,}, n = {_USERS:,}, epsilon {_EPSILON:g}. Speed-ups "
        f"are over float32 OMP on a stored matrix of {PAPER_GROUPS} rows. Memory is "
        "that of a whole fresh process, which also privatizes the items.",
        rows,
    )


def against_domain_size(run: Run) -> Iterator[Table]:
    rows, costs = [], []
    for bits in run.pick([20, 22, 24, 26], [16, 18]):
        progress(f"Decoding 2^{bits} items")
        work = partial(_decode, DEFAULT, _SHAPE, 2**bits, _EPSILON, run.pick(3, 1))
        (seconds, found), peak = in_fresh_process(work)
        costs.append(seconds / (2**bits * bits))
        rows.append(
            [
                f"2^{bits}",
                _outcome(seconds, found),
                *judge(costs[-1] / costs[0], "{:.2f}", most=2),
                *judge(peak, "{:,.0f} MB", most=3000),
            ]
        )
    yield Table(
        "Decoding large domains",
        f"{_SHAPE.name}, n = {_USERS:,}, epsilon {_EPSILON:g}, each in a fresh "
        "process. Time / (k log k) is relative to the first row.",
        rows,
        ["k", "Decoding", "Time / (k log k)", *VERDICT[1:], "Memory", *VERDICT[1:]],
    )


def _decode(
    scheme: Scheme,
    shape: Shape,
    size: int,
    epsilon: float,
    repeats: int,
    users: int = _USERS,
) -> tuple[float, float]:
    """Return the seconds that decoding takes, and the part of the support it finds."""
    rng = generator("decoding")
    population = shape.place(size, rng)
    sketch = scheme.collect(population.draw(users, rng), size, epsilon, rng)
    seconds, estimate = timed(partial(cp.decode, sketch), repeats)
    return seconds, recall(estimate.items, population.support)


def _dense(size: int, repeats: int) -> tuple[float, float]:
    rng = generator("decoding")
    population = _SHAPE.place(size, rng)
    items = population.draw(_USERS, rng)
    matrix = dense_omp.sign_matrix(PAPER_GROUPS, size, rng)
    measured = dense_omp.measure(matrix, items, _EPSILON, rng)
    work = partial(dense_omp.omp, matrix, measured, _SHAPE.sparsity)
    seconds, (support, _) = timed(work, repeats)
    return seconds, recall(support, population.support)


def _transform_seconds(size: int) -> float:
    values = long_vector(1 << (size - 1).bit_length())
    values[:] = generator("transform").standard_normal(len(values), np.float32)
    # Each pass multiplies the values by about 2^10, so many more would overflow.
    return timed(partial(transform, values), 9)[0]


def _outcome(seconds: float, found: float) -> str:
    return f"{seconds * 1e3:,.1f} ms, {found:.0%} found"
